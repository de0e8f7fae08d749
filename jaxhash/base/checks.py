"""What the public functions accept, and the checks on users' arrays and numbers."""

import numbers
from typing import Any

import jax
import ml_dtypes
import numpy as np
from jax import Array
from jax.extend.core import find_top_trace
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import sparray, spmatrix

from jaxhash.base.devices import on_accelerator
from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits

KeyLike = int | np.integer | Array | NDArray[np.uint32]
"""One JAX random key, or a seed."""

FeaturesLike = ArrayLike | Array | sparray | spmatrix
"""Real numbers `(items, features)`, which may be memory-mapped, sparse or in a data frame."""

LabelsLike = ArrayLike | Array | sparray | spmatrix
"""Class ids `(items,)`, or a matrix `(items, classes)` of 0/1, ±1 or booleans."""

PackedCodes = NDArray[np.uint8] | Array
"""uint8 `(items, ceil(bits / 8))`, with the first bit lowest and the padding zero."""

_BYTES_AT_ONCE = 1 << 24

with jax.core.eval_context():
    _UNTRACED = type(find_top_trace(()))  # what JAX runs under when nothing is being traced


def is_traced(*trees: Any) -> bool:
    """Whether the caller is under `jit`, `vmap` or the like, where arrays have no values."""
    at_top_level = type(find_top_trace(())) is _UNTRACED
    # Under `jit`, even work on constants is traced. Elsewhere this would only start JAX.
    probe = None if at_top_level else jax.lax.iota(np.int32, 1)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((probe, trees)))


def as_array(value: Any, name: str, in_place: bool = False) -> np.ndarray:
    """`value` as a NumPy array, without a copy where possible. Sparse matrices become dense.

    A traced array stays as it is, so that its shape can still be checked. With `in_place`, an array
    or a tensor on an accelerator stays there, as a JAX array.
    """
    if isinstance(value, jax.core.Tracer):
        return value  # type: ignore[return-value]
    if in_place and (placed := on_accelerator(value)) is not None:
        return placed  # type: ignore[return-value]
    if hasattr(value, "toarray"):
        size = float(np.prod(value.shape, dtype=float)) * value.dtype.itemsize
        check_fits(size, f"a dense copy of the sparse {name}", "use fewer rows or columns")
        return value.toarray()
    if hasattr(value, "detach"):  # a PyTorch tensor, which may have gradients or be bfloat16
        value = value.detach().cpu()
        value = value.float() if "bfloat16" in str(value.dtype) else value
    try:
        return np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array: {error}") from None


def as_features(value: Any, name: str = "features", in_place: bool = False) -> np.ndarray:
    """A matrix of real numbers with an item in each row. `in_place` is as in `as_array`."""
    array = widened(as_array(value, name, in_place))
    if array.dtype.kind == "O" and array.ndim in (1, 2) and array.size:
        array = _from_cells(array, getattr(value, "columns", None), name)
    if array.ndim != 2:
        advice = ": write a single item as row[None]" if array.ndim == 1 else ""
        raise InputError(f"{name} must have the shape (items, features), not {array.shape}{advice}")
    if array.dtype.kind == "O":  # with no cells
        array = array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, not {array.dtype}")
    return array


def widened(array: np.ndarray) -> np.ndarray:
    """bfloat16 and its kin as float32. A .npy file gives bfloat16 as two bytes with no type."""
    if array.dtype.kind != "V" or array.dtype.names or array.dtype.itemsize > 2:
        return array
    if issubclass(array.dtype.type, np.void):
        array = array.view(ml_dtypes.bfloat16) if array.dtype.itemsize == 2 else array
    check_fits(4 * array.size, "a float32 copy of the bfloat16 features", "use fewer at a time")
    return array if array.dtype.type is np.void else array.astype(np.float32, subok=False)


def _from_cells(cells: np.ndarray, titles: Any, name: str) -> np.ndarray:
    """The columns of a data frame, each of which holds numbers or vectors."""
    columns = []
    for place, column in enumerate(cells.reshape(len(cells), -1).T):
        numbers = [np.nan if type(x).__name__ == "NAType" else x for x in column]
        try:
            columns.append(np.array(numbers, np.float32).reshape(len(cells), -1))
        except (TypeError, ValueError) as error:
            uneven = "inhomogeneous" in str(error)
            cause = "its vectors differ in length, or some are missing" if uneven else error
            title = place if titles is None else repr(list(titles)[place])
            raise InputError(
                f"{name} must be real numbers, but in column {title}: {cause}"
            ) from None
    matrix = np.hstack(columns)
    return matrix[:, 0] if cells.ndim == 1 and np.ndim(cells[0]) == 0 else matrix


def for_device(rows: np.ndarray) -> np.ndarray:
    """Rows in a type that every device takes: float32, unless they are narrower already."""
    narrow = rows.dtype.itemsize < 4 and rows.dtype.isnative
    if isinstance(rows, Array):
        return rows if narrow else rows.astype(np.float32)
    with np.errstate(over="ignore"):  # the checks for infinity report it
        return np.ascontiguousarray(rows, None if narrow else np.float32)


def finite_for_device(rows: np.ndarray, name: str = "features", first_row: int = 0) -> np.ndarray:
    """`for_device`, refusing NaN and whatever is infinite in float32 by its row and column."""
    rows = np.asarray(rows)
    block = for_device(rows)
    if rows.dtype.kind != "f":
        return block
    half = block.dtype == np.float16  # its exponent bits are far quicker to test directly
    finite = block.view(np.uint16) & 0x7C00 != 0x7C00 if half else np.isfinite(block)
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        value = rows[row, column]
        kind = "NaN" if np.isnan(value) else "an infinite value"
        kind = f"{value:g}, which is infinite in float32," if np.isfinite(value) else kind
        raise InputError(f"{name} hold {kind} in row {first_row + row}, column {column} (from 0)")
    return block


def check_finite(features: np.ndarray, name: str = "features") -> None:
    """The check of `finite_for_device` alone, a block of rows at a time."""
    if features.dtype.kind != "f" or (isinstance(features, Array) and all_finite(features)):
        return
    step = max(1, _BYTES_AT_ONCE // max(1, features[:1].nbytes))
    for start in range(0, len(features), step):
        finite_for_device(features[start : start + step], name, start)


@jax.jit
def all_finite(rows: Array) -> Array:
    return jax.numpy.isfinite(rows.astype(np.float32)).all()


def check_same_rows(first: int, first_name: str, second: int, second_name: str) -> None:
    if first != second:
        raise InputError(
            f"different row counts: {first_name} have {first} rows and {second_name} have {second}"
        )


def check_same_bits(first: int, first_name: str, second: int, second_name: str) -> None:
    if first != second:
        raise InputError(
            f"codes of different lengths: {first} bits in {first_name}, and {second} in "
            + second_name
        )


def as_scalar(value: Any) -> Any:
    """Python's own number or text for an array with no axes, and any other value as it is."""
    return value.item() if getattr(value, "shape", None) == () else value


def as_count(value: Any, name: str, low: int = 1, high: int | None = None) -> int:
    """A whole number from `low` to `high`."""
    number = as_scalar(value)
    whole = isinstance(number, numbers.Integral) and not isinstance(number, bool)
    if not whole or number < low or number > (2**31 - 1 if high is None else high):
        bounds = f"from {low} to {2**31 - 1 if high is None else high:,}"
        bounds = f"of at least {low}" if high is None and not (whole and number > low) else bounds
        raise InputError(name + f" must be a whole number {bounds}, not {value!r}")
    return int(number)
