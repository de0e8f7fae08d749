"""Seeded splits into training rows, queries and a database."""

from __future__ import annotations

import numpy as np

from jaxhash.base.checks import LabelsLike, as_count
from jaxhash.base.draws import SplitDraw
from jaxhash.base.errors import InputError
from jaxhash.data.dataset import Split
from jaxhash.data.labels import Labels, as_labels

_QUERIES = 1000
_FEWEST_ROWS = 10


def default_queries(rows: int) -> int:
    return min(_QUERIES, max(rows // 5, 1))


def make_split(
    labels: LabelsLike | Labels,
    seed: int = 0,
    *,
    queries: int | None = None,
    train_size: int | None = None,
    stored: Split | None = None,
) -> Split:
    """Draw the split that a sweep with this seed uses: queries, a database and training rows.

    The queries are drawn from the rows that have a label, and all other rows are the database.

    Args:
        labels: class ids `(n,)` or a multi-hot matrix `(n, c)`.
        seed: draws the rows.
        queries: how many queries to draw. By default a fifth of the labelled rows, up to 1,000.
        train_size: how many of the database's rows to train on. By default, all.
        stored: a file's own split, which is kept unless `queries` is given.

    Returns:
        A `Split` of row numbers, for `Dataset.select` or for indexing arrays.

    Raises:
        InputError: there are fewer than ten rows, or too few for these sizes.

    >>> import jaxhash
    >>> split = make_split(jaxhash.load_dataset("digits").labels, queries=300, train_size=1000)
    >>> len(split.train), len(split.query), len(split.database)
    (1000, 300, 1497)
    """
    labels, seed = as_labels(labels), as_count(seed, "the seed", low=0)
    queries = None if queries is None else as_count(queries, "queries")
    train_size = None if train_size is None else as_count(train_size, "the training size")
    if len(labels) < _FEWEST_ROWS:
        raise InputError(f"{len(labels)} rows are too few to split: {_FEWEST_ROWS} are needed")
    order = np.random.default_rng(seed).permutation(len(labels))
    if stored is None or queries is not None:
        eligible = _labelled(labels, order)
        queries = queries or default_queries(len(eligible))
        if queries >= len(eligible):
            raise InputError(
                f"{queries:,} queries leave nothing to train on: {len(eligible):,} rows have labels"
            )
        rest = np.setdiff1d(order, eligible[:queries])
        stored = Split(rest, np.sort(eligible[:queries]), rest)
    if train_size is None:
        return stored
    if train_size > len(stored.train):
        raise InputError(
            f"the training size is {train_size:,}, but only {len(stored.train):,} rows are left"
        )
    return stored._replace(train=np.sort(order[np.isin(order, stored.train)][:train_size]))


def carve_validation(labels: Labels, split: Split, seed: int, queries: int | None = None) -> Split:
    """A split without the test queries, whose own queries come from the training rows."""
    generator = np.random.default_rng([seed, SplitDraw.VALIDATION_QUERIES])
    eligible = _labelled(labels, generator.permutation(split.train))
    queries = queries or default_queries(len(eligible))
    if queries > len(eligible) - 2:
        raise InputError(
            f"{queries:,} validation queries leave nothing to train on: "
            f"{len(eligible):,} training rows have labels"
        )
    query = np.sort(eligible[:queries])
    train, database = (rows[~np.isin(rows, query)] for rows in (split.train, split.database))
    return Split(train, query, database)


def hold_out_classes(
    labels: Labels,
    split: Split,
    seed: int,
    share: float,
    draw: SplitDraw = SplitDraw.UNSEEN_CLASSES,
) -> tuple[Split, np.ndarray]:
    """Train on some classes, and retrieve among the rest (Sablayrolles et al., 2017).

    No training row has an unseen class; every query and database row has.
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
    return split, columns


def _labelled(labels: Labels, rows: np.ndarray) -> np.ndarray:
    return rows[labels.labelled[rows]]
