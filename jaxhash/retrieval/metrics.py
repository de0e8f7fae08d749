"""Retrieval metrics. An item is relevant to a query when they share a label."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxhash.base.checks import LabelsLike, PackedCodes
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
    database_codes: PackedCodes | None,
    query_labels: LabelsLike,
    database_labels: LabelsLike | None,
    k: int | Literal["R"] | None = None,
    ties: str = "expected",
    *,
    query_groups: ArrayLike | None = None,
    database_groups: ArrayLike | None = None,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> float:
    """mAP over the whole Hamming ranking, or over its first k items.

    `AP = Σᵢ relᵢ · precision@i / Σᵢ relᵢ` over the ranks i ≤ k, so it divides by the hits within
    the top k. A query with none scores 0 and stays in the mean.

    Args:
        query_codes: packed, uint8 `(queries, bytes)`.
        database_codes: packed, uint8 `(items, bytes)`. With None, each query searches the others.
        query_labels: class ids `(queries,)` or a multi-hot matrix `(queries, classes)`. An item is
            relevant to a query when they share a label.
        database_labels: in the same form, `(items,)` or `(items, classes)`, or None with no codes.
        k: the cut-off, or None for the whole database. "R" gives MAP@R (Musgrave et al., 2020),
            which cuts at R, the query's number of relevant items, and divides by R.
        ties: "expected" for the exact mean over all orders of equally distant items, or "index"
            for the database's order, as a stable sort gives.
        query_groups: a number or a name for each query `(queries,)`, such as its camera. Relevant
            items of the query's own group are left out of its ranking, as in re-identification.
        database_groups: the same for each item `(items,)`.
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
    sides = query_codes, database_codes, query_labels, database_labels
    ranking = Ranking(*sides, mesh, unlabelled, (query_groups, database_groups))
    return _mean(ranking.average_precision(k, ties))


