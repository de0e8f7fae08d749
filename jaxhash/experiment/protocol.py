"""A data set under a protocol: its splits, and the record that says what a figure means.

The record is stored with every result, so that figures of two protocols are never mixed.
"""

import json
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxhash import __version__
from jaxhash.base.archive import check_version, fingerprint
from jaxhash.base.arrays import shared_size
from jaxhash.base.draws import SplitDraw
from jaxhash.base.errors import InputError, message
from jaxhash.base.files import write_text
from jaxhash.base.pickles import migration
from jaxhash.data import Dataset, Split
from jaxhash.data.groups import as_groups, first_rows, related, related_rows
from jaxhash.data.labels import Labels
from jaxhash.data.splits import carve_validation, check_groups_whole, draw_split, hold_out_classes
from jaxhash.experiment.settings import ProtocolSettings
from jaxhash.experiment.task import LabelledData, Task
from jaxhash.methods.refinement import START_ROWS
from jaxhash.retrieval.scores import SPELLING, Scoring, describe_ties

_MOST_VALIDATION_ROWS = 100_000  # of the database; a larger one is sampled
# Counts that a figure's description gives, unless they are zero.
_REMARKS = {
    "unlabelled_rows": "rows have no label, and are not scored",
    "unmatched_queries": "queries have no match in the database, and are not scored",
    "copied_queries": "queries are exact copies of training or database rows",
}
_NOT_COMPARED = {"data", "versions", *_REMARKS}  # a file may move, a package be upgraded
# Trials run on a sample, if there are over twice as many rows. Refinement shares their programs.
_SCREENING_ROWS = START_ROWS
_ROWS_A_CLASS = 20  # that those must hold, to stand for all the rows
_MANY_QUERIES = 20  # which do not share one label by chance
_FEWEST_CLASSES = 4  # to leave two out
_WHOLE = "a split that is drawn keeps them together"
ANOTHER_FOLDER: str = message("use another {out}")

Record = dict[str, Any]  # as JSON holds it
Content = TypeVar("Content")


class Protocol:
    """Makes the tasks on which models are chosen, and those on which they are tested."""

    def __init__(self, dataset: Dataset, settings: ProtocolSettings) -> None:
        if dataset.labels is None:
            raise InputError(message("{} has no labels: name them with {labels}", settings.data))
        self.data, self.settings = LabelledData(dataset), settings
        self._named_groups = as_groups(dataset.groups, len(self.data.labels))
        self._stored = dataset.split if settings.queries is None else None
        if self._stored is not None:
            check_groups_whole(self._stored, self._named_groups)
            _check_not_hidden(self.data.labels[self._stored.query])
        self.groups = self.data.groups

    @property
    def notes(self) -> list[str]:
        """What the reader found, and which rows stay together though the user did not say so."""
        notes, groups = list(self.data.dataset.notes), self.groups
        if groups is not None and not np.array_equal(groups, self._named_groups):  # type: ignore[arg-type]
            count = np.sum(np.bincount(groups)[groups] > 1)
            notes.append(
                f"{count:,} rows have a copy, an id or a group in common with another: " + _WHOLE
            )
        return notes

    def _copied_queries(self) -> int:
        """Those of a stored split that are training or database rows too, in some view."""
        if self._stored is None or self.groups is None:
            return 0
        train, query, database = self._stored
        copies = related_rows(self.data.features, [x.width for x in self.data.views.values()])
        return int(related(query, np.concatenate([train, database]), copies).sum())

    def test(self, seed: int) -> Task:
        """The split that this seed draws."""
        settings, relevance = self.settings, self.data.labels
        sizes = (settings.queries, settings.train_size)
        named = relevance.named(self.data.dataset.classes)
        split = draw_split(named, seed, *sizes, self._stored, self.groups, settings.per_class)
        if share := settings.unseen_classes:
            split, columns = hold_out_classes(relevance, split, seed, share, groups=self.groups)
            relevance = relevance.only(columns)
        learned = settings.database_codes == "learned"
        if learned and not np.array_equal(split.train, split.database):
            raise InputError("learned database codes need the database to be the training set")
        items = int(relevance.labelled[split.database].sum())
        scoring = Scoring.of(settings.cutoff, settings.ties, settings.precision_at, items)
        return Task(self.data, relevance, split, seed, scoring, learned)

    def validation(self, test: Task, others: tuple[Task, ...] = ()) -> Task:
        """A task within `test`'s training rows and database, with no test query of any task."""
        split, queries = test.drawn, np.concatenate([task.drawn.query for task in (test, *others)])
        database = split.train if self.settings.unseen_classes else split.database
        groups = self.groups if self._stored is None else None  # a stored split may part them all
        train, database = (
            rows[~related(rows, queries, groups)] for rows in (split.train, database)
        )
        if len(train) < 4:
            raise InputError("too few training rows are left for validation, beside the queries")
        size, outer = self.settings.validation_queries, Split(train, queries, database)
        inner = carve_validation(self.data.labels, outer, test.seed, size, self.groups)
        return self._inner_task(test, inner, self.data.labels, len(database))

    def unseen_validation(self, test: Task) -> Task | None:
        """If the test is on unseen classes, a task that leaves out some training classes too."""
        rows, share = test.split.train, self.settings.unseen_classes
        present = np.flatnonzero(self.data.labels[rows].sizes)
        if not share or len(present) < _FEWEST_CLASSES:
            return None
        share, labels = min(share, 0.5), self.data.labels.only(present)
        draw, whole = SplitDraw.VALIDATION_CLASSES, Split(rows, rows, rows)
        split, columns = hold_out_classes(labels, whole, test.seed, share, draw, self.groups)
        left_out, size = split._replace(train=split.query), self.settings.validation_queries
        inner = carve_validation(labels, left_out, test.seed, size, self.groups)
        inner = inner._replace(train=split.train)
        return self._inner_task(test, inner, labels.only(columns), len(split.database))

    def _inner_task(self, test: Task, inner: Split, relevance: Labels, size: int) -> Task:
        scoring = test.scoring
        if len(inner.database) > _MOST_VALIDATION_ROWS and not test.learned:
            generator = np.random.default_rng([test.seed, SplitDraw.VALIDATION_DATABASE])
            drawn = _MOST_VALIDATION_ROWS if self.groups is None else len(inner.database)
            rows = generator.choice(inner.database, drawn, replace=False)
            rows = first_rows(rows, _MOST_VALIDATION_ROWS, self.groups)
            inner = inner._replace(database=rows)
            scoring = scoring.scaled(len(rows) / size)
        size = shared_size(len(inner.train), len(test.split.train))
        return Task(
            self.data, relevance, inner, test.seed, scoring, test.learned, "validation", size
        )

    def screening(self, validation: Task) -> Task:
        """The same queries, with a sample of many training rows and as much of the database."""
        train, query, database = validation.drawn
        classes = np.count_nonzero(self.data.labels[train].sizes)
        size = int(_SCREENING_ROWS / self.data.labels.labelled[train].mean())
        is_worthwhile = len(train) > 2 * size and _ROWS_A_CLASS * classes <= _SCREENING_ROWS
        if validation.learned or not is_worthwhile:
            return validation
        generator = np.random.default_rng([validation.seed, SplitDraw.SCREENING])
        # Drawn apart, so that few of these items are memorised, as few are among many rows.
        train, items = (np.sort(generator.permutation(rows)[:size]) for rows in (train, database))
        scoring = validation.scoring.scaled(len(items) / len(database))
        given = self.data, validation.relevance, Split(train, query, items), validation.seed
        return Task(*given, scoring, learned=False, role="validation")

    def record(self, test: Task) -> Record:
        """What must be the same for two figures to be compared."""
        settings, split = self.settings, test.drawn
        counts = int(np.sum(~self.data.labels.labelled)), test.unmatched, self._copied_queries()
        drawn = "per-class" if settings.per_class else "random"
        return {
            "data": Path(settings.data).name,
            "data_fingerprint": self.data.fingerprint,
            "split": drawn if self._stored is None else "stored",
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
            **{name: count for name, count in zip(_REMARKS, counts, strict=True) if count},
            **({} if self._named_groups is None else {"groups": _summary(self._named_groups)}),
            **({} if None in self.data.views else {"views": list(self.data.views)}),
            "versions": {"jaxhash": __version__} | {x: version(x) for x in ("jax", "optuna")},
        }


