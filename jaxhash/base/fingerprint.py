"""Short names for the contents of arrays."""

import hashlib
from typing import Any

import numpy as np

_ENTRIES_AT_ONCE = 1 << 22


def fingerprint(*arrays: Any) -> str:
    """A short hash of the arrays. Stored studies and codes hold it, so it must never change."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        if not hasattr(array, "toarray"):
            digest.update(np.ascontiguousarray(array).data)
            continue
        step = max(_ENTRIES_AT_ONCE // array.shape[1], 1)  # a sparse matrix, as if it were dense
        for start in range(0, array.shape[0], step):
            digest.update(array[start : start + step].toarray().data)
    return digest.hexdigest()[:16]
