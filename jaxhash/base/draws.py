"""What random numbers are drawn for. One seed gives each purpose a stream of its own.

The numbers decide which rows a seed draws, so changing one needs a new version of the methods
or, for a split, of the stored results.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from jaxhash.base.arrays import namespace


class ModelDraw(IntEnum):
    """Samples of the training rows."""

    ANCHORS = 0  # the first rows, and then those whose means they move to
    SELECTION = 1  # on which boosting compares its selections of bits
    REFINEMENT = 2
    PROBE = 3  # which a new model must tell apart
    GUESSING = 4  # rows among which labels are spread
    METRIC = 5  # rows and left-out classes on which a metric is chosen
    PAIRS = 6
    SCALING = 7
    BATCHES = 8
    CODEWORDS = 9
    NEW_CLASSES = 10  # codewords for classes that stored codes lack
    DOUBTS = 11  # rows from which a check of the labels learns
    SUMMARY = 20  # rows of which a model keeps statistics


class SplitDraw(IntEnum):
    """Parts of a protocol, beside the test queries."""

    VALIDATION_QUERIES = 1
    UNSEEN_CLASSES = 2
    VALIDATION_DATABASE = 3
    VALIDATION_CLASSES = 4
    FIRST_RESULTS = 5
    SCREENING = 6


def sample_rows(seed: Any, purpose: int, total: int, size: int) -> Any:
    """Up to `size` of `total` row numbers, in random order, from the two words of a key.

    NumPy and JAX give the same rows, so a pure function can draw what `fit` draws on the host.
    """
    xp = namespace(seed)
    turns = xp.arange(total, dtype=np.uint32)
    for word in (seed[0], seed[1], np.uint32(purpose)):
        turns = scrambled(turns + word)
    if xp is np and size < total:  # this spares sorting all of them
        first = np.argpartition(turns, size)[:size]
        return first[np.argsort(turns[first])]
    return xp.argsort(turns)[:size]


def scrambled(words: Any) -> Any:
    """A hash of each uint32, which gives no two the same value. The factors are MurmurHash3's."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        words = (words ^ (words >> np.uint32(shift))) * np.uint32(factor)
    return words
