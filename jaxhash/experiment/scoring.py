"""A task's scores, from a model's codes, on the two kinds of database that a user may have.

"trained" is the task's own database, which the papers' protocols fill with the training rows.
"new" holds only items that the model has not seen: the database's other rows, or if those are
fewer than the queries, the queries themselves. A query's own group is then no match for it.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxhash.base.arrays import pack_signs
from jaxhash.base.errors import InputError, NumericalError, message
from jaxhash.experiment.task import Encoded, Task
from jaxhash.methods.options import name_of
from jaxhash.retrieval import asymmetric_mean_average_precision
from jaxhash.retrieval.ranking import Ranking
from jaxhash.retrieval.scores import Scores, mean_scores

Metric = str | Callable[[np.ndarray, np.ndarray, Any, Any], float]

_FOLDS = 20  # of the queries, whose spread gives a score's standard error


class Goal(NamedTuple):
    """What trials maximise. A user's function has a new `version` in each call."""

    metric: Metric = "map"
    tune_for: str = "trained"
    version: str | None = None

    @property
    def name(self) -> str:
        return self.metric if isinstance(self.metric, str) else name_of(self.metric)


class Gain(NamedTuple):
    """A paired difference of scores, and half the width of its 95% interval over the queries."""

    mean: float
    margin: float


