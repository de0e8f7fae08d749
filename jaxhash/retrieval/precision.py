"""Per-query scores from counts by distance, averaged over all orders within each tie.

The metrics report them, and a method uses them under `jit` to choose among its own candidates.
`counts[query, distance]` holds the irrelevant and the relevant items, as floats. The functions
take NumPy arrays, for the metrics in float64, and JAX arrays, for validation under `jit`.
"""

import math
from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhash.base.label_matrix import LabelMatrix, LabelSets, shared
from jaxhash.retrieval._counting import count, items_from_values

Counts = Any  # a NumPy or JAX array


def expected_average_precision(counts: Counts, cutoff: int | None = None) -> Counts:
    """Tie-aware AP (He et al., 2018). A query with no hit scores 0."""
    xp = counts.__array_namespace__()
    items, hits = counts.sum(-1), counts[..., 1]
    items_before, hits_before = items.cumsum(-1) - items, hits.cumsum(-1) - hits
    sums = _precision_sum(items, hits, items_before, hits_before)
    if cutoff is None:
        return sums.sum(-1) / xp.maximum(hits.sum(-1), 1)

    whole, slots, drawn, chance = _at_cutoff(counts, cutoff)
    items_ahead, hits_ahead = _total(items, whole), _total(hits, whole)
    numerator = _total(sums, whole) + _precision_sum(slots, drawn, items_ahead, hits_ahead)
    return (chance * numerator / xp.maximum(hits_ahead + drawn, 1)).sum(-1)


def expected_precision_at_r(counts: Counts) -> Counts:
    """The AP of MAP@R, which ends at R, the number of relevant items, and is divided by R."""
    items, hits = counts.sum(-1), counts[..., 1]
    relevant = hits.sum(-1, keepdims=True)
    before = items.cumsum(-1) - items, hits.cumsum(-1) - hits
    sums = _precision_sum(items, hits, *before, _slots(items, relevant))
    return (sums / relevant.clip(1)).sum(-1)


def expected_recall(counts: Counts, cutoff: int) -> Counts:
    """The chance of a hit among the first `cutoff`."""
    whole, _, drawn, chance = _at_cutoff(counts, cutoff)
    return (chance * (_total(counts[..., 1], whole) + drawn > 0)).sum(-1)


def expected_ndcg(counts: Counts, cutoff: int) -> Counts:
    """From counts whose last axis is the number of shared labels. A query with none scores 0."""
    xp = counts.__array_namespace__()
    by_grade, grades = counts.sum(-2), xp.arange(counts.shape[-1], dtype=counts.dtype)
    highest = xp.where(by_grade > 0, grades[None], 0).max(-1, keepdims=True)
    gains = 2 ** xp.minimum(grades[None] - highest, 0) - 2**-highest  # scaled, so none overflows
    discounts = 1 / xp.log2(xp.arange(2, cutoff + 2, dtype=counts.dtype))
    up_to = xp.pad(discounts.cumsum(), (1, 0))

    def discounted(items: Counts, mean_gains: Counts) -> Counts:
        last = items.cumsum(-1)
        start, end = (up_to[rank.clip(0, cutoff).astype(xp.int32)] for rank in (last - items, last))
        return (mean_gains * (end - start)).sum(-1)

    items = counts.sum(-1)
    found = discounted(items, (counts * gains[:, None]).sum(-1) / items.clip(1))
    ideal = discounted(by_grade[:, ::-1], gains[:, ::-1])
    return found / xp.where(ideal > 0, ideal, 1)


def expected_hits(counts: Counts, cutoff: int) -> Counts:
    """The relevant items among the first `cutoff`."""
    items = counts.sum(-1)
    return (counts[..., 1] * _slots(items, cutoff) / items.clip(1)).sum(-1)


def _slots(items: Counts, cutoff: Any) -> Counts:
    """How many of each tie's items lie within the cut-off."""
    return (cutoff - (items.cumsum(-1) - items)).clip(0, items)


def _total(values: Counts, where: Counts) -> Counts:
    return (values * where).sum(-1, keepdims=True)


def _at_cutoff(counts: Counts, cutoff: int) -> tuple[Counts, Counts, Counts, Counts]:
    """Which ties are whole. Of the one that is split: its slots, and `_hypergeometric`."""
    items = counts.sum(-1)
    slots = _slots(items, cutoff)
    whole, split = slots == items, (slots > 0) & (slots < items)
    sizes = [_total(x, split) for x in (items, counts[..., 1], slots)]
    return whole, sizes[2], *_hypergeometric(sizes[0], sizes[1], sizes[2], cutoff)


