"""`check_labels`: how many labels are wrong, and which."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxhash.base.checks import FeaturesLike, LabelsLike
from jaxhash.data import Dataset
from jaxhash.data.views import as_given
from jaxhash.models.trainer import Trainer, doubts_of


class LabelCheck(NamedTuple):
    """What `check_labels` gives.

    Attributes:
        doubt: `(n,)`, the chance that each row's label is wrong. It is 0 for a row with no label.
        suggested: `(n,)`, each row's likeliest class, also where it has no label. That is a class
            id like those given, or for a label matrix the column's name or else its number.
        rate: the estimated share of the labels that are wrong.

    >>> import jaxhash
    >>> check_labels(jaxhash.load_dataset("digits")).rate < 0.02
    True
    """

    doubt: np.ndarray
    suggested: np.ndarray
    rate: float


def check_labels(
    features: FeaturesLike | Dataset | Mapping[str, FeaturesLike | Dataset],
    labels: LabelsLike | None = None,
    *,
    unlabelled: int | str | None = None,
    seed: int = 0,
) -> LabelCheck:
    """Find the labels that are probably wrong. `fit(correct_labels=True)` trains with them mended.

    Each row is judged by a classifier that has seen neither it nor any copy of it. If the
    features hardly tell the classes apart, they cannot show a wrong label, and none is doubted.

    Args:
        features: `(n, d)` numbers, a data frame or a `Dataset`, or a dict of views. All rows are
            checked, whatever their part of a split.
        labels: class ids `(n,)`, or a matrix `(n, c)` with at most one label in each row.
        unlabelled: as in `fit`.
        seed: draws the rows that the classifier learns from.

    Returns:
        A `LabelCheck`, with each row's `doubt` and `suggested` class, and the `rate`.

    Raises:
        InputError: a row has several labels, there are more than 1,024 classes, or the classes
            have fewer than three rows on average.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> found = check_labels(data.features, np.append(8, data.labels[1:]))  # the first is a 0
    >>> int(found.doubt.argmax()), int(found.suggested[0])
    (0, 0)
    """
    given = as_given(features, labels)
    given = replace(given, split=None) if isinstance(given, Dataset) else given
    doubt, columns, rate, parsed = doubts_of(Trainer(seed, given, labels, unlabelled=unlabelled))
    classes = np.array(parsed.class_names()) if parsed.ids is None else parsed.ids
    return LabelCheck(doubt, classes[columns], rate)
