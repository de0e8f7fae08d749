"""The device side of the metrics: for each query, count the items at each distance.

On a CPU nothing is sorted, and one query's distances are held at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, UInt32

from jaxhash.base.arrays import each
from jaxhash.base.compiling import jit
from jaxhash.retrieval.bits import hamming, pack, words

_STRETCH = 128  # items that `walk` prepares and sums at once, around its serial part


class Items(NamedTuple):
    """Codes and labels with the items on the last axis.

    The labels are one row of class ids (int32), or packed multi-hot rows (uint32). With `groups`,
    a match from the query's own group is left out of its ranking.
    """

    codes: UInt32[Array, " words *items"]
    labels: Array
    groups: Int32[Array, " 1 *items"] | None = None


def as_items(codes: Array, labels: Array, groups: Array | None = None) -> Items:
    """Items from packed codes, and int32 ids or a label matrix."""
    labels = labels[None] if labels.ndim == 1 else words(pack(labels)).T
    return Items(words(codes).T, labels, None if groups is None else groups[None])


def items_from_values(values: Array, labels: Array, groups: Array | None = None) -> Items:
    """Items from real-valued codes and int32 ids or a 0/1 or ±1 label matrix."""
    return as_items(pack(values >= 0), labels, groups)


def in_common(query: Array, database: Array) -> Int32[Array, "..."]:
    """How many labels two items share, from their packed multi-hot rows."""
    counts = [lax.population_count(query[word] & database[word]) for word in range(len(query))]
    return sum(counts[1:], counts[0]).astype(jnp.int32)


def relevant(query: Array, database: Array) -> Bool[Array, "..."]:
    """Whether two items share a label. This is quicker than to count them."""
    if query.dtype == jnp.int32:
        return query[0] == database[0]
    shared = query[0] & database[0]
    for word in range(1, len(query)):
        shared |= query[word] & database[word]
    return shared != 0


def _judged(query: Items, database: Items, is_present: Array) -> tuple[Array, Array]:
    """Whether each item is in the query's ranking, and whether it is a hit there."""
    hit = relevant(query.labels, database.labels)
    if query.groups is not None and database.groups is not None:
        is_present &= ~hit | (query.groups[0] != database.groups[0])
    return jnp.broadcast_to(is_present, hit.shape), hit & is_present


@partial(jit, static_argnames="grades")
def count(
    queries: Items, database: Items, size: Array | int, grades: int = 2
) -> Int32[Array, "queries distances grades"]:
    """The irrelevant and relevant items at each distance, among the first `size` items.

    With more `grades`, they are counted by the number of labels that they share with the query.
    """
    bins = grades * (32 * len(database.codes) + 1)
    is_present = jnp.arange(database.codes.shape[1]) < size

    def one(query: Items) -> Array:
        is_ranked, hit = _judged(query, database, is_present)
        grade = hit if grades == 2 else in_common(query.labels, database.labels)
        slots = grades * hamming(query.codes, database.codes) + grade
        slots = jnp.where(is_ranked, slots, bins).astype(jnp.uint32)
        counts = jnp.zeros(bins + 1, jnp.int32).at[slots].add(1, mode="promise_in_bounds")
        return counts[:bins].reshape(-1, grades)

    return _each_query(one, queries, database)


def _each_query(function: Callable[..., Any], queries: Items, database: Items, *more: Array) -> Any:
    rows, items = jax.tree.map(jnp.transpose, queries), database.codes.shape[1]
    return each(lambda arguments: function(*arguments), (rows, *more), items)


@jit
def walk(
    queries: Items,
    database: Items,
    size: Array | int,
    before: Int32[Array, "queries distances 2"],
    cutoff: Int32[Array, " queries"],
) -> tuple[Array, Array]:
    """The hits within the cut-off, and the sum of their precisions, with ties in index order.

    `before` holds the items and the hits that rank ahead of the first item at each distance.
    """
    arguments = queries, database, size, before, cutoff
    return lax.platform_dependent(*arguments, cpu=_walk_in_order, default=_walk_sorted)


def _walk_sorted(
    queries: Items, database: Items, size: Array, before: Array, cutoff: Array
) -> tuple[Array, Array]:
    """A stable sort, with no loop over the items."""
    places = jnp.arange(database.codes.shape[1], dtype=jnp.int32)

    def one(query: Items, before: Array, cutoff: Array) -> tuple[Array, Array]:
        is_ranked, hit = _judged(query, database, places < size)
        distances = jnp.where(is_ranked, hamming(query.codes, database.codes), len(before))
        distances, hit = lax.sort_key_val(distances, hit)
        first = lax.cummax(jnp.where(distances != jnp.roll(distances, 1), places, 0))  # of its tie
        hits = hit.cumsum(dtype=jnp.int32)
        rank = before[distances, 0] + places - first + 1
        found = before[distances, 1] + hits - (hits - hit)[first]
        hit &= rank <= cutoff
        return hit.sum(dtype=jnp.int32), jnp.where(hit, found / rank, 0).sum(dtype=jnp.float32)

    return _each_query(one, queries, database, before, cutoff)


def _walk_in_order(
    queries: Items, database: Items, size: Array, before: Array, cutoff: Array
) -> tuple[Array, Array]:
    """Update `before` item by item. On a CPU this is much faster than a sort, with equal ranks."""
    width, distances, _ = before.shape
    first = jnp.arange(width, dtype=jnp.uint32) * distances
    length = min(_STRETCH, database.codes.shape[1])

    def stretches(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % length)))
        return padded.reshape(len(rows), -1, length, 1).swapaxes(0, 1)

    def visit(seen: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        slots, steps = item
        seen = seen.at[slots].add(steps, mode="promise_in_bounds", unique_indices=True)
        return seen, seen.at[slots].get(mode="promise_in_bounds")

    def stretch(carry: tuple[Array, ...], items: Items) -> tuple[tuple[Array, ...], None]:
        start, seen, hits, total, lost = carry
        slots = first + hamming(queries.codes, items.codes).astype(jnp.uint32)
        is_ranked, hit = _judged(queries, items, start + jnp.arange(length)[:, None] < size)
        steps = jnp.stack([is_ranked, hit], axis=-1).astype(jnp.int32)
        seen, places = lax.scan(visit, seen, (slots, steps))
        rank, found = places[..., 0], places[..., 1]
        hit &= rank <= cutoff
        term = jnp.where(hit, found / rank, 0).sum(0, dtype=jnp.float32) - lost  # Kahan's summation
        hits += hit.sum(0, dtype=jnp.int32)
        return (start + length, seen, hits, total + term, (total + term - total) - term), None

    zeros = jnp.zeros(width, jnp.float32)
    carry: Any = (jnp.int32(0), before.reshape(-1, 2), zeros.astype(jnp.int32), zeros, zeros)
    return lax.scan(stretch, carry, jax.tree.map(stretches, database))[0][2:4]
