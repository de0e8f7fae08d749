"""Seeded splits into training rows, queries and a database."""

import numpy as np

from jaxhash.base.draws import SplitDraw
from jaxhash.base.errors import InputError
from jaxhash.data._dataset import Split
from jaxhash.data.labels import Labels

_QUERIES = 1000
_FEWEST_ROWS = 10


def default_queries(rows: int) -> int:
    return min(_QUERIES, max(rows // 5, 1))


def make_split(
    labels: Labels,
    seed: int,
    stored: Split | None = None,
    queries: int | None = None,
    train_size: int | None = None,
) -> Split:
    """The `stored` split, unless `queries` asks for so many at random.

    Random queries have labels, and all the other rows are the database. The training rows are
    `train_size` of the database, or of the stored training rows.
    """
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
