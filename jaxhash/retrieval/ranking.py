"""Every query's ranking of a database, held as counts by distance, and its per-query scores."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from scipy import sparse

from jaxhash.base.arrays import padded_size
from jaxhash.base.checks import as_count, is_traced
from jaxhash.base.compiling import jit, usual_settings
from jaxhash.base.devices import beside, start_jax
from jaxhash.base.errors import InputError, Message
from jaxhash.base.memory import check_fits, explaining_exhaustion
from jaxhash.base.sharding import AXIS, BY_ROW, SHARED, Layout, summed_over_shards
from jaxhash.base.text import some
from jaxhash.data.labels import Labels
from jaxhash.retrieval._counting import as_items, count, walk
from jaxhash.retrieval.bits import map_chunks
from jaxhash.retrieval.inputs import (
    as_codes,
    check_ties,
    code_pair,
    group_pair,
    label_pair,
    relevant_rows,
    with_same_columns,
)
from jaxhash.retrieval.precision import (
    expected_average_precision,
    expected_hits,
    expected_ndcg,
    expected_precision_at_r,
    expected_recall,
)

_QUERIES_AT_ONCE = 128
_SCORED_AT_ONCE = 1024
_AT_R = 0  # the cut-off that stands for each query's number of relevant items


class Ranking:
    """One pass over the database serves every tie-aware score. They are float64 unless traced.

    `groups` has the queries' and the items'. A match from a query's own group is left out. With no
    database, each row searches all the others.
    """

    @explaining_exhaustion("scoring", "use a smaller database")
    def __init__(
        self,
        query_codes: Any,
        database_codes: Any,
        query_labels: Any,
        database_labels: Any,
        mesh: Mesh | None = None,
        unlabelled: object = None,
        groups: tuple[Any, Any] | None = None,
    ) -> None:
        if database_codes is None:
            own, others = groups or (None, None)
            if database_labels is not None or others is not None:
                raise InputError(
                    "with no database codes, its labels and its groups must be None too"
                )
            own = np.arange(len(as_codes(query_codes, "query codes"))) if own is None else own
            database_codes, database_labels, groups = query_codes, query_labels, (own, own)
        queries, database = code_pair(query_codes, database_codes)
        labels = label_pair(query_labels, database_labels, len(queries), len(database), unlabelled)
        groups = groups and group_pair(*groups, len(queries), len(database))
        start_jax("scoring")
        self._traced, self._labels = is_traced(queries, database, labels, groups), labels[0]
        self._sets = labels if sparse.issparse(labels[0]) else None
        if self._sets is not None:  # a query's label is then its number: see `_for_chunk`
            labels = np.arange(len(queries)), np.zeros((len(database), 0), bool)
        ours, theirs = ((x.astype(np.int32),) for x in groups) if groups else ((), ())
        self._queries = queries, labels[0], *ours
        self._place: Callable[[Any], Any] = jnp.asarray
        self._mesh, self.size = None, len(database)
        self._shards: Any = (database, labels[1], *theirs), np.array([self.size], np.int32)
        self._distances = 8 * queries.shape[1] + 1
        if not self._traced:
            needed = 32 * len(queries) * self._distances
            check_fits(needed, f"scoring {len(queries):,} queries", "use fewer at a time")
            layout = Layout(len(database), mesh)
            self._mesh, self.size, self._place = layout.mesh, layout.rows, layout.place
            self._shards = jax.tree.map(layout.place, self._shards[0]), layout.extents()[1]

    @cached_property
    def counts(self) -> Any:
        """The irrelevant and the relevant items, by query and distance."""
        return self._counts(2)

    def _counts(self, grades: int) -> Any:
        counts = self._over_queries(partial(_count, mesh=self._mesh, grades=grades), grades)
        return counts[:, : self._distances].astype(float)

    @usual_settings
    def average_precision(self, k: Any, ties: str) -> Any:
        """Each query's AP over the first k, over all for None, or as in MAP@R for "R"."""
        check_ties(ties)
        if isinstance(k, str) and k == "R":
            if ties == "index":
                return self._walk(_AT_R)[1] / self.counts[..., 1].sum(1).clip(1)
            return self._in_parts(expected_precision_at_r)
        cutoff = self._cutoff(k)
        if ties == "index":
            hits, total = self._walk(cutoff)
            return total / hits.clip(1)
        within = cutoff if cutoff < self.size else None
        return self._in_parts(partial(expected_average_precision, cutoff=within))

    @usual_settings
    def recall(self, k: int, ties: str) -> Any:
        """Whether each query has a hit among the first k."""
        check_ties(ties)
        cutoff = self._cutoff(as_count(k, "k"))
        if ties == "index":
            return self._walk(cutoff)[0].clip(max=1)
        return self._in_parts(partial(expected_recall, cutoff=cutoff))

    @usual_settings
    def ndcg(self, k: Any) -> Any:
        """Each query's NDCG. Only if it has several labels do the items need counting again."""
        labels, cutoff, most = self._labels, self._cutoff(k), 1
        if labels.ndim == 2:
            most = labels.shape[1] if is_traced(labels) else int(labels.sum(1).max())
        if most > 1 and not self._traced:
            needed = 16 * (most + 1) * len(self._queries[0]) * self._distances
            check_fits(needed, "NDCG", "use fewer queries at a time")
        return expected_ndcg(self._counts(most + 1) if most > 1 else self.counts, cutoff)

    def _cutoff(self, k: Any) -> int:
        return self.size if k is None else min(as_count(k, "k"), self.size)

    def _in_parts(self, score: Callable[[Any], Any]) -> Any:
        if self._traced:
            return score(self.counts)
        starts = range(_SCORED_AT_ONCE, len(self.counts), _SCORED_AT_ONCE)
        return np.concatenate([score(part) for part in np.split(self.counts, starts)])

    @usual_settings
    def precision(self, k: int, ties: str) -> Any:
        """Each query's share of hits among the first k, or among all if there are fewer."""
        check_ties(ties)
        cutoff = self._cutoff(as_count(k, "k"))
        hits = self._walk(cutoff)[0] if ties == "index" else expected_hits(self.counts, cutoff)
        has_groups = len(self._queries) > 2
        return hits / (self.counts.sum((1, 2)).clip(1, cutoff) if has_groups else cutoff)

    @usual_settings
    def by_radius(self) -> tuple[Any, Any]:
        """Each query's precision and recall within each radius."""
        hits, items = self.counts[..., 1].cumsum(1), self.counts.sum(2).cumsum(1)
        return hits / items.clip(1), hits / hits[:, -1:].clip(1)

    def within_radius(self, radius: Any) -> Any:
        """Each query's precision within one radius."""
        return self.by_radius()[0][:, min(as_count(radius, "radius", low=0), self._distances - 1)]

    def _walk(self, cutoff: int) -> tuple[Any, Any]:
        program = partial(_walk, cutoff=cutoff, mesh=self._mesh)
        hits, total = self._over_queries(program)
        return hits.astype(float), total.astype(float)

    @explaining_exhaustion("scoring", "use a smaller database")
    def _over_queries(self, program: Callable[[Any, Any], Any], grades: int = 2) -> Any:
        def chunk(queries: Any) -> Any:
            return program(*self._for_chunk(grades, *queries))

        if self._traced:
            return chunk(self._queries)
        width = grades * self._distances if self._sets is None else self.size
        with beside(self._shards[0][0]):
            return map_chunks(chunk, self._queries, _QUERIES_AT_ONCE, width, self._mesh)

    def _for_chunk(self, grades: int, codes: Any, labels: Any, *groups: Any) -> tuple[Any, Any]:
        """Among many classes, each query is made a class, which the rows relevant to it have.

        That would lose how many they share. So for more `grades`, the queries' own classes stay.
        """
        if self._sets is None:
            return (codes, labels, *groups), self._shards
        (database, _, *theirs), sizes = self._shards
        asking, held = self._sets[0][labels], self._sets[1]
        if grades == 2:
            own, relevant = np.eye(len(labels), dtype=bool), relevant_rows(asking, held)
        else:
            used = np.unique(asking.indices)
            spare = (0, 0), (0, padded_size(len(used)) - len(used))
            own, relevant = (np.pad(x[:, used].toarray(), spare) for x in (asking, held))
        return (codes, own, *groups), ((database, self._place(relevant), *theirs), sizes)


