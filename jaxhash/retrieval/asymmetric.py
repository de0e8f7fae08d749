"""Asymmetric search: a query's real values re-rank the codes that are nearest to its own.

The distance to a code is the sum of the query's |value| over the bits that differ, so a bit of
which the query is unsure counts for little. The database stores nothing more.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from statistics import fmean
from typing import Any

import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxhash.base.arrays import pack_signs
from jaxhash.base.checks import (
    FeaturesLike,
    LabelsLike,
    PackedCodes,
    as_count,
    as_features,
    check_finite,
)
from jaxhash.base.errors import InputError
from jaxhash.base.memory import cores
from jaxhash.retrieval._search import search
from jaxhash.retrieval.inputs import check_ties, code_pair, group_pair, label_pair, relevant_rows
from jaxhash.retrieval.precision import expected_average_precision

_SHORTLIST = 10  # times k, by default
_BYTE_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0, bitorder="little")


def asymmetric_search(
    query_values: FeaturesLike,
    database_codes: PackedCodes,
    k: int = 100,
    *,
    shortlist: int | None = None,
    mesh: Mesh | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each query's best k of a Hamming shortlist, re-ranked by how sure its own bits are.

    The distance from values v to a ±1 code h is `Σⱼ |vⱼ|` over the bits where `sgn(vⱼ) ≠ hⱼ`.

    Args:
        query_values: real `(queries, bits)`, from `project`.
        database_codes: packed, uint8 `(items, bytes)`.
        k: the number of neighbours. If the database has fewer items, all are returned.
        shortlist: how many of the nearest codes to re-rank: at least k, and by default 10 k.
        mesh: devices of one host to divide the database among.

    Returns:
        The float32 distances and the int32 row numbers, both `(queries, min(k, items))`.

    Raises:
        InputError: the queries are codes or not finite, the lengths disagree, `k` or `shortlist`
            is invalid, or the mesh spans hosts.

    >>> distances, ids = asymmetric_search([[0.25, 2.0]], np.uint8([[0b01], [0b10]]), k=2)
    >>> distances.tolist(), ids.tolist()
    ([[0.25, 2.0]], [[1, 0]])
    """
    values, queries, database = _checked(query_values, database_codes)
    if mesh is not None and mesh.is_multi_process:
        raise InputError("asymmetric search needs the whole database on one host")
    k, database = as_count(k, "k"), np.asarray(database)
    candidates = np.sort(search(queries, database, _shortlist(shortlist, k), mesh=mesh)[1])
    rows = zip(values, queries, candidates, strict=True)
    distances = np.stack([_weigh(value, database[ids] ^ code) for value, code, ids in rows])
    order = np.argsort(distances, kind="stable")[:, :k]
    return np.take_along_axis(distances, order, 1), np.take_along_axis(candidates, order, 1)


