"""Ridge regression pulls an uncertain item towards the common classes. Larger targets pull back."""

from dataclasses import replace
from typing import Any

from jaxtyping import Array, Float

from jaxhash.base.arrays import Scalar, namespace
from jaxhash.base.label_matrix import LabelMatrix, LabelSets, sum_by_row

_EQUAL = 2  # classes whose sizes are within this factor count as equal


def weights(sizes: Any, most_labels: Any, power: Scalar) -> Any:
    """`(size / mean size)^−power` for each class, in NumPy or JAX.

    Equal classes all get 1. So they do with several labels a row, where weights gain nothing.
    """
    xp, present = namespace(sizes), sizes > 0
    mean = sizes.sum() / present.sum()
    sizes = xp.where(present, sizes, mean)
    applies = (sizes.max() > _EQUAL * sizes.min()) & (most_labels <= 1)
    return xp.where(applies, (sizes / mean) ** -power, 1)


def targets(
    labels: LabelMatrix, codes: Float[Array, "items bits"], weights: Float[Array, " classes"]
) -> Float[Array, "items bits"]:
    """Each row's code, times the weight of its class."""
    ones = replace(labels, signed=False) if isinstance(labels, LabelSets) else labels.clip(0)
    return codes * sum_by_row(ones, weights[:, None])
