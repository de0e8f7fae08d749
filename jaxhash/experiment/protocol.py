"""A data set under a protocol: its splits, and the record that says what a figure means.

The record is stored with every result, so that figures of two protocols are never mixed.
"""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxhash import __version__
from jaxhash.base.archive import check_version, fingerprint
from jaxhash.base.draws import SplitDraw
from jaxhash.base.errors import Caution, InputError, LabelWarning, message
from jaxhash.base.files import write_text
from jaxhash.base.progress import Report
from jaxhash.data import Dataset, Split
from jaxhash.data.groups import as_groups, count_repeats, first_rows, related
from jaxhash.data.labels import Labels
from jaxhash.data.splits import carve_validation, draw_split, hold_out_classes, parted_groups
from jaxhash.experiment.settings import ProtocolSettings
from jaxhash.experiment.task import LabelledData, Task
from jaxhash.retrieval.metrics import Scoring, map_name, precision_depth

_MOST_VALIDATION_ROWS = 100_000  # of the database; a larger one is sampled
_NOT_COMPARED = {"data", "versions", "unlabelled_rows"}  # a file may move, a package be upgraded
SCALING = "standardising"  # the record's key, where the columns differ in scale
KERNEL = "default_kernel"  # the record's key, unless it began before anchors moved
_LATER_DEFAULTS = {  # each one's option, what it does, and what gains from it
    SCALING: ("standardize", "standardised columns", "These columns"),
    KERNEL: ("move_anchors", "moved anchors", "Kernel methods"),
}
_FEWEST_CLASSES = 4  # to leave two out
_MOST_CHECKED = 10_000  # queries, for copies among the other rows
_HARMLESS_REPEATS, _HARMLESS_SHARE = 5, 0.02  # of the queries; real data often has a few
ANOTHER_FOLDER: str = message("use another {out}")

Record = dict[str, Any]  # as JSON holds it
Content = TypeVar("Content")


