"""The experiments that are a grid of models against code lengths, recall or T.

A cell is one model, fitted and scored on the split of one seed. Each is stored as it is finished.
"""

import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.errors import NumericalError
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.device_check import median_seconds, once
from jaxhash.experiment.protocol import JsonFormat, Record, check_same
from jaxhash.experiment.task import Task
from jaxhash.methods import registry
from jaxhash.methods.contract import Method, Settings
from jaxhash.models.trainer import Trainer
from jaxhash.retrieval.metrics import mean_scores

_STORED = JsonFormat(1, "delete it, and it will be made again", allows_nan=True)
_MOST_RUNS = 10
_RECALLS = [tenths / 10 for tenths in range(1, 11)]
_ALSO_AS_PUBLISHED = ("s2dhmlr", "s2d-boost")
# The sensitivity experiment's values of α, and of β or λ.
ALPHAS = [0.1, 0.5, 1.0, 2.0, 5.0]
DECADES = [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0]


class Entrant(NamedTuple):
    """A method in a comparison, with its options."""

    method: Method
    identity: str  # taken before anything runs, which might change what the method reads
    title: str
    given: Settings  # the user's options for all methods, as far as this one offers them
    tuned: Settings
    preset: str | None = None

    @classmethod
    def of(cls, method: registry.MethodLike, options: Settings, views: int = 1) -> "Entrant":
        found = registry.find(method, views)
        given = {name: value for name, value in options.items() if name in found.options}
        registry.settings(found, None, given)
        return cls(found, registry.identity(found), registry.find(method).title, given, {})

    def as_published(self) -> "Entrant":
        title, given = f"{self.title}, paper preset", registry.as_published(self.given)
        return self._replace(title=title, given=given, tuned={}, preset="paper")

    def fixing(self, **options: Any) -> "Entrant":
        return self._replace(given={**self.given, **options})

    @property
    def options(self) -> Settings:
        return {**self.given, **self.tuned}

    @property
    def stem(self) -> str:
        """The identity, as a short and safe start of a file's name. Its digest is at the end."""
        return re.sub(r"[^\w-]", "_", self.identity)[-51:]

    @property
    def is_baseline(self) -> bool:
        return registry.is_built_in(self.method) and not self.identity.startswith("s2d")


class GridCell(NamedTuple):
    """What to fit, and which scores its record must hold."""

    entrant: Entrant
    bits: int
    seed: int
    timed: bool = False  # a cell of its own, with only the time
    needs: frozenset[str] = frozenset()

    @property
    def name(self) -> str:
        """The file's name. Equal models get the same one, whichever experiment asks for them."""
        method, identity, _, _, _, preset = self.entrant
        values = registry.settings(method, preset, self.entrant.options)
        # Released folders name a built-in method's cells by its defaults for one view.
        usual = registry.settings(identity if registry.is_built_in(method) else method, preset, {})
        later = {name for name, option in method.options.items() if option.added_later}
        named = usual | {name: values[name] for name in self.entrant.options}
        named = {x: value for x, value in named.items() if x not in later or value != usual.get(x)}
        digest = hashlib.sha256(json.dumps(named, sort_keys=True).encode()).hexdigest()[:10]
        run = f"{'time' if self.timed else 'seed'}{self.seed}"
        return f"{self.entrant.stem}-{self.bits}bits-{digest}-{run}"

    def is_answered_by(self, record: Record) -> bool:
        """Whether a record under this name is of the same fit, and has the scores."""
        stored = record.get("options", record)  # released cells have them among the scores
        options = {name: stored[name] for name in self.entrant.method.options if name in stored}
        is_whole = "failure" in record or self.needs <= record.keys()
        return is_whole and self._in_effect(options) == self._in_effect(self.entrant.options)

    def _in_effect(self, options: Settings) -> tuple[Settings, bool]:
        """If `normalize` is left out, standardising may overrule its default. If given, never."""
        settings = registry.settings(self.entrant.method, self.entrant.preset, options)
        return settings, "normalize" in options and settings["standardize"] is not False

    def keywords(self) -> dict[str, Any]:
        """Those of `fit`."""
        model = {"method": self.entrant.method, "preset": self.entrant.preset, "bits": self.bits}
        return {**model, **self.entrant.options}


def stored_protocol(folder: Path) -> Record | None:
    return _STORED.read(folder / "protocol.json", dict)


