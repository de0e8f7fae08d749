"""Retrieval metrics. An item is relevant to a query when they share a label."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxhash.base.checks import LabelsLike, PackedCodes, as_count
from jaxhash.retrieval.ranking import Ranking


class RadiusCurve(NamedTuple):
    """What `precision_recall_by_radius` gives. Entry r is for the items at distance r or less.

    Attributes:
        precision: `(8 bytes + 1,)`, the mean share of those items that are relevant.
        recall: `(8 bytes + 1,)`, the mean share of the relevant items that are among them.

    >>> codes = np.uint8([[0b0], [0b1]])
    >>> curve = precision_recall_by_radius(codes, codes, ["a", "b"], ["a", "b"])
    >>> float(curve.precision[1]), float(curve.recall[1])
    (0.5, 1.0)
    """

    precision: np.ndarray
    recall: np.ndarray


def mean_average_precision(
    query_codes: PackedCodes,
    database_codes: PackedCodes,
    query_labels: LabelsLike,
    database_labels: LabelsLike,
    k: int | None = None,
    ties: str = "expected",
    *,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> float:
    """mAP over the whole Hamming ranking, or over its first k items.

    `AP = Σᵢ relᵢ · precision@i / Σᵢ relᵢ` over the ranks i ≤ k, so it divides by the hits within
    the top k. A query with none scores 0 and stays in the mean.

    Args:
        query_codes: packed, uint8 `(queries, bytes)`.
        database_codes: packed, uint8 `(items, bytes)`.
        query_labels: class ids `(queries,)` or a multi-hot matrix `(queries, classes)`. An item is
            relevant to a query when they share a label.
        database_labels: in the same form, `(items,)` or `(items, classes)`.
        k: the cut-off, or None for the whole database.
        ties: "expected" for the exact mean over all orders of equally distant items, or "index"
            for the database's order, as a stable sort gives.
        mesh: devices to divide the database among, as in `search`.
        unlabelled: the class id that means "no label", as None, NaN and a row of zeros always do.
            An item with no label is relevant to no query, and a query with none scores 0.

    Returns:
        The mean over the queries. Under `jit` it is traced in float32, and labels must be numbers.

    Raises:
        InputError: the codes are not packed, the shapes disagree, or `k` or `ties` is invalid.

    >>> codes, labels = np.zeros((4, 1), np.uint8), ["a", "a", "b", "b"]
    >>> round(mean_average_precision(codes[:1], codes, ["a"], labels), 4)
    0.6806
    >>> mean_average_precision(codes[:1], codes, ["a"], labels, ties="index")
    1.0
    """
    ranking = Ranking(query_codes, database_codes, query_labels, database_labels, mesh, unlabelled)
    return _mean(ranking.average_precision(k, ties))


def precision_at_k(
    query_codes: PackedCodes,
    database_codes: PackedCodes,
    query_labels: LabelsLike,
    database_labels: LabelsLike,
    k: int | None = None,
    ties: str = "expected",
    *,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> float:
    """The share of relevant items among the k nearest: `Σᵢ relᵢ / k` over the ranks i ≤ k.

    Args:
        query_codes: packed, uint8 `(queries, bytes)`.
        database_codes: packed, uint8 `(items, bytes)`.
        query_labels: class ids `(queries,)` or a multi-hot matrix `(queries, classes)`. An item is
            relevant to a query when they share a label.
        database_labels: in the same form, `(items,)` or `(items, classes)`.
        k: the depth. The default is the paper's 5,000, or a tenth of a database of fewer than
            20,000 items. One with fewer than k is taken whole, and then gives the chance level.
        ties: "expected" for the exact mean over all orders of equally distant items, or "index"
            for the database's order, as a stable sort gives.
        mesh: devices to divide the database among, as in `search`.
        unlabelled: the class id that means "no label", as None, NaN and a row of zeros always do.
            An item with no label is relevant to no query, and a query with none scores 0.

    Returns:
        The mean over the queries. Under `jit` it is traced in float32, and labels must be numbers.

    Raises:
        InputError: the codes are not packed, the shapes disagree, or `k` or `ties` is invalid.

    >>> query, database = np.uint8([[0b00]]), np.uint8([[0b00], [0b01], [0b11]])
    >>> precision_at_k(query, database, ["a"], ["a", "b", "a"], k=2)
    0.5
    """
    ranking = Ranking(query_codes, database_codes, query_labels, database_labels, mesh, unlabelled)
    return _mean(ranking.precision(precision_depth(None, ranking.size) if k is None else k, ties))


def precision_recall_by_radius(
    query_codes: PackedCodes,
    database_codes: PackedCodes,
    query_labels: LabelsLike,
    database_labels: LabelsLike,
    *,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> RadiusCurve:
    """Precision and recall of the items within each Hamming radius, from 0 to `8 bytes`.

    With no item in the radius the precision is 0, and a query with no relevant item has recall 0.

    Args:
        query_codes: packed, uint8 `(queries, bytes)`.
        database_codes: packed, uint8 `(items, bytes)`.
        query_labels: class ids `(queries,)` or a multi-hot matrix `(queries, classes)`. An item is
            relevant to a query when they share a label.
        database_labels: in the same form, `(items,)` or `(items, classes)`.
        mesh: devices to divide the database among, as in `search`.
        unlabelled: the class id that means "no label", as None, NaN and a row of zeros always do.
            An item with no label is relevant to no query, and a query with none scores 0.

    Returns:
        A `RadiusCurve` of means over the queries.
        Under `jit` it is traced in float32, and labels must be numbers.

    Raises:
        InputError: the codes are not packed, or the shapes disagree.

    >>> query, database = np.uint8([[0b00]]), np.uint8([[0b00], [0b01], [0b11]])
    >>> curve = precision_recall_by_radius(query, database, ["a"], ["a", "b", "a"])
    >>> curve.precision[:3].round(2).tolist(), curve.recall[:3].tolist()
    ([1.0, 0.5, 0.67], [0.5, 0.5, 1.0])
    """
    ranking = Ranking(query_codes, database_codes, query_labels, database_labels, mesh, unlabelled)
    return RadiusCurve(*(scores.mean(0) for scores in ranking.by_radius()))


def precision_within_radius(
    query_codes: PackedCodes,
    database_codes: PackedCodes,
    query_labels: LabelsLike,
    database_labels: LabelsLike,
    radius: int = 2,
    *,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> float:
    """The share of relevant items among those within a Hamming radius. A query with none scores 0.

    Args:
        query_codes: packed, uint8 `(queries, bytes)`.
        database_codes: packed, uint8 `(items, bytes)`.
        query_labels: class ids `(queries,)` or a multi-hot matrix `(queries, classes)`. An item is
            relevant to a query when they share a label.
        database_labels: in the same form, `(items,)` or `(items, classes)`.
        radius: the greatest distance that counts.
        mesh: devices to divide the database among, as in `search`.
        unlabelled: the class id that means "no label", as None, NaN and a row of zeros always do.
            An item with no label is relevant to no query, and a query with none scores 0.

    Returns:
        The mean over the queries. Under `jit` it is traced in float32, and labels must be numbers.

    Raises:
        InputError: the codes are not packed, the shapes disagree, or `radius` is invalid.

    >>> query, database = np.uint8([[0b00]]), np.uint8([[0b00], [0b01], [0b11]])
    >>> precision_within_radius(query, database, ["a"], ["a", "b", "a"], radius=1)
    0.5
    """
    radius = as_count(radius, "radius", low=0)
    arrays = query_codes, database_codes, query_labels, database_labels
    precision = precision_recall_by_radius(*arrays, mesh=mesh, unlabelled=unlabelled).precision
    return _mean(precision[min(radius, len(precision) - 1)])


def _mean(scores: Any) -> Any:
    mean = scores.mean()
    return float(mean) if isinstance(mean, np.floating) else mean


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