class Protocol:
    """Makes the tasks on which models are chosen, and those on which they are tested."""

    def __init__(self, dataset: Dataset, settings: ProtocolSettings) -> None:
        if dataset.labels is None:
            raise InputError(message("{} has no labels: name them with {labels}", settings.data))
        self.data, self.settings = LabelledData(dataset), settings
        self.groups = as_groups(dataset.groups, len(self.data.labels))
        self._stored = dataset.split if settings.queries is None else None

    def notes(self, test: Task, validation: Task | None = None) -> list[str]:
        """What the reader found, and a warning if the queries are not new to the model."""
        faults = [*self._repeats(test, "test")]
        if self._stored is not None:  # a drawn split has the same repeats in both tasks
            faults += self._repeats(validation, "validation") if validation else ()
            faults += filter(None, [parted_groups(self._stored, self.groups)])
        return [*self.data.dataset.notes, *(Caution("warning: ", fault) for fault in faults)]

    def _repeats(self, task: Task, kind: str) -> Iterator[str]:
        train, query, database = task.split
        checked = query[:: -(-len(query) // _MOST_CHECKED)]
        for view, features in self.data.apart(self.data.features).items():
            count = count_repeats(features, checked, np.concatenate([train, database]))
            if count > max(_HARMLESS_REPEATS, _HARMLESS_SHARE * len(checked)):
                where = "" if view is None else f" in the view {view!r}"
                yield (
                    f"{count:,} of {len(checked):,} {kind} queries are exact copies of training "
                    f"or database rows{where}, so scores may be too high: remove the repeated "
                    + message("rows, or give related rows the same value in {groups}")
                )

    def follow(self, stored: Sequence[Mapping[str, Any]], say: Report) -> list[str]:
        """Fit as the stored results were fitted. Gives the keys that the record then loses."""
        lost = [key for key in self._defaults() if any(key not in record for record in stored)]
        options = getattr(self.settings, "options", {})
        is_searched = "move_anchors" in getattr(self.settings, "space", ())
        if KERNEL in lost and (options.get("move_anchors") or is_searched):
            raise InputError(
                "the stored results are from a release that never moved anchors, and cannot be "
                "mixed with moved ones: " + ANOTHER_FOLDER
            )
        self.data.may_standardize &= SCALING not in lost
        self.data.may_move_anchors &= KERNEL not in lost
        for option, step, gainer in map(_LATER_DEFAULTS.__getitem__, lost):
            if option not in options and not getattr(self.settings, "preset", None):
                fault = f"the stored results are from a release that never {step}"
                advice = f"{gainer} may gain from it: to try, " + ANOTHER_FOLDER
                say(Caution(f"warning: {fault}, so this run does not either. ", advice))
        return lost

    def _defaults(self) -> Record:
        """The record's entries for what fits do unasked, and earlier releases did not."""
        scaling = {SCALING: "automatic"} if self.data.may_standardize else {}
        return scaling | ({KERNEL: "moved anchors"} if self.data.may_move_anchors else {})

    def test(self, seed: int) -> Task:
        """The split that this seed draws."""
        settings, relevance = self.settings, self.data.labels
        sizes = settings.queries, settings.train_size
        split = draw_split(relevance, seed, *sizes, self._stored, self.groups)
        if share := settings.unseen_classes:
            split, columns = hold_out_classes(relevance, split, seed, share, groups=self.groups)
            relevance = relevance.only(columns)
        learned = settings.database_codes == "learned"
        if learned and not np.array_equal(split.train, split.database):
            raise InputError("learned database codes need the database to be the training set")
        depth = precision_depth(
            settings.precision_at, int(relevance.labelled[split.database].sum())
        )
        scoring = Scoring(settings.cutoff, settings.ties, depth)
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
            inner, scoring = (
                inner._replace(database=rows),
                scoring.scaled(len(rows) / size),
            )
        return Task(self.data, relevance, inner, test.seed, scoring, test.learned)

    def record(self, test: Task) -> Record:
        """What must be the same for two figures to be compared."""
        settings, split = self.settings, test.drawn
        unlabelled = int(np.sum(~self.data.labels.labelled))
        return {
            "data": Path(settings.data).name,
            "data_fingerprint": self.data.fingerprint,
            "split": "random" if self._stored is None else "stored",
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
            **({"unlabelled_rows": unlabelled} if unlabelled else {}),
            **({} if self.groups is None else {"groups": _summary(self.groups)}),
            **({} if None in self.data.views else {"views": list(self.data.views)}),
            **self._defaults(),
            "versions": {"jaxhash": __version__} | {x: version(x) for x in ("jax", "optuna")},
        }


def without_label_warnings() -> AbstractContextManager[None]:
    """A block for a study's fits. Each would repeat what was said when the data was read."""
    return warnings.catch_warnings(action="ignore", category=LabelWarning)


def _summary(groups: np.ndarray) -> Record:
    return {"count": len(np.unique(groups)), "fingerprint": fingerprint(groups.astype("<i8"))}


class JsonFormat(NamedTuple):
    """A kind of JSON file that holds results, and says which version of its format it has."""

    version: int
    if_damaged: str  # what the user should do
    allows_nan: bool = False

    def read(self, path: Path, take: Callable[[Record], Content]) -> Content | None:
        """What `take` finds in the file, or None with no file. A later version is refused."""
        if not path.exists():
            return None
        try:
            stored = dict(json.loads(path.read_bytes()))
            check_version(stored.get("format_version"), self.version, path)
            return take(stored)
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
    skipped = set(_NOT_COMPARED)
    if "unlabelled_rows" in wanted and "unlabelled_rows" not in stored:
        skipped.add("precision_at")  # it was computed from a database that included those rows
    differences = [
        f"{key.replace('_', ' ')} (was {stored.get(key)!r}, now {value!r})"
        for key, value in {"groups": None, KERNEL: None, **wanted}.items()
        if key not in skipped and stored.get(key) != value
    ]
    if differences:
        raise InputError(f"{what} differs in {', '.join(differences)}: " + way_out)


def metric_name(score: str, record: Mapping[str, Any]) -> str:
    precision = f"precision@{record['precision_at']}"
    return precision if score == "precision" else map_name(record["cutoff"])


def describe_ties(ties: str) -> str:
    return "ties averaged" if ties == "expected" else "ties in the database's order"


def describe(record: Mapping[str, Any]) -> str:
    """The protocol in a sentence, to stand beside any figure."""
    share, unlabelled = record["unseen_classes"], record.get("unlabelled_rows")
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
    ) + (f"; {unlabelled:,} rows have no label, and are not scored" if unlabelled else "")