def asymmetric_mean_average_precision(
    query_values: FeaturesLike,
    database_codes: PackedCodes,
    query_labels: LabelsLike,
    database_labels: LabelsLike,
    k: int | None = None,
    ties: str = "expected",
    *,
    shortlist: int | None = None,
    query_groups: ArrayLike | None = None,
    database_groups: ArrayLike | None = None,
    unlabelled: int | str | None = None,
) -> float:
    """`mean_average_precision`, with the nearest items re-ranked as in `asymmetric_search`.

    The shortlist is extended to the end of its last Hamming tie, so that the database's order
    plays no part. What lies beyond it stays in Hamming order.

    Args:
        query_values: real `(queries, bits)`, from `project`.
        database_codes: packed, uint8 `(items, bytes)`.
        query_labels: class ids `(queries,)` or a multi-hot matrix `(queries, classes)`. An item is
            relevant to a query when they share a label.
        database_labels: in the same form, `(items,)` or `(items, classes)`.
        k: the cut-off, or None for the whole database.
        ties: "expected" for the exact mean over all orders of equally distant items, or "index"
            for the database's order, as a stable sort gives.
        shortlist: how many items to re-rank: at least k, and by default 10 k, or all with no k.
        query_groups, database_groups, unlabelled: as in `mean_average_precision`.

    Returns:
        The mean over the queries.

    Raises:
        InputError: the queries are codes or not finite, the shapes disagree, or `k`, `ties` or
            `shortlist` is invalid.

    >>> database = np.uint8([[0b01], [0b10]])  # each differs from the query in one bit
    >>> round(asymmetric_mean_average_precision([[0.25, 2.0]], database, ["a"], ["b", "a"]), 4)
    1.0
    """
    check_ties(ties)
    values, queries, database = _checked(query_values, database_codes)
    labels, database_labels = label_pair(
        query_labels, database_labels, len(values), len(database), unlabelled
    )
    groups = group_pair(query_groups, database_groups, len(values), len(database))
    cutoff = len(database) if k is None else min(as_count(k, "k"), len(database))
    length = _shortlist(shortlist, cutoff if k or shortlist is None else 1)
    database = np.asfortranarray(database)  # each byte's rows side by side
    if isinstance(database_labels, np.ndarray):
        database_labels = np.asfortranarray(database_labels)  # and each class's

    def average_precision(row: int) -> float:
        keys = _sort_keys(values[row], database ^ queries[row], length)
        relevant = relevant_rows(labels[row : row + 1], database_labels)[:, 0]
        if groups is not None:
            is_ranked = ~relevant | (groups[1] != groups[0][row])
            keys, relevant = keys[is_ranked], relevant[is_ranked]
        if ties == "index":
            found = np.flatnonzero(relevant[np.argsort(keys, kind="stable")[:cutoff]])
            return np.sum(np.arange(1, len(found) + 1) / (found + 1)) / max(len(found), 1)
        counts = _counts(keys, relevant, cutoff)
        return expected_average_precision(counts, cutoff if cutoff < len(keys) else None)

    with ThreadPoolExecutor(cores()) as pool:
        return fmean(pool.map(average_precision, range(len(values))))


def _sort_keys(value: np.ndarray, differences: np.ndarray, length: int) -> np.ndarray:
    """The distances within a shortlist of this `length`, and beyond it numbers in Hamming order."""
    weighed = _weigh(value, differences)
    if length >= len(weighed):
        return weighed
    hamming = np.bitwise_count(differences).sum(1, dtype=np.int32)
    radius = np.searchsorted(np.bincount(hamming).cumsum(), length)
    return np.where(hamming <= radius, weighed, (float(weighed.max()) + 1) * (hamming + 1))


def _counts(keys: np.ndarray, relevant: np.ndarray, cutoff: int) -> np.ndarray:
    """The misses and the hits of each tie that has a hit and starts within the cut-off.

    All the misses between two such ties count as one, since their order changes no score.
    """
    ranked, (ties, hits) = np.sort(keys), np.unique(keys[relevant], return_counts=True)
    starts, ends = (np.searchsorted(ranked, ties, side) for side in ("left", "right"))
    counts = np.zeros((len(ties), 2, 2))
    counts[:, 0, 0] = starts - np.append(0, ends[:-1])
    counts[:, 1] = np.column_stack([ends - starts - hits, hits])
    return counts[starts < cutoff].reshape(-1, 2)


def _checked(
    query_values: FeaturesLike, database_codes: PackedCodes
) -> tuple[np.ndarray, Any, Any]:
    values = as_features(query_values, "query values")
    if values.dtype == np.uint8:
        raise InputError("asymmetric search takes the queries' values from project, not codes")
    check_finite(values, "query values")
    return values.astype(np.float32), *code_pair(pack_signs(values), database_codes)


def _shortlist(shortlist: int | None, k: int) -> int:
    return (
        min(_SHORTLIST * k, 2**31 - 1) if shortlist is None else as_count(shortlist, "shortlist", k)
    )


def _weigh(value: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """The distances, by a table of the 256 sums that each byte can add."""
    tables = np.pad(np.abs(value), (0, -len(value) % 8)).reshape(-1, 8) @ _BYTE_BITS
    return reduce(np.add, map(np.take, tables, differences.T))
