"""What random numbers are drawn for. One seed gives each purpose a stream of its own.

The numbers decide which rows a seed draws, so stored models and studies depend on them.
"""

from enum import IntEnum


class ModelDraw(IntEnum):
    """Samples of the training rows."""

    ANCHORS = 0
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
    SUMMARY = 20  # rows of which a model keeps statistics
    MEANS = 12  # rows whose means the anchors move to


class SplitDraw(IntEnum):
    """Parts of a protocol, beside the test queries."""

    VALIDATION_QUERIES = 1
    UNSEEN_CLASSES = 2
    VALIDATION_DATABASE = 3
    VALIDATION_CLASSES = 4
    FIRST_RESULTS = 5
