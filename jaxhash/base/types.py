"""What the public functions accept and give, by name."""

import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import sparray, spmatrix

KeyLike = int | np.integer | Array | NDArray[np.uint32]
"""One JAX random key, or a seed."""

FeaturesLike = ArrayLike | Array | sparray | spmatrix
"""Real numbers `(items, features)`, which may be memory-mapped, sparse or in a data frame."""

LabelsLike = ArrayLike | Array | sparray | spmatrix
"""Class ids `(items,)`, or a matrix `(items, classes)` of 0/1, ±1 or booleans."""

PackedCodes = NDArray[np.uint8] | Array
"""uint8 `(items, ceil(bits / 8))`, with the first bit lowest and the padding zero."""