class Cells:
    """The folder of finished cells, all under one protocol."""

    def __init__(self, folder: Path, protocol: Mapping[str, Any]) -> None:
        self._folder = folder / "cells"
        if stored := stored_protocol(folder):
            check_same(stored, protocol, f"cannot add to {folder}, which")
        else:
            _STORED.write(folder / "protocol.json", protocol)
        # A cell that lacks this mark counted unlabelled rows as misses, and is made again.
        self._mark = {key: protocol[key] for key in ("unlabelled_rows",) if key in protocol}
        self._compiled: set[str] = set()

    def get(self, cell: GridCell) -> Record | None:
        record = _STORED.read(self._path(cell), dict)
        is_usable = record and self._mark.keys() <= record.keys() and cell.is_answered_by(record)
        return record if is_usable else None

    def has_any(self, entrant: Entrant) -> bool:
        return any(self._folder.glob(f"{entrant.stem}-*.json"))

    def fill(self, cell: GridCell, task: Task) -> None:
        try:
            record = self._time(cell, task) if cell.timed else _score(cell, task)
        except NumericalError as error:
            record = {"failure": str(error)}
        self._compiled.add(cell.name)
        entrant = cell.entrant
        fitted: Record = {"method": entrant.identity, "preset": entrant.preset}
        fitted |= {"options": entrant.options, "bits": cell.bits, "seed": cell.seed}
        _STORED.write(self._path(cell), fitted | record | self._mark)

    def _path(self, cell: GridCell) -> Path:
        return self._folder / f"{cell.name}.json"

    def _time(self, cell: GridCell, task: Task) -> Record:
        """The median of warm fits from raw features, which share nothing with other cells."""
        rows = task.training_rows()

        def fit() -> Any:
            return task.fit(Trainer(task.seed, rows), **cell.keywords()).model

        if cell._replace(timed=False).name not in self._compiled:
            once(fit)
        return {"seconds": median_seconds(fit)}


def _score(cell: GridCell, task: Task) -> Record:
    fitted = task.fit(**cell.keywords())
    codes = task.database_codes(fitted)
    rankings = task.rankings(fitted, codes)
    scores = mean_scores({name: task.scoring(ranking) for name, ranking in rankings.items()})
    record: Record = {
        "map": scores.map,
        **scores.by_direction,
        "precision": scores.precision,
        "chance": scores.chance,
        "database_codes": task.kind_of_codes(fitted),
    }
    counts = np.concatenate([ranking.counts for ranking in rankings.values()])
    record["by_recall"] = {str(x): precision_at_recall(counts, x) for x in _RECALLS}
    if "map_asymmetric" in cell.needs:
        record["map_asymmetric"] = task.asymmetric_map(fitted, codes)
    return record


def precision_at_recall(counts: np.ndarray, recall: float) -> float:
    """The mean precision where a query's ranking has found this share of its relevant items.

    `counts` has the misses and hits by query and distance. Hits lie evenly within a distance.
    """
    hits = counts[..., 1]
    wanted = recall * hits.sum(1)
    lacking = wanted[:, None] - (hits.cumsum(1) - hits)  # on reaching each distance
    share_read = np.where(hits > 0, (lacking / hits.clip(1)).clip(0, 1), lacking > 1e-6)
    read = (share_read * counts.sum(2)).sum(1)
    return float(np.mean(wanted / np.where(read > 0, read, 1)))


class GridRow(NamedTuple):
    """A model, with the cells of all seeds in each column. A column may be empty."""

    label: str
    columns: dict[float, list[GridCell]]
    score: str = "map"  # the key of the cells' records
    timing: GridCell | None = None
    direction: str | None = None  # such as "image to text", whose mAP replaces `score`


class Grid(NamedTuple):
    """An experiment."""

    subject: str  # follows the metric's name in the caption
    axis: str  # what the columns are: "bits", "recall" or "T"
    rows: list[GridRow]
    drawn: bool = False


def _cells(settings: CompareSettings, entrant: Entrant, bits: int) -> list[GridCell]:
    return [GridCell(entrant, bits, settings.seed + run) for run in range(settings.seeds)]


def in_rows(entrants: Sequence[Entrant]) -> list[Entrant]:
    """The baselines, the paper's methods as published, our versions, and then the user's own."""
    by_name = {x.identity: x for x in entrants}
    published = [by_name[name].as_published() for name in _ALSO_AS_PUBLISHED if name in by_name]
    return sorted(
        [*published, *entrants],
        key=lambda x: (not x.is_baseline, not registry.is_built_in(x.method)),
    )


