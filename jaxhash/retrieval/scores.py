"""The set of scores that the commands report."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxhash.retrieval._metrics import RadiusCurve
from jaxhash.retrieval.ranking import Ranking


class Scores(NamedTuple):
    """Means over the queries, but for `by_query`, their AP."""

    map: float
    precision: float
    radius_2: float
    chance: float  # the precision of a random ranking
    curve: RadiusCurve
    by_query: np.ndarray
    by_direction: Mapping[str, float] = {}  # the mAP of each, if this is a mean over several


def mean_scores(by_direction: Mapping[str, Scores]) -> Scores:
    first, *others = by_direction.values()
    if not others:
        return first
    means = jax.tree.map(lambda *each: sum(each) / len(each), first, *others)
    return means._replace(by_direction={name: x.map for name, x in by_direction.items()})


class Scoring(NamedTuple):
    """mAP's cut-off, the tie rule, and the depth of precision."""

    cutoff: int | None
    ties: str
    depth: int

    def __call__(self, ranking: Ranking) -> Scores:
        by_query = ranking.average_precision(self.cutoff, self.ties)
        precision = ranking.precision(self.depth, self.ties).mean()
        curve = RadiusCurve(*(scores.mean(0) for scores in ranking.by_radius()))
        radius_2, chance = curve.precision[[2, -1]].tolist()
        return Scores(float(by_query.mean()), float(precision), radius_2, chance, curve, by_query)

    def scaled(self, share: float) -> "Scoring":
        """The same depths, in a sample of the database."""
        cutoff = self.cutoff and max(round(share * self.cutoff), 1)
        return Scoring(cutoff, self.ties, max(round(share * self.depth), 1))


def precision_depth(asked: int | None, database_size: int) -> int:
    """The k of precision@k. The paper's 5,000 is too large for a small database."""
    usual = 5000 if database_size >= 20_000 else max(database_size // 10, 1)
    return min(asked or usual, database_size)


def map_name(cutoff: int | None) -> str:
    return "mAP" if cutoff is None else f"mAP@{cutoff}"
