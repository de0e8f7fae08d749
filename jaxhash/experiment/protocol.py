"""A data set under a protocol: its splits, and the record that says what a figure means."""

from collections.abc import Mapping
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jaxhash import __version__
from jaxhash.base.checks import as_features, check_finite, check_same_rows
from jaxhash.base.draws import SplitDraw
from jaxhash.base.errors import InputError
from jaxhash.base.fingerprint import fingerprint
from jaxhash.data import Dataset, Split
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import carve_validation, hold_out_classes, make_split
from jaxhash.experiment.settings import ProtocolSettings
from jaxhash.experiment.task import Task
from jaxhash.retrieval.scores import Scoring, precision_depth

_MOST_VALIDATION_ROWS = 100_000  # of the database; a larger one is sampled
_NOT_COMPARED = ("data", "versions")  # a file may move, and a package be upgraded


class Protocol:
    """Makes the tasks on which models are chosen, and those on which they are tested."""

    def __init__(self, dataset: Dataset, settings: ProtocolSettings) -> None:
        if dataset.labels is None:
            raise InputError(f"{settings.data} has no labels: name them with --labels")
        self.dataset, self.settings = dataset, settings
        self.features, self.labels = as_features(dataset.features), as_labels(dataset.labels)
        check_same_rows(len(self.features), "features", len(self.labels), "labels")
        check_finite(self.features)
        if self.labels.ids is not None and self.labels.classes < 2:
            raise InputError("the labels hold a single class: at least two classes are needed")

    def test(self, seed: int) -> Task:
        """The split that this seed draws."""
        settings, relevance = self.settings, self.labels
        split = make_split(
            relevance, seed, self.dataset.split, settings.queries, settings.train_size
        )
        if settings.unseen_classes:
            split, columns = hold_out_classes(relevance, split, seed, settings.unseen_classes)
            relevance = relevance.only(columns)
        learned = settings.database_codes == "learned"
        if learned and not np.array_equal(split.train, split.database):
            raise InputError("learned database codes need the database to be the training set")
        depth = precision_depth(settings.precision_at, len(split.database))
        scoring = Scoring(settings.cutoff, settings.ties, depth)
        return Task(self.features, self.labels, relevance, split, seed, scoring, learned)

    def validation(self, test: Task, others: tuple[Task, ...] = ()) -> Task:
        """A task within `test`'s training rows and database, with no test query of any task."""
        split, queries = test.split, np.concatenate([task.split.query for task in (test, *others)])
        database = split.train if self.settings.unseen_classes else split.database
        train, database = (rows[~np.isin(rows, queries)] for rows in (split.train, database))
        if len(train) < 4:
            raise InputError("too few training rows are left for validation, beside the queries")
        size = self.settings.validation_queries
        inner = carve_validation(self.labels, Split(train, queries, database), test.seed, size)
        scoring = test.scoring
        if len(inner.database) > _MOST_VALIDATION_ROWS and not test.learned:
            generator = np.random.default_rng([test.seed, SplitDraw.VALIDATION_DATABASE])
            rows = np.sort(generator.choice(inner.database, _MOST_VALIDATION_ROWS, replace=False))
            inner, scoring = (
                inner._replace(database=rows),
                scoring.scaled(len(rows) / len(database)),
            )
        return Task(
            self.features, self.labels, self.labels, inner, test.seed, scoring, test.learned
        )

    def record(self, test: Task) -> dict[str, Any]:
        """What must be the same for two figures to be compared."""
        settings, split = self.settings, test.split
        stored = self.dataset.split is not None and settings.queries is None
        return {
            "data": Path(settings.data).name,
            "data_fingerprint": self._fingerprint,
            "split": "stored" if stored else "random",
            "split_fingerprint": fingerprint(*(rows.astype("<i8") for rows in split)),
            "train_size": len(split.train),
            "queries": len(split.query),
            "database_size": len(split.database),
            "seed": settings.seed,
            "cutoff": settings.cutoff,
            "ties": settings.ties,
            "precision_at": test.scoring.depth,
            "database_codes": settings.database_codes,
            "unseen_classes": settings.unseen_classes,
            "versions": {"jaxhash": __version__} | {x: version(x) for x in ("jax", "optuna")},
        }

    @cached_property
    def class_names(self) -> list[str]:
        """A name for each column of the labels."""
        names = self.dataset.classes
        ids = np.arange(self.labels.classes) if self.labels.ids is None else self.labels.ids
        named = names and ids.dtype.kind in "iu" and ids[0] >= 0 and ids[-1] < len(names)
        return [str(names[value] if names and named else value) for value in ids]

    @cached_property
    def _fingerprint(self) -> str:
        """It depends on the values, and not on the file's format or the classes' names."""
        step = max((1 << 22) // self.features.shape[1], 1)
        blocks = (self.features[at : at + step] for at in range(0, len(self.features), step))
        digests = "".join(fingerprint(block.astype("<f4")) for block in blocks).encode()
        labels = self.labels.dense() if self.labels.ids is None else self.labels.matrix.indices
        labels = labels.astype("<i8") if labels.ndim == 1 else labels
        return fingerprint(np.frombuffer(digests, np.uint8), labels)


def check_same(
    stored: Mapping[str, Any], wanted: Mapping[str, Any], what: str, way_out: str
) -> None:
    """Refuse to add to results that were made under another protocol."""
    differences = [
        f"{key.replace('_', ' ')} (was {stored.get(key)!r}, now {value!r})"
        for key, value in wanted.items()
        if key not in _NOT_COMPARED and stored.get(key) != value
    ]
    if differences:
        raise InputError(f"{what} differs in {', '.join(differences)}: {way_out}")


def describe(record: Mapping[str, Any]) -> str:
    """The protocol in a sentence, to stand beside any figure."""
    share = record["unseen_classes"]
    classes = (
        f"retrieval among unseen classes ({share:.0%})" if share else "all classes seen in training"
    )
    return (
        f"{record['data']}: {record['queries']:,} test queries ({record['split']} split), "
        f"{record['train_size']:,} training rows, a database of {record['database_size']:,} "
        f"with {record['database_codes']} codes; {classes}; ties: {record['ties']}"
    )
