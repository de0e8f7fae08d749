"""Features at a few bits each, after RaBitQ (Gao and Long, 2024).

A centred row z is rotated at random, which makes its entries nearly normal, and each entry is
rounded to one of 2ᵇ evenly spaced levels r. The factor `‖z‖² / ⟨z, r⟩` then makes `⟨y, r⟩` an
unbiased estimate of `⟨y, z⟩`. No row depends on any other, or on the order of adding.
"""

from typing import NamedTuple

import numpy as np

MOST_DETAIL = 8
ZERO_ROW = -1.0  # in place of ‖z‖² / 2, for a row of zeros, whose cosine with any row is 0
_WORD = 64
_ROUNDS = 2
# By the number of bits, the spacing of levels that suits a standard normal best (Max, 1960).
_STEPS = (0, 1.596, 0.9957, 0.586, 0.3352, 0.1881, 0.1041, 0.0569, 0.0308)


class Quantised(NamedTuple):
    """Bit planes, the most significant first. With ±1 for their bits, `r = Σₚ 2⁻ᵖ planeₚ`."""

    signs: np.ndarray  # uint64 (items, words)
    finer: np.ndarray  # uint64 (items, bits − 1, words)
    factors: np.ndarray  # float32: (items, 2): ‖z‖² / 2, and the factor

    @classmethod
    def empty(cls, items: int, words: int, bits: int) -> "Quantised":
        return cls(
            np.empty((items, words if bits else 0), np.uint64),
            np.empty((items, max(bits - 1, 0), words), np.uint64),
            np.empty((items, 2 if bits else 0), np.float32),
        )

    @property
    def planes(self) -> np.ndarray:
        return np.concatenate([self.signs[:, None], self.finer], axis=1)

    def levels(self) -> np.ndarray:
        """r, as float32 `(items, 64 words)`."""
        ones = np.unpackbits(self.planes.view(np.uint8), axis=2, bitorder="little")
        weights = 0.5 ** np.arange(ones.shape[1], dtype=np.float32)
        return 2 * np.einsum("ipf,p->if", ones, weights) - weights.sum()


class Rotation(NamedTuple):
    """Random signs, and then an orthogonal matrix on each side of the row as `(words, 64)`.

    Two such rounds mix as well as a dense rotation, and are far smaller and quicker.
    """

    signs: np.ndarray  # (rounds, words, 64)
    left: np.ndarray  # (rounds, words, words)
    right: np.ndarray  # (rounds, 64, 64)

    @classmethod
    def random(cls, dimensions: int) -> "Rotation":
        generator, words = np.random.default_rng(0), -(-dimensions // _WORD)
        signs = generator.choice([-1, 1], (_ROUNDS, words, _WORD))
        sides = (np.linalg.qr(generator.normal(size=(_ROUNDS, n, n)))[0] for n in (words, _WORD))
        return cls(*(array.astype(np.float32) for array in (signs, *sides)))

    @property
    def words(self) -> int:
        return self.signs.shape[1]

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """Each row has its own small products, so its rounding does not depend on the batch."""
        rotated = np.zeros((len(rows), self.words, _WORD), np.float32)
        rotated.reshape(len(rows), -1)[:, : rows.shape[1]] = rows
        for signs, left, right in zip(*self, strict=True):
            rotated = left @ (rotated * signs) @ right
        return rotated.reshape(len(rows), -1)

    def undo(self, rows: np.ndarray, dimensions: int) -> np.ndarray:
        rows = rows.reshape(len(rows), self.words, _WORD)
        for signs, left, right in reversed(list(zip(*self, strict=True))):
            rows = left.T @ rows @ right.T * signs
        return rows.reshape(len(rows), self.words * _WORD)[:, :dimensions]


def quantise(rotated: np.ndarray, bits: int) -> Quantised:
    squares = np.einsum("if,if->i", rotated, rotated)
    step = np.float32(_STEPS[bits]) * np.sqrt(squares / rotated.shape[1])[:, None]
    half = 1 << bits - 1
    numbers = np.floor(rotated / np.maximum(step, np.float32(1e-30))).clip(-half, half - 1)
    place_values = half >> np.arange(bits, dtype="u1")
    ones = (numbers + half).astype(np.uint8)[:, None] & place_values[:, None]
    planes = np.packbits(ones, axis=2, bitorder="little").view(np.uint64)
    products = np.einsum("if,if->i", rotated, numbers + np.float32(0.5)) * 2 / half
    factors = squares / 2, squares / np.maximum(products, np.float32(1e-30))
    return Quantised(planes[:, 0], planes[:, 1:], np.stack(factors, axis=1))