class Scorer:
    """With several views, each score is the mean over all directions."""

    def __init__(self, task: Task) -> None:
        self.task, (train, query, database), groups = task, task.split, task.data.groups
        self._labels = task.relevance[query]
        self._groups = np.unique(query if groups is None else groups[query], return_inverse=True)[1]
        untrained = np.flatnonzero(~np.isin(database, train))
        self._new = untrained if len(untrained) >= len(query) else None
        self._rankings = lru_cache(8)(self._rankings)  # type: ignore[method-assign]

    def kinds(self, tune_for: str = "both") -> list[str]:
        """New items cannot be scored if no query has a match among them."""
        if tune_for == "trained" or (tune_for == "both" and not self._matched.any()):
            return ["trained"]
        if not self._matched.any():
            fault = "no validation query has a match among new items: raise {validation_queries}, "
            raise InputError(message(fault + "or use {tune_for:trained}"))
        return ["new"] if tune_for == "new" else ["trained", "new"]

    def rankings(self, encoded: Encoded) -> dict[str, Ranking]:
        """By direction."""
        return self._rankings(encoded, "trained")

    def scores(self, encoded: Encoded) -> Scores:
        return mean_scores({x: self.task.scoring(y) for x, y in self.rankings(encoded).items()})

    def new_items_map(self, encoded: Encoded) -> float | None:
        return self._value(encoded, "new", "map") if self._matched.any() else None

    def asymmetric_map(self, encoded: Encoded) -> float:
        task = self.task
        rest = self._labels, task.relevance[task.split.database], *task.scoring[:2]
        return fmean(
            asymmetric_mean_average_precision(encoded.queries[x], encoded.database[y], *rest)
            for x, y in task.data.directions
        )

    def chance(self) -> float:
        """The precision of a random ranking."""
        return self.scores(self._alike).chance

    def values(self, encoded: Encoded, goal: Goal) -> dict[str, float]:
        """The goal's metric on each kind of database that it is for."""
        return {kind: self._value(encoded, kind, goal.metric) for kind in self.kinds(goal.tune_for)}

    def gain(self, encoded: Encoded, others: list[Encoded], goal: Goal) -> Gain:
        """By how much a model leads the mean of `others`, on the mean over the goal's kinds."""
        kinds, models = self.kinds(goal.tune_for), [encoded, *others]
        whole = np.array([fmean(self.values(x, goal).values()) for x in models])
        folds = np.mean([[self._by_fold(x, y, goal.metric) for y in kinds] for x in models], axis=1)
        gaps = folds[0] - folds[1:].mean(0)
        gaps, margin = gaps[~np.isnan(gaps)], 1.0
        if len(gaps) > 1:
            margin = stdtrit(len(gaps) - 1, 0.975) * gaps.std(ddof=1) / len(gaps) ** 0.5
        return Gain(float(whole[0] - whole[1:].mean()), float(margin))

    def _value(self, encoded: Encoded, kind: str, metric: Metric) -> float:
        if isinstance(metric, str):
            return float(np.nanmean(self._by_query(encoded, kind, metric)))
        if kind == "new" and self._new is None:
            return float(np.nanmean(self._by_fold(encoded, kind, metric)))
        return self._call(encoded, kind, metric, np.arange(len(self._labels)))

    def _by_fold(self, encoded: Encoded, kind: str, metric: Metric) -> list[float]:
        """A fold holds whole groups. One with no query to score gives NaN."""
        is_asked = self._matched if kind == "new" else True
        folds = [np.flatnonzero((self._groups % _FOLDS == x) & is_asked) for x in range(_FOLDS)]
        if isinstance(metric, str):
            by_query = self._by_query(encoded, kind, metric)
            return [by_query[rows].mean() if len(rows) else np.nan for rows in folds]
        return [self._call(encoded, kind, metric, x) if len(x) else np.nan for x in folds]

    def _by_query(self, encoded: Encoded, kind: str, metric: str) -> np.ndarray:
        """Among new items, ties are averaged, and a query with no match gives NaN."""
        rankings, scoring = self._rankings(encoded, kind).values(), self.task.scoring
        measure = scoring.measure(metric)
        if kind == "new" and measure.kind == "precision":  # or it might take all the items
            measure = measure.scaled(next(iter(rankings)).size / len(self.task.split.database))
        ties = "expected" if kind == "new" else scoring.ties
        scores = [measure.by_query(ranking, ties) for ranking in rankings]
        return np.where(self._matched if kind == "new" else True, np.mean(scores, 0), np.nan)

    def _call(self, encoded: Encoded, kind: str, metric: Any, asking: np.ndarray) -> float:
        """A user's function cannot leave pairs out, so some queries search the other groups."""
        items: Any = slice(None)
        if kind == "new" and self._new is None:
            items = ~np.isin(self._groups, self._groups[asking])
        value = fmean(
            float(
                metric(x[asking], y[items], self._labels[asking].values(), labels[items].values())
            )
            for x, y, labels in self._sides(encoded, kind).values()
        )
        if not np.isfinite(value):
            raise NumericalError(f"the metric {name_of(metric)} gave {value}")
        return value

    def _sides(self, encoded: Encoded, kind: str) -> dict[str, tuple[np.ndarray, np.ndarray, Any]]:
        """For each direction, the queries' codes, the items' codes and the items' labels."""
        queries = {view: pack_signs(values) for view, values in encoded.queries.items()}
        if kind == "new" and self._new is None:
            items, labels = queries, self._labels
        else:
            rows: Any = slice(None) if kind == "trained" else self._new
            items = {view: codes[rows] for view, codes in encoded.database.items()}
            labels = self.task.relevance[self.task.split.database[rows]]
        directions = self.task.data.directions
        return {f"{x} to {y}": (queries[x], items[y], labels) for x, y in directions}

    def _rankings(self, encoded: Encoded, kind: str) -> dict[str, Ranking]:
        groups = (self._groups,) * 2 if kind == "new" and self._new is None else None
        return {
            name: Ranking(queries, items, self._labels, labels, groups=groups)
            for name, (queries, items, labels) in self._sides(encoded, kind).items()
        }

    @cached_property
    def _matched(self) -> np.ndarray:
        """Which queries have a match among the new items."""
        ranking, *_ = self._rankings(self._alike, "new").values()
        return ranking.counts[..., 1].sum(1) > 0

    @property
    def _alike(self) -> Encoded:
        """The same code for every row. It has the usual length, so that it compiles no program."""
        queries, items = map(len, self.task.split[1:])
        values, codes = np.full((queries, 32), -1.0), np.zeros((items, 4), np.uint8)
        return Encoded(*(dict.fromkeys(self.task.data.views, x) for x in (values, codes)))