def _precision_sum(
    items: Counts, hits: Counts, items_before: Counts, hits_before: Counts, slots: Counts = None
) -> Counts:
    """What a tie's first s `slots` add to AP's numerator: `(p/n) Σ_{j<s} (P+1 + j r) / (N+1 + j)`.

    Here `r = (p − 1)/(n − 1)`, and the sum is `s r + (P + 1 − r (N + 1)) Σ 1/(N + 1 + j)`.
    """
    xp, slots = items.__array_namespace__(), items if slots is None else slots
    rate = (hits - 1) / xp.maximum(items - 1, 1)
    harmonic = _harmonic_sum(items_before + 1, slots)
    total = slots * rate + (hits_before + 1 - rate * (items_before + 1)) * harmonic
    return hits / xp.maximum(items, 1) * total


def _harmonic_sum(first: Counts, terms: Counts) -> Counts:
    """`Σ_{j<terms} 1/(first + j)`, as a difference of digammas that does not cancel."""
    xp = first.__array_namespace__()
    shift = 16  # the asymptotic series is good to 1e-12 from here on
    places = first[..., None] + xp.arange(shift, dtype=first.dtype)[(None,) * first.ndim]
    head = terms * (1 / (places * (places + terms[..., None]))).sum(-1)
    low, high = 1 / (first + shift), 1 / (first + shift + terms)
    series = terms * low * high * (1 / 2 + (low + high) / 12)
    series += (low**6 - high**6) / 252 - (low**4 - high**4) / 120
    return head + xp.log1p(terms * low) + series


def _hypergeometric(items: Counts, hits: Counts, slots: Counts, most: int) -> tuple[Counts, Counts]:
    """The likely numbers of hits in `slots ≤ most` draws from a tie, and their chances.

    By Hoeffding's bound, less than 1e-13 of the mass is over `4 √most` from the mean.
    """
    xp = items.__array_namespace__()
    reach = math.ceil(4 * math.sqrt(most))
    mean = xp.floor(slots * hits / xp.maximum(items, 1))
    lowest = xp.maximum(xp.maximum(slots - (items - hits), 0), mean - reach)
    drawn = lowest + xp.arange(min(most, 2 * reach + 1) + 1)
    gain = xp.maximum(hits - drawn + 1, 1) * xp.maximum(slots - drawn + 1, 1)
    loss = xp.maximum(drawn, 1) * xp.maximum(items - hits - slots + drawn, 1)
    logs = xp.where(drawn <= xp.minimum(hits, slots), xp.log(gain / loss).cumsum(-1), -xp.inf)
    weights = xp.exp(logs - logs.max(-1, keepdims=True))
    return drawn, weights / weights.sum(-1, keepdims=True)


def query_scores(
    values: Float[Array, "items bits"],
    labels: LabelMatrix,
    database: tuple[Array, LabelMatrix] | None = None,
    queries: int | None = None,
) -> Float[Array, " queries"]:
    """For the first `queries` rows, the mean of AP over all and over the nearest tenth.

    Users score both ways. The `database` is values and labels; without one, it is the other rows.
    """
    counts = query_counts(values, labels, database, queries).astype(jnp.float32)
    return scores_from_counts(counts, len((database or (values,))[0]))


def query_counts(
    values: Float[Array, "items bits"],
    labels: LabelMatrix,
    database: tuple[Array, LabelMatrix] | None = None,
    queries: int | None = None,
    size: Array | int | None = None,
    groups: Int[Array, " items"] | None = None,
) -> Int[Array, "queries distances 2"]:
    """Each query's misses and hits at each distance, among the first `size` rows of a database.

    With `groups`, the database has the same items, and a query's own group is no match for it.
    With no database, a query is never its own match.
    """
    (others, theirs), asking = database or (values, labels), labels[:queries]
    mine: Any = asking
    if isinstance(asking, LabelSets) and isinstance(theirs, LabelSets):
        if asking.columns.shape[1] == theirs.columns.shape[1] == 1:
            mine, theirs = asking.columns[:, 0], theirs.columns[:, 0]
        else:  # each query is made a class, which the rows relevant to it have
            mine, theirs = jnp.eye(len(asking), dtype=bool), shared(theirs, asking)
    if database is None and groups is None:
        groups = jnp.arange(len(values))
    items = items_from_values(others, cast(Array, theirs), groups)
    own = None if groups is None else groups[:queries]
    size = len(others) if size is None else size
    return count(items_from_values(values[:queries], mine, own), items, size)[
        :, : values.shape[1] + 1
    ]


def scores_from_counts(counts: Counts, size: int) -> Counts:
    """The scores of `query_scores`, for a database of `size` rows. NumPy needs no compilation."""
    near = expected_average_precision(counts, max(size // 10, 1))
    return (expected_average_precision(counts) + near) / 2