def scored_rows(
    queries: Labels, database: Labels, what: str, way_out: str, own: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Which queries have a match other than their `own` row, and which items have a label.

    A score is of these alone.
    """
    for name, labels in ((what, queries), ("database row", database)):
        if not labels.labelled.any():
            raise InputError(Message(f"no {name} has a label: ", way_out))
    asking, held = with_same_columns(queries, database)
    matches = asking.matrix @ held.sizes
    if own is not None:
        matches -= asking.matrix.multiply(held.matrix[own]).sum(1)
    if not matches.any():
        names = some(list(compress(queries.class_names(), queries.sizes)))
        fault = (
            f"no {what} has a match in the database, where no other row has the labels {names}: "
        )
        raise InputError(Message(fault, way_out))
    return matches > 0, database.labelled


def hits_among(rows: np.ndarray, query_labels: Labels, database_labels: Labels) -> np.ndarray:
    """For each query, whether each of its `rows` of the database shares a label with it."""
    asking, held = (side.matrix for side in with_same_columns(query_labels, database_labels))
    shared = asking[np.repeat(np.arange(len(rows)), rows.shape[1])].multiply(held[rows.ravel()])
    return (shared.sum(1) > 0).reshape(rows.shape)


@partial(jit, static_argnames=("mesh", "grades"))
def _count(queries: Any, shards: Any, mesh: Mesh | None, grades: int) -> Array:
    def shard(queries: Any, mine: Any) -> Array:
        return count(as_items(*queries), as_items(*mine[0]), mine[1][0], grades)

    return summed_over_shards(shard, mesh, (SHARED, BY_ROW))(queries, shards)


@partial(jit, static_argnames="mesh")
def _walk(queries: Any, shards: Any, cutoff: int, mesh: Mesh | None) -> tuple[Array, Array]:
    def shard(queries: Any, mine: Any, cutoff: Array) -> tuple[Array, Array]:
        items = as_items(*queries), as_items(*mine[0]), mine[1][0]
        counts = count(*items)
        counts = counts.at[..., 0].add(counts[..., 1])  # items and hits
        everywhere = counts[None] if mesh is None else lax.all_gather(counts, AXIS)
        earlier = (everywhere.cumsum(0) - everywhere)[0 if mesh is None else lax.axis_index(AXIS)]
        nearer = everywhere.sum(0).cumsum(1) - everywhere.sum(0)
        cutoffs = jnp.where(cutoff == _AT_R, everywhere[..., 1].sum((0, 2)), cutoff)
        return walk(*items, (nearer + earlier).astype(jnp.int32), cutoffs)

    return summed_over_shards(shard, mesh, (SHARED, BY_ROW, SHARED))(queries, shards, cutoff)