def _method_rows(
    settings: CompareSettings, entrants: Sequence[Entrant], lengths: Sequence[int], score: str
) -> list[GridRow]:
    return [
        GridRow(x.title, {bits: _cells(settings, x, bits) for bits in lengths}, score)
        for x in in_rows(entrants)
    ]


def _tuning(settings: CompareSettings, entrants: Sequence[Entrant]) -> str:
    """For a caption. A row is untuned if it has nothing to search, or if all its trials failed."""
    untuned = [x.title for x in in_rows(entrants) if not x.tuned]
    budget = f"tuned by {settings.trials} trials at {settings.focus_bits} bits"
    if not any(x.tuned for x in entrants):
        return "untuned"
    if untuned:
        return f"{budget} (not tuned: {'; '.join(untuned)})"
    return f"every method {budget}"


def table(settings: CompareSettings, entrants: Sequence[Entrant]) -> Grid:
    rows = _method_rows(settings, entrants, settings.bits, "map")
    timed = [
        row._replace(timing=row.columns[max(settings.bits)][0]._replace(timed=True)) for row in rows
    ]
    return Grid(f"by code length, {_tuning(settings, entrants)}", "bits", timed)


def by_direction(grid: Grid, directions: list[tuple[str | None, str | None]]) -> Grid:
    """The rows once for each direction, if there are several views."""
    names = [f"{asking} to {found}" for asking, found in directions if asking is not None]
    rows = [row._replace(direction=name) for name in names for row in grid.rows]
    return grid._replace(rows=rows or grid.rows)


def precision(settings: CompareSettings, entrants: Sequence[Entrant]) -> Grid:
    rows = _method_rows(settings, entrants, settings.precision_bits, "precision")
    return Grid(f"by code length, {_tuning(settings, entrants)}", "bits", rows, drawn=True)


def precision_recall(settings: CompareSettings, entrants: Sequence[Entrant]) -> Grid:
    bits = settings.focus_bits
    rows = [
        GridRow(x.title, dict.fromkeys(_RECALLS, _cells(settings, x, bits)), "by_recall")
        for x in in_rows(entrants)
    ]
    subject = f"by recall over the whole Hamming ranking, with ties spread evenly, at {bits} bits"
    return Grid(f"{subject}, {_tuning(settings, entrants)}", "recall", rows, drawn=True)


def runs(settings: CompareSettings, _: Sequence[Entrant]) -> Grid:
    bits, counts = settings.focus_bits, range(1, _MOST_RUNS + 1)
    boosted = Entrant.of("s2d-boost", settings.options)
    rows = [
        GridRow(x.title, {runs: _cells(settings, x.fixing(runs=runs), bits) for runs in counts})
        for x in in_rows([boosted])
    ]
    return Grid(f"by the number of runs T, at {bits} bits, untuned", "T", rows, drawn=True)


def ablation(settings: CompareSettings, _: Sequence[Entrant]) -> Grid:
    names = "s2dhmlr", "s2d-boost", "s2d-refine"
    single, boosted, refined = (Entrant.of(name, settings.options) for name in names)
    lam = boosted.method.options["lam"].default
    ridge = boosted.as_published().fixing(lam=lam)
    steps = {
        "paper preset, one run": single.as_published(),
        "with boosting by balance (the paper)": boosted.as_published(),
        f"and λ = {lam}": ridge,
        "and 0/1 labels": ridge.fixing(label_coding="binary"),
        "and selection by retrieval": boosted.fixing(move_anchors=False),
        "and the default kernel (s2d-boost)": boosted,
        "and refinement (s2d-refine)": refined,
        "separately: one run with our defaults (s2dhmlr)": single,
    }
    rows = [
        GridRow(label, {bits: _cells(settings, entrant, bits) for bits in settings.bits})
        for label, entrant in steps.items()
    ]
    focus = settings.focus_bits if settings.focus_bits in settings.bits else settings.bits[-1]
    for entrant in (boosted, refined):
        label = f"separately: {entrant.identity} with asymmetric search"
        cells = _cells(settings, entrant, focus)
        rows.append(
            GridRow(
                label, {x: cells if x == focus else [] for x in settings.bits}, "map_asymmetric"
            )
        )
    return Grid("as each change is added, untuned", "bits", rows)


GRIDS: dict[str, Callable[[CompareSettings, Sequence[Entrant]], Grid]] = {
    "table": table,
    "precision": precision,
    "precision-recall": precision_recall,
    "runs": runs,
    "ablation": ablation,
}
