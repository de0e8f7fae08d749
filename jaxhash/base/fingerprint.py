"""Short names for the contents of arrays."""

import hashlib
from typing import Any

import numpy as np


def fingerprint(*arrays: Any) -> str:
    """Stored studies and codes hold these, so what it gives must never change."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]
