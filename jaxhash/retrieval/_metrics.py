"""Retrieval metrics. An item is relevant to a query when they share a label.

Each takes packed codes, and labels as `fit` does. With a `mesh`, the database is divided as in
`search`. Under `jit` they are traced in float32, and labels must be numbers.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxhash.base.checks import as_count
from jaxhash.retrieval.ranking import Ranking


class RadiusCurve(NamedTuple):
    """Means over the queries. Entry r is for the items at distance r or less."""

    precision: np.ndarray
    recall: np.ndarray


def mean_average_precision(
    query_codes: Any,
    database_codes: Any,
    query_labels: Any,
    database_labels: Any,
    k: int | None = None,
    ties: str = "expected",
    *,
    mesh: Mesh | None = None,
) -> float:
    """mAP over the whole ranking, or over its first k items.

    AP divides by the hits within the top k. A query with none scores 0 and stays in the mean.
    `ties="expected"` is the exact mean over all orders of equally distant items, and
    `ties="index"` keeps the database's order, as a stable sort does.

    >>> codes = np.zeros((4, 1), np.uint8)
    >>> round(mean_average_precision(codes[:1], codes, ["a"], ["a", "a", "b", "b"]), 4)
    0.6806
    """
    ranking = Ranking(query_codes, database_codes, query_labels, database_labels, mesh)
    return _mean(ranking.average_precision(k, ties))


def precision_at_k(
    query_codes: Any,
    database_codes: Any,
    query_labels: Any,
    database_labels: Any,
    k: int = 5000,
    ties: str = "expected",
    *,
    mesh: Mesh | None = None,
) -> float:
    """The mean share of relevant items among the first k, or among all if there are fewer."""
    ranking = Ranking(query_codes, database_codes, query_labels, database_labels, mesh)
    return _mean(ranking.precision(k, ties))


def precision_recall_by_radius(
    query_codes: Any,
    database_codes: Any,
    query_labels: Any,
    database_labels: Any,
    *,
    mesh: Mesh | None = None,
) -> RadiusCurve:
    """Precision and recall for each radius from 0 to eight times the bytes of a code.

    An empty ball has precision 0, and a query with no relevant item has recall 0.
    """
    ranking = Ranking(query_codes, database_codes, query_labels, database_labels, mesh)
    return RadiusCurve(*(scores.mean(0) for scores in ranking.by_radius()))


def precision_within_radius(
    query_codes: Any,
    database_codes: Any,
    query_labels: Any,
    database_labels: Any,
    radius: int = 2,
    *,
    mesh: Mesh | None = None,
) -> float:
    """One point of `precision_recall_by_radius`. Radius 2 includes distance 2."""
    radius = as_count(radius, "radius", low=0)
    arrays = query_codes, database_codes, query_labels, database_labels
    precision = precision_recall_by_radius(*arrays, mesh=mesh).precision
    return _mean(precision[min(radius, len(precision) - 1)])


def _mean(scores: Any) -> Any:
    mean = scores.mean()
    return float(mean) if isinstance(mean, np.floating) else mean
