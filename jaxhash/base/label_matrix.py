"""The label matrix Y on a device, and the few products that training needs of it.

With few classes Y is an array. With many it is `LabelSets`, and nothing is rows × classes.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxhash.base.arrays import dot, square_norm
from jaxhash.base.grouping import sum_by_group

FEW_CLASSES = 256
"""Up to this many classes, a dense Y is small and its products are quicker."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LabelSets:
    """Each row's classes by number, filled up with −1. If `signed`, it stands for 2 Y − 1."""

    columns: Int[Array, "items most"]
    classes: int = field(metadata={"static": True})
    signed: bool = field(default=False, metadata={"static": True})

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, rows: Any) -> "LabelSets":
        return replace(self, columns=self.columns[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.classes

    def __matmul__(self, by_class: Array) -> Array:
        return sum_by_row(self, by_class)

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)


class _Transposed(NamedTuple):
    labels: LabelSets

    def __matmul__(self, by_row: Array) -> Array:
        return sum_by_class(self.labels, by_row)


LabelMatrix = Float[Array, "items classes"] | LabelSets


def as_type(labels: LabelMatrix, dtype: Any) -> LabelMatrix:
    return labels if isinstance(labels, LabelSets) else labels.astype(dtype)


def as_dense(labels: LabelMatrix) -> Float[Array, "items classes"]:
    """0/1 labels as a matrix, for a batch of rows."""
    if not isinstance(labels, LabelSets):
        return labels
    return jax.nn.one_hot(labels.columns, labels.classes, dtype=jnp.float32).sum(1)


def as_signs(labels: LabelMatrix) -> LabelMatrix:
    """2 Y − 1, for the rows that have a label. The others are padding, and stay zero."""
    if isinstance(labels, LabelSets):
        return replace(labels, signed=True)
    return jnp.where(has_label(labels)[:, None], 2 * labels - 1, 0)


def has_label(labels: LabelMatrix) -> Bool[Array, " items"]:
    return labels.columns[:, 0] >= 0 if isinstance(labels, LabelSets) else (labels > 0).any(1)


def label_counts(labels: LabelMatrix) -> Float[Array, " items"]:
    """How many labels each row has."""
    present = labels.columns >= 0 if isinstance(labels, LabelSets) else labels > 0
    return present.sum(1, dtype=jnp.float32)


def class_sizes(labels: LabelMatrix) -> Float[Array, " classes"]:
    """How many rows each class has."""
    if not isinstance(labels, LabelSets):
        return labels.sum(0)
    return sum_by_class(replace(labels, signed=False), jnp.ones((len(labels), 1), "f4"))[:, 0]


def sum_by_row(
    labels: LabelMatrix, by_class: Float[Array, "classes columns"]
) -> Float[Array, "items columns"]:
    """`Y @ by_class`."""
    if not isinstance(labels, LabelSets):
        return dot(labels, by_class)

    def add(sums: Array, column: Array) -> tuple[Array, None]:
        return sums + jnp.where(column[:, None] >= 0, by_class[column], 0), None

    zeros = jnp.zeros((len(labels), by_class.shape[1]), by_class.dtype)
    sums = lax.scan(add, zeros, labels.columns.T)[0]
    if labels.signed:
        return jnp.where(has_label(labels)[:, None], 2 * sums - by_class.sum(0, keepdims=True), 0)
    return sums


def sum_by_class(
    labels: LabelMatrix, by_row: Float[Array, "items columns"]
) -> Float[Array, "classes columns"]:
    """`Yᵀ @ by_row`, where a row with no label holds zeros if Y is signed."""
    if not isinstance(labels, LabelSets):
        return dot(by_row.T, labels).T

    def add(sums: Array, column: Array) -> tuple[Array, None]:
        return sums + sum_by_group(by_row, column, len(sums)), None

    zeros = jnp.zeros((labels.classes, by_row.shape[1]), by_row.dtype)
    sums = lax.scan(add, zeros, labels.columns.T)[0]
    return 2 * sums - by_row.sum(0, keepdims=True) if labels.signed else sums


def mean_of_own(labels: LabelMatrix, scores: Float[Array, "items classes"]) -> Array:
    """Each row's mean score for its own classes."""
    if isinstance(labels, LabelSets):
        own = jnp.where(labels.columns >= 0, jnp.take_along_axis(scores, labels.columns, 1), 0)
    else:
        own = scores * labels
    return own.sum(1) / jnp.maximum(label_counts(labels), 1).astype(own.dtype)


def shared(first: LabelMatrix, second: LabelMatrix) -> Bool[Array, "first second"]:
    """Which pairs of rows have a class in common."""
    if not (isinstance(first, LabelSets) and isinstance(second, LabelSets)):
        return dot(first, second.T) > 0  # type: ignore[arg-type, union-attr]
    if first.columns.shape[1] == second.columns.shape[1] == 1:
        return (first.columns == second.columns.T) & (first.columns >= 0)

    def one(columns: Array) -> Array:  # −1 is the table's last entry, which stays false
        table = jnp.zeros(first.classes + 1, bool).at[columns].set(columns >= 0)
        return table[first.columns].any(1)

    return lax.map(one, second.columns).T


def residual(labels: LabelMatrix, codes: Array, weights: Array) -> Float[Array, ""]:
    """`‖Y − H W‖²`."""
    if not isinstance(labels, LabelSets):
        return square_norm(labels - dot(codes, weights))
    entries = has_label(labels) * float(labels.classes) if labels.signed else label_counts(labels)
    cross = dot(codes, dot(weights, weights.T)) - 2 * sum_by_row(labels, weights.T)
    return entries.sum().astype(codes.dtype) + jnp.sum(cross * codes)
