"""Scores over the seeds: their mean, and whether they are worse than the best in their column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

LEVEL = 0.05
_ROUNDING = 1e-12  # scores that are closer than this are equal


class Mean(NamedTuple):
    """A mean score over the seeds. It is NaN if one failed, since the rest would look too good."""

    mean: float
    deviation: float | None = None
    is_best: bool = False
    p_value: float | None = None

    def __str__(self) -> str:
        if np.isnan(self.mean):
            return "failed"
        return f"{self.mean:z.3f}" + ("" if self.deviation is None else f" ± {self.deviation:.3f}")

    @property
    def rivals_the_best(self) -> bool:
        return not self.is_best and self.p_value is not None and self.p_value >= LEVEL


def against_the_best(column: Sequence[Sequence[float]]) -> list[Mean]:
    """For scores by row and seed, test each row against the first that has the highest mean.

    Holm's method corrects the p-values for the number of rows that are compared with it.
    """
    scores = np.array(column, float)
    means = scores.mean(1)
    finished = sorted(np.flatnonzero(~np.isnan(means)), key=lambda row: -means[row])
    results = [Mean(np.nan)] * len(scores)
    if not finished:
        return results
    best, *others = finished
    tests = {row: _paired_t_test(scores[best] - scores[row]) for row in others}
    corrected, highest = {}, 0.0
    for rank, (p, row) in enumerate(sorted((p, row) for row, p in tests.items() if p is not None)):
        corrected[row] = highest = max(highest, min((len(others) - rank) * p, 1.0))
    for row in finished:
        deviation = float(scores[row].std(ddof=1)) if scores.shape[1] > 1 else None
        is_best = bool(means[best] - means[row] < _ROUNDING)
        results[row] = Mean(float(means[row]), deviation, is_best, corrected.get(row))
    return results


def _paired_t_test(differences: np.ndarray) -> float | None:
    """Two-sided. A gap that is the same in every run gives no variance to test it against."""
    runs = len(differences)
    if runs < 2:
        return None
    if np.ptp(differences) < _ROUNDING:
        return 1.0 if abs(differences[0]) < _ROUNDING else None
    statistic = differences.mean() / differences.std(ddof=1) * np.sqrt(runs)
    return float(2 * stdtr(runs - 1, -abs(statistic)))
