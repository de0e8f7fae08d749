"""Scores over the seeds: their mean, and whether they are worse than the best in their column."""

from collections.abc import Sequence
from itertools import combinations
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

    Any row might have come out best, so Holm's method corrects the p-values for all pairs of rows.
    """
    scores = np.array(column, float)
    means = scores.mean(1)
    finished = sorted(np.flatnonzero(~np.isnan(means)), key=lambda row: -means[row])
    results = [Mean(np.nan)] * len(scores)
    if not finished:
        return results
    best, pairs = finished[0], list(combinations(finished, 2))
    tests = {(a, b): _paired_t_test(scores[a] - scores[b]) for a, b in pairs}
    corrected, highest = {}, 0.0
    for rank, (p, pair) in enumerate(sorted((p, x) for x, p in tests.items() if p is not None)):
        corrected[pair] = highest = max(highest, min((len(pairs) - rank) * p, 1.0))
    for row in finished:
        deviation = float(scores[row].std(ddof=1)) if scores.shape[1] > 1 else None
        is_best = bool(means[best] - means[row] < _ROUNDING)
        results[row] = Mean(float(means[row]), deviation, is_best, corrected.get((best, row)))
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