def _check_not_hidden(queries: Labels) -> None:
    """A published test set may hide its labels behind one placeholder, such as 0."""
    if len(queries) >= _MANY_QUERIES and np.isin(queries.sizes, (0, len(queries))).all():
        fault = "the stored split's queries all have the same label or none, as if their labels "
        raise InputError(
            message(fault + "were hidden: remove those rows, and draw others with {queries}")
        )


def _summary(groups: np.ndarray) -> Record:
    return {"count": len(np.unique(groups)), "fingerprint": fingerprint(groups.astype("<i8"))}


class JsonFormat(NamedTuple):
    """A kind of JSON file that holds results, and says which version of its format it has."""

    kind: str
    version: int
    if_damaged: str  # what the user should do
    allows_nan: bool = False

    def read(self, path: Path, take: Callable[[Record], Content]) -> Content | None:
        """What `take` finds in the file, or None with no file. A later version is refused."""
        if not path.exists():
            return None
        try:
            stored = dict(json.loads(path.read_bytes()))
            check_version(found := stored.pop("format_version", None), self.version, path)
            return take(stored if found == self.version else migration(self.kind)(stored))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            fault = message("{} is damaged ({!r}): {}", path, error, self.if_damaged)
            raise InputError(fault) from None

    def write(self, path: Path, content: Mapping[str, Any]) -> None:
        stored = {"format_version": self.version, **content}
        write_text(path, json.dumps(stored, indent=1, allow_nan=self.allows_nan) + "\n")


def check_same(
    stored: Mapping[str, Any], wanted: Mapping[str, Any], what: str, way_out: str = ANOTHER_FOLDER
) -> None:
    """Refuse to add to results that were made under another protocol."""
    differences = [
        f"{key.replace('_', ' ')} (was {stored.get(key)!r}, now {value!r})"
        for key, value in {"groups": None, **wanted}.items()
        if key not in _NOT_COMPARED and stored.get(key) != value
    ]
    if differences:
        raise InputError(f"{what} differs in {', '.join(differences)}: " + way_out)


def metric_name(score: str, record: Mapping[str, Any]) -> str:
    """That of a user's function is its own."""
    scoring = Scoring(record["cutoff"], "expected", record["precision_at"])
    return scoring.measure(score).title if SPELLING.fullmatch(score) else score


def describe(record: Mapping[str, Any]) -> str:
    """The protocol in a sentence, to stand beside any figure."""
    share = record["unseen_classes"]
    classes = (
        f"retrieval among unseen classes ({share:.0%})" if share else "all classes seen in training"
    )
    groups = f", {record['groups']['count']:,} groups" if "groups" in record else ""
    views = f" ({', '.join(record['views'])})" if "views" in record else ""
    return (
        f"{record['data']}{views}: {record['queries']:,} test queries "
        f"({record['split']} split{groups}), "
        f"{record['train_size']:,} training rows, a database of {record['database_size']:,} "
        f"with {record['database_codes']} codes; {classes}; {describe_ties(record['ties'])}"
    ) + "".join(f"; {record[name]:,} {said}" for name, said in _REMARKS.items() if name in record)