def average_precisions(
    query_codes: PackedCodes,
    database_codes: PackedCodes | None,
    query_labels: LabelsLike,
    database_labels: LabelsLike | None,
    k: int | Literal["R"] | None = None,
    ties: str = "expected",
    *,
    query_groups: ArrayLike | None = None,
    database_groups: ArrayLike | None = None,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> np.ndarray:
    """Each query's own AP, of which `mean_average_precision` is the mean.

    Args:
        query_codes, database_codes, query_labels, database_labels: as in `mean_average_precision`.
        k, ties: the cut-off and the order of equally distant items, as there.
        query_groups, database_groups, mesh, unlabelled: as in `mean_average_precision`.

    Returns:
        `(queries,)` in float64, or under `jit` in float32.

    >>> codes = np.uint8([[0b00], [0b01], [0b11]])
    >>> average_precisions(codes, None, ["a", "b", "a"], None).round(2).tolist()
    [0.5, 0.0, 0.5]
    """
    sides = query_codes, database_codes, query_labels, database_labels
    ranking = Ranking(*sides, mesh, unlabelled, (query_groups, database_groups))
    return ranking.average_precision(k, ties)


def ndcg(
    query_codes: PackedCodes,
    database_codes: PackedCodes | None,
    query_labels: LabelsLike,
    database_labels: LabelsLike | None,
    k: int | None = None,
    *,
    query_groups: ArrayLike | None = None,
    database_groups: ArrayLike | None = None,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> float:
    """Normalised discounted cumulative gain, which rewards items that share more labels.

    An item's gain is `2^(the labels that it shares with the query) − 1`, divided by
    `log₂(1 + rank)`. Equally distant items share their gains, as in scikit-learn's `ndcg_score`.

    Args:
        query_codes, database_codes, query_labels, database_labels: as in `mean_average_precision`.
        k: the cut-off, or None for the whole database.
        query_groups, database_groups, mesh, unlabelled: as in `mean_average_precision`.

    Returns:
        The mean over the queries. Under `jit` it is traced in float32, and labels must be numbers.

    >>> query, database = np.uint8([[0b00]]), np.uint8([[0b00], [0b01], [0b11]])
    >>> round(ndcg(query, database, ["a"], ["b", "a", "b"]), 4)  # 1 / log₂ 3
    0.6309
    """
    sides = query_codes, database_codes, query_labels, database_labels
    ranking = Ranking(*sides, mesh, unlabelled, (query_groups, database_groups))
    return _mean(ranking.ndcg(k))


def recall_at_k(
    query_codes: PackedCodes,
    database_codes: PackedCodes | None,
    query_labels: LabelsLike,
    database_labels: LabelsLike | None,
    k: int = 1,
    ties: str = "expected",
    *,
    query_groups: ArrayLike | None = None,
    database_groups: ArrayLike | None = None,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> float:
    """The share of queries with a relevant item among their k nearest.

    This is metric learning's Recall@K, and a point on re-identification's CMC curve.

    Args:
        query_codes, database_codes, query_labels, database_labels: as in `mean_average_precision`.
        k: the depth.
        ties, query_groups, database_groups, mesh, unlabelled: as in `mean_average_precision`.

    Returns:
        The mean over the queries. Under `jit` it is traced in float32, and labels must be numbers.

    >>> query, database = np.uint8([[0b00]]), np.uint8([[0b00], [0b01], [0b11]])
    >>> [recall_at_k(query, database, ["a"], ["b", "a", "b"], k) for k in (1, 2)]
    [0.0, 1.0]
    """
    sides = query_codes, database_codes, query_labels, database_labels
    ranking = Ranking(*sides, mesh, unlabelled, (query_groups, database_groups))
    return _mean(ranking.recall(k, ties))


def precision_at_k(
    query_codes: PackedCodes,
    database_codes: PackedCodes | None,
    query_labels: LabelsLike,
    database_labels: LabelsLike | None,
    k: int | None = None,
    ties: str = "expected",
    *,
    query_groups: ArrayLike | None = None,
    database_groups: ArrayLike | None = None,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> float:
    """The share of relevant items among the k nearest: `Σᵢ relᵢ / k` over the ranks i ≤ k.

    Args:
        query_codes, database_codes, query_labels, database_labels: as in `mean_average_precision`.
        k: the depth. The default is the paper's 5,000, or a tenth of a database of fewer than
            20,000 items. One with fewer than k is taken whole, and then gives the chance level.
        ties, query_groups, database_groups, mesh, unlabelled: as in `mean_average_precision`.

    Returns:
        The mean over the queries. Under `jit` it is traced in float32, and labels must be numbers.

    >>> query, database = np.uint8([[0b00]]), np.uint8([[0b00], [0b01], [0b11]])
    >>> precision_at_k(query, database, ["a"], ["a", "b", "a"], k=2)
    0.5
    """
    sides = query_codes, database_codes, query_labels, database_labels
    ranking = Ranking(*sides, mesh, unlabelled, (query_groups, database_groups))
    return _mean(ranking.precision(precision_depth(None, ranking.size) if k is None else k, ties))


def precision_recall_by_radius(
    query_codes: PackedCodes,
    database_codes: PackedCodes | None,
    query_labels: LabelsLike,
    database_labels: LabelsLike | None,
    *,
    query_groups: ArrayLike | None = None,
    database_groups: ArrayLike | None = None,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> RadiusCurve:
    """Precision and recall of the items within each Hamming radius, from 0 to `8 bytes`.

    With no item in the radius the precision is 0, and a query with no relevant item has recall 0.

    Args:
        query_codes, database_codes, query_labels, database_labels: as in `mean_average_precision`.
        query_groups, database_groups, mesh, unlabelled: as in `mean_average_precision`.

    Returns:
        A `RadiusCurve` of means over the queries.
        Under `jit` it is traced in float32, and labels must be numbers.

    >>> query, database = np.uint8([[0b00]]), np.uint8([[0b00], [0b01], [0b11]])
    >>> curve = precision_recall_by_radius(query, database, ["a"], ["a", "b", "a"])
    >>> curve.precision[:3].round(2).tolist(), curve.recall[:3].tolist()
    ([1.0, 0.5, 0.67], [0.5, 0.5, 1.0])
    """
    sides = query_codes, database_codes, query_labels, database_labels
    ranking = Ranking(*sides, mesh, unlabelled, (query_groups, database_groups))
    return RadiusCurve(*(scores.mean(0) for scores in ranking.by_radius()))


def precision_within_radius(
    query_codes: PackedCodes,
    database_codes: PackedCodes | None,
    query_labels: LabelsLike,
    database_labels: LabelsLike | None,
    radius: int = 2,
    *,
    query_groups: ArrayLike | None = None,
    database_groups: ArrayLike | None = None,
    mesh: Mesh | None = None,
    unlabelled: int | str | None = None,
) -> float:
    """The share of relevant items among those within a Hamming radius. A query with none scores 0.

    Args:
        query_codes, database_codes, query_labels, database_labels: as in `mean_average_precision`.
        radius: the greatest distance that counts.
        query_groups, database_groups, mesh, unlabelled: as in `mean_average_precision`.

    Returns:
        The mean over the queries. Under `jit` it is traced in float32, and labels must be numbers.

    >>> query, database = np.uint8([[0b00]]), np.uint8([[0b00], [0b01], [0b11]])
    >>> precision_within_radius(query, database, ["a"], ["a", "b", "a"], radius=1)
    0.5
    """
    sides = query_codes, database_codes, query_labels, database_labels
    ranking = Ranking(*sides, mesh, unlabelled, (query_groups, database_groups))
    return _mean(ranking.within_radius(radius))


def _mean(scores: Any) -> Any:
    mean = scores.mean()
    return float(mean) if isinstance(mean, np.floating) else mean


def precision_depth(asked: int | None, database_size: int) -> int:
    """The k of precision@k. The paper's 5,000 is too large for a small database."""
    usual = 5000 if database_size >= 20_000 else max(database_size // 10, 1)
    return min(asked or usual, database_size)
