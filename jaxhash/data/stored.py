"""The arrays by which a .npz file holds items, with their ids, their labels and their split."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.data.items import ids_for_file

SPARSE_PARTS = ("indices", "indptr", "shape")


def stored_arrays(record: Any, *fields: str) -> dict[str, Any]:
    """Those of a `Dataset` or of `Codes`, with any of these other `fields` that it has."""
    arrays = {x: y for x in (*fields, "labels", "ids") if (y := getattr(record, x)) is not None}
    if "ids" in arrays:
        arrays["ids"] = ids_for_file(record.ids)
    if record.split is not None:
        arrays |= {f"{part}_index": rows for part, rows in record.split._asdict().items()}
    if sparse.issparse(record.labels):
        labels = arrays.pop("labels")
        arrays |= {f"labels_{part}": getattr(labels, part) for part in SPARSE_PARTS}
    return arrays


def checked_indices(matrix: Any) -> Any:
    """Check a SciPy matrix's indices, since SciPy trusts them. A dense array passes."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def from_parts(
    indices: np.ndarray, indptr: np.ndarray, shape: Any, data: np.ndarray | None = None
) -> sparse.csr_array:
    """Put a CSR matrix together. Without `data`, its entries are ones."""
    data = np.ones(len(indices), bool) if data is None else data
    return checked_indices(sparse.csr_array((data, indices, indptr), shape=tuple(map(int, shape))))
