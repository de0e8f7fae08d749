"""The metrics by name, such as `map@100`, and the scores that the commands report."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxhash.base.errors import InputError, message
from jaxhash.retrieval.metrics import RadiusCurve, precision_depth
from jaxhash.retrieval.ranking import Ranking

SPELLING = re.compile(
    r"map|precision|ndcg|map@r|(map|ndcg)@all|(map|precision|ndcg|recall)@[1-9]\d{0,8}"
    r"|precision@radius\d{1,4}",
    re.IGNORECASE | re.ASCII,
)
_TITLES = {"map": "mAP", "ndcg": "NDCG", "recall": "Recall"}


class Measure(NamedTuple):
    """A metric with its depth, which is None for the whole ranking. `str` gives its spelling."""

    kind: str  # map, ndcg, recall, precision, or radius for the precision within one
    depth: int | Literal["R"] | None

    def __str__(self) -> str:
        if self.kind == "radius":
            return f"precision@radius{self.depth}"
        return self.kind if self.depth is None else f"{self.kind}@{self.depth}"

    @property
    def title(self) -> str:
        if self.kind == "radius":
            return f"precision within radius {self.depth}"
        return _TITLES.get(self.kind, self.kind) + str(self).removeprefix(self.kind)

    def scaled(self, share: float) -> "Measure":
        """At the same depth, in a sample of the database."""
        if self.kind == "radius" or not isinstance(self.depth, int):
            return self
        return self._replace(depth=max(round(share * self.depth), 1))

    def by_query(self, ranking: Ranking, ties: str) -> np.ndarray:
        if self.kind == "ndcg":
            return ranking.ndcg(self.depth)
        if self.kind == "radius":
            return ranking.within_radius(self.depth)
        score = ranking.average_precision if self.kind == "map" else getattr(ranking, self.kind)
        return score(self.depth, ties)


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
    """The tie rule, and the depths that a plain `map` and `precision` have."""

    cutoff: int | None
    ties: str
    depth: int
    share: float = 1.0  # of the database that is searched, by which every depth is scaled

    @classmethod
    def of(cls, cutoff: int | None, ties: str, depth: int | None, items: int) -> "Scoring":
        return cls(cutoff, ties, precision_depth(depth, items))

    def measure(self, name: str) -> Measure:
        """What a metric's name means here.

        >>> [Scoring(50, "index", 9).measure(x).title for x in ("map", "map@all", "MAP@r")]
        ['mAP@50', 'mAP', 'mAP@R']
        """
        if not SPELLING.fullmatch(name):
            raise InputError(
                f"there is no metric {name!r}: write one such as map, map@100, map@R, ndcg@100, "
                "recall@1, precision@100 or precision@radius2"
            )
        kind, _, depth = name.lower().partition("@")
        if kind == "ndcg" and self.ties == "index":
            raise InputError(message("NDCG always averages over ties: leave out {ties:index}"))
        if depth.startswith("radius"):
            return Measure("radius", int(depth.removeprefix("radius")))
        plain = {"map": self.cutoff, "precision": self.depth}.get(kind)
        named: dict[str, int | Literal["R"] | None] = {"": plain, "all": None, "r": "R"}
        return Measure(kind, named[depth] if depth in named else int(depth)).scaled(self.share)

    def by_query(self, ranking: Ranking, name: str) -> np.ndarray:
        return self.measure(name).by_query(ranking, self.ties)

    def __call__(self, ranking: Ranking) -> Scores:
        by_query, precision = (self.by_query(ranking, x) for x in ("map", "precision"))
        curve = RadiusCurve(*(scores.mean(0) for scores in ranking.by_radius()))
        radius_2, chance = curve.precision[[2, -1]].tolist()
        means = float(by_query.mean()), float(precision.mean())
        return Scores(*means, radius_2, chance, curve, by_query)

    def scaled(self, share: float) -> "Scoring":
        """The same depths, in a sample of the database."""
        return self._replace(share=self.share * share)


def describe_ties(ties: str) -> str:
    return "ties averaged" if ties == "expected" else "ties in the database's order"
