"""Seeded splits into training rows, queries and a database."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxhash.base.checks import LabelsLike, as_count, as_features
from jaxhash.base.draws import SplitDraw
from jaxhash.base.errors import InputError, Keyword, message
from jaxhash.data.dataset import Dataset, Split, without_queries
from jaxhash.data.groups import as_groups, first_rows, given_groups, related, related_rows
from jaxhash.data.labels import Labels, as_labels
from jaxhash.data.views import view_layouts

_QUERIES = 1000
_FEWEST_ROWS = 10


def default_queries(rows: int) -> int:
    return min(_QUERIES, max(rows // 5, 1))


def make_split(
    labels: LabelsLike | Labels | Dataset,
    seed: int = 0,
    *,
    queries: int | None = None,
    train_size: int | None = None,
    stored: Split | None = None,
    groups: ArrayLike | None = None,
    per_class: bool = False,
) -> Split:
    """Draw the split that a sweep with this seed uses: queries, a database and training rows.

    The queries are drawn from the rows that have a label, and all other rows are the database.

    Args:
        labels: class ids `(n,)` or a multi-hot matrix `(n, c)`. A `Dataset` also brings its split
            and its groups, and then its copies and its repeated ids stay on one side too.
        seed: draws the rows.
        queries: how many queries to draw. By default a fifth of the labelled rows, up to 1,000.
        train_size: how many of the database's rows to train on. By default, all.
        stored: a file's own split, which is kept unless `queries` is given.
        groups: a number or a name for each row `(n,)`, such as its patient. Queries and training
            rows are then drawn in whole groups, so their numbers are rounded up.
        per_class: whether `queries` and `train_size` are shared equally among the classes. A row
            with several labels counts for one of them, and the rarest classes draw first.

    Returns:
        A `Split` of row numbers, for `Dataset.select` or for indexing arrays.

    Raises:
        InputError: there are fewer than ten rows, too few for these sizes, a class is too small
            for its share, a row has no group, or the `stored` split parts a group.

    >>> import jaxhash
    >>> split = make_split(jaxhash.load_dataset("digits").labels, queries=300, train_size=1000)
    >>> len(split.train), len(split.query), len(split.database)
    (1000, 300, 1497)
    """
    data = labels if isinstance(labels, Dataset) else None
    parsed = as_labels(data.labels).named(data.classes) if data else as_labels(labels)
    if data is None:
        relations = named = as_groups(groups, len(parsed))
    else:
        data = data if groups is None else replace(data, groups=np.asarray(groups))
        stored = stored or data.split
        named, relations = as_groups(data.groups, len(parsed)), relations_of(data, parsed)
    if stored is not None and queries is None:
        check_groups_whole(stored := without_queries(stored), named)
    return draw_split(parsed, seed, queries, train_size, stored, relations, per_class)


def relations_of(dataset: Dataset, labels: Labels) -> np.ndarray | None:
    """`related_rows` of a data set, with its groups and its ids."""
    features = as_features(dataset.features)
    widths = [layout.width for layout in view_layouts(dataset, features).values()]
    return related_rows(features, widths, given_groups(dataset, labels))


def check_groups_whole(stored: Split, groups: np.ndarray | None) -> None:
    others = np.concatenate([stored.train, stored.database])
    if groups is not None and (count := int(related(stored.query, others, groups).sum())):
        fault = (
            "{:,} of the stored split's {:,} queries share a group with training or database rows: "
            "pass {queries:N} to draw a split that keeps groups whole, or leave out {groups}"
        )
        raise InputError(message(fault, count, len(stored.query)))


def draw_split(
    labels: Labels,
    seed: int,
    queries: int | None,
    train_size: int | None,
    stored: Split | None,
    groups: np.ndarray | None,
    per_class: bool = False,
) -> Split:
    """Do the work of `make_split`. Here and below, `groups` are as `related_rows` gives them."""
    seed = as_count(seed, "the seed", low=0)
    queries = None if queries is None else as_count(queries, "queries")
    train_size = None if train_size is None else as_count(train_size, "the training size")
    if len(labels) < _FEWEST_ROWS:
        raise InputError(f"{len(labels)} rows are too few to split: {_FEWEST_ROWS} are needed")
    if per_class not in (True, False):
        raise InputError("per_class is True or False: queries and train_size give the totals")
    if per_class and stored is not None and queries is None and train_size is None:
        raise InputError(
            message("the data has its own split: to draw one by class, give {queries}")
        )
    order = np.random.default_rng(seed).permutation(len(labels))
    if stored is None or queries is not None:
        eligible = _labelled(labels, order)
        queries = queries or default_queries(len(eligible))
        if queries >= len(eligible):
            raise InputError(
                f"{queries:,} queries leave nothing to train on: {len(eligible):,} rows have labels"
            )
        if per_class:
            query = _by_class(labels, eligible, queries, groups, "queries", spare=1)
        else:
            query = _draw_queries(eligible, queries, groups, "queries")
        rest = np.sort(order[~related(order, query, groups)])
        stored = Split(rest, query, rest)
    if train_size is None:
        return stored
    if train_size > len(stored.train):
        raise InputError(
            f"the training size is {train_size:,}, but only {len(stored.train):,} rows are left"
        )
    shuffled = order[np.isin(order, stored.train)]
    if per_class:
        return stored._replace(train=_by_class(labels, shuffled, train_size, groups, "train_size"))
    return stored._replace(train=first_rows(shuffled, train_size, groups))


def _by_class(
    labels: Labels,
    shuffled: np.ndarray,
    total: int,
    groups: np.ndarray | None,
    keyword: str,
    spare: int = 0,
) -> np.ndarray:
    """An equal share of the `total` from each class, which must have so many rows to `spare`."""
    sizes, members = labels[shuffled].sizes, labels[shuffled].matrix.tocsc()
    classes = np.argsort(sizes, kind="stable")[np.sum(sizes == 0) :]
    if total < len(classes):
        fault = "{} is {:,}, too few for {:,} classes: with {per_class:True} it is still the total"
        raise InputError(message(fault, Keyword(keyword), total, len(classes)))
    shares = (total + np.arange(len(classes))) // len(classes)
    owners = np.arange(len(labels)) if groups is None else groups
    taken = np.zeros(len(labels), bool)  # by owner
    for column, share in zip(classes, shares, strict=True):
        rows = shuffled[members.indices[members.indptr[column] : members.indptr[column + 1]]]
        free = rows[~taken[owners[rows]]]
        # With one label a row, those that came in the groups of another class count.
        wanted = share - (len(rows) - len(free)) * (labels.most == 1)
        if wanted + spare > len(free):
            fault = (
                "the class {!r} has {:,} rows left, which is too few for its share of {:,}: "
                "lower {}, or leave out {per_class:True}"
            )
            name = labels.class_names()[column]
            raise InputError(message(fault, name, len(free), share, Keyword(keyword)))
        if wanted > 0:
            taken[owners[first_rows(free, int(wanted), groups)]] = True
    return np.sort(shuffled[taken[owners[shuffled]]])


def carve_validation(
    labels: Labels,
    split: Split,
    seed: int,
    queries: int | None = None,
    groups: np.ndarray | None = None,
) -> Split:
    """A split without the test queries, whose own queries come from the training rows."""
    generator = np.random.default_rng([seed, SplitDraw.VALIDATION_QUERIES])
    eligible = _labelled(labels, generator.permutation(split.train))
    queries = queries or default_queries(len(eligible))
    if queries > len(eligible) - 2:
        raise InputError(
            f"{queries:,} validation queries leave nothing to train on: "
            f"{len(eligible):,} training rows have labels"
        )
    query = _draw_queries(eligible, queries, groups, "validation queries")
    train, database = (
        rows[~related(rows, query, groups)] for rows in (split.train, split.database)
    )
    return Split(train, query, database)


def hold_out_classes(
    labels: Labels,
    split: Split,
    seed: int,
    share: float,
    draw: SplitDraw = SplitDraw.UNSEEN_CLASSES,
    groups: np.ndarray | None = None,
) -> tuple[Split, np.ndarray]:
    """Train on some classes, and retrieve among the rest (Sablayrolles et al., 2017).

    Every query and database row has an unseen class. No training row has one, or shares a group
    with a row that has.
    Gives the split and the unseen columns, which alone decide relevance.
    """
    present = np.flatnonzero(labels.sizes)
    count = max(round(share * len(present)), 2)
    if len(present) - count < 2:
        raise InputError(
            f"{len(present)} classes cannot give {count} unseen ones and two or more to train on"
        )
    generator = np.random.default_rng([seed, draw])
    columns = np.sort(generator.choice(present, count, replace=False))
    unseen = labels.only(columns).labelled
    split = Split(
        *(rows[unseen[rows] == keep] for rows, keep in zip(split, (0, 1, 1), strict=True))
    )
    for name, rows in split._asdict().items():
        if len(rows) == 0:
            raise InputError(f"holding out {count} classes leaves no {name} row")
    train = split.train[~related(split.train, np.flatnonzero(unseen), groups)]
    if len(train) == 0:
        fault = "every group of training rows has one of the {} unseen classes: use smaller "
        raise InputError(message(fault + "{groups}, or leave out {unseen_classes}", count))
    return split._replace(train=train), columns


def _draw_queries(
    shuffled: np.ndarray, count: int, groups: np.ndarray | None, what: str
) -> np.ndarray:
    query = first_rows(shuffled, count, groups)
    if len(query) == len(shuffled):
        fault = (
            "there are too few groups of rows, by {groups}, repeated ids and copies: {:,} {} take "
            "them all, and leave nothing to train on"
        )
        raise InputError(message(fault, count, what))
    return query


def _labelled(labels: Labels, rows: np.ndarray) -> np.ndarray:
    return rows[labels.labelled[rows]]
