"""The experiments that are a grid of models against code lengths, or against T.

A cell is one model, fitted and scored on the split of one seed. Each is stored as it is finished.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxhash.base.errors import NumericalError
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.device_check import median_seconds, once
from jaxhash.experiment.protocol import JsonFormat, Record, check_same
from jaxhash.experiment.task import Task
from jaxhash.methods import registry
from jaxhash.models.trainer import Trainer

_STORED = JsonFormat(1, "delete it, and it will be made again", allows_nan=True)
_MOST_RUNS = 10
# The sensitivity experiment's values of α, and of β or λ.
ALPHAS = [0.1, 0.5, 1.0, 2.0, 5.0]
DECADES = [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0]

Tuned = Mapping[str, Mapping[str, Any]]  # each method's chosen options


class GridCell(NamedTuple):
    """What to fit, and what to measure beyond the Hamming scores."""

    keywords: Mapping[str, Any]  # of `fit`, with the bits
    seed: int
    asymmetric: bool = False
    timed: bool = False  # a cell of its own, with only the time

    @property
    def name(self) -> str:
        """The file's name. Equal models get the same one, whichever experiment asks for them."""
        options = dict(self.keywords)
        method, preset, bits = options.pop("method"), options.pop("preset"), options.pop("bits")
        declared, usual = registry.find(method).options, registry.settings(method, preset, {})
        values = registry.settings(method, preset, options).items()
        named = {
            x: value for x, value in values if not declared[x].added_later or value != usual[x]
        }
        settings = json.dumps(named, sort_keys=True)
        digest = hashlib.sha256(settings.encode()).hexdigest()[:10]
        return f"{method}-{bits}bits-{digest}-{'time' if self.timed else 'seed'}{self.seed}"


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
        lacking = record and cell.asymmetric and not {"map_asymmetric", "failure"} & set(record)
        return None if lacking or not self._mark.keys() <= set(record or ()) else record

    def fill(self, cell: GridCell, task: Task) -> None:
        try:
            record = self._time(cell, task) if cell.timed else _score(cell, task)
        except NumericalError as error:
            record = {"failure": str(error)}
        self._compiled.add(cell.name)
        _STORED.write(self._path(cell), {**cell.keywords, "seed": cell.seed} | record | self._mark)

    def _path(self, cell: GridCell) -> Path:
        return self._folder / f"{cell.name}.json"

    def _time(self, cell: GridCell, task: Task) -> Record:
        """The median of warm fits from raw features, which share nothing with other cells."""
        rows = task.training_rows()

        def fit() -> Any:
            return task.fit(Trainer(task.seed, rows), **cell.keywords).model

        if cell._replace(timed=False).name not in self._compiled:
            once(fit)
        return {"seconds": median_seconds(fit)}


def _score(cell: GridCell, task: Task) -> Record:
    fitted = task.fit(**cell.keywords)
    codes = task.database_codes(fitted)
    scores = task.score(fitted, codes)
    return {
        "map": scores.map,
        **scores.by_direction,
        "precision": scores.precision,
        "chance": scores.chance,
        "database_codes": task.kind_of_codes(fitted),
        **({"map_asymmetric": task.asymmetric_map(fitted, codes)} if cell.asymmetric else {}),
    }


class GridRow(NamedTuple):
    """A model, with the cells of all seeds in each column. A column may be empty."""

    label: str
    columns: dict[int, list[GridCell]]
    score: str = "map"  # the key of the cells' records
    timing: GridCell | None = None
    direction: str | None = None  # such as "image to text", whose mAP replaces `score`


class Grid(NamedTuple):
    """An experiment."""

    subject: str  # follows the metric's name in the caption
    axis: str  # what the columns are: "bits" or "T"
    rows: list[GridRow]
    drawn: bool = False


def shared_options(settings: CompareSettings, method: str) -> dict[str, Any]:
    options = registry.find(method).options
    return {name: value for name, value in settings.options.items() if name in options}


def _cells(
    settings: CompareSettings, method: str, bits: int, preset: str | None = None, **options: Any
) -> list[GridCell]:
    keywords = {"method": method, "preset": preset, "bits": bits}
    shared = shared_options(settings, method)
    keywords |= (registry.as_published(shared) if preset else shared) | options
    return [GridCell(keywords, settings.seed + run) for run in range(settings.seeds)]


def _method_rows(
    settings: CompareSettings, tuned: Tuned, lengths: tuple[int, ...]
) -> list[GridRow]:
    """Every method with its tuned options, and the paper's own as published."""
    models: list[tuple[str, str, Mapping[str, Any]]] = []
    for method in ("s2dhmlr", "s2d-boost"):
        if method in tuned:
            models.append(
                (f"{registry.find(method).title}, paper preset", method, {"preset": "paper"})
            )
    ours = [name for name in tuned if name.startswith("s2d")]
    titled = {name: (registry.find(name).title, name, options) for name, options in tuned.items()}
    models = [*(titled[x] for x in tuned if x not in ours), *models, *(titled[x] for x in ours)]
    return [
        GridRow(label, {bits: _cells(settings, method, bits, **options) for bits in lengths})
        for label, method, options in models
    ]


def _tuning(settings: CompareSettings) -> str:
    if not settings.trials:
        return "every method with its defaults"
    return f"every method tuned by {settings.trials} trials at {settings.focus_bits} bits"


def table(settings: CompareSettings, tuned: Tuned) -> Grid:
    rows = _method_rows(settings, tuned, settings.bits)
    timed = [
        row._replace(timing=row.columns[max(settings.bits)][0]._replace(timed=True)) for row in rows
    ]
    return Grid(f"by code length, {_tuning(settings)}", "bits", timed)


def by_direction(grid: Grid, directions: list[tuple[str | None, str | None]]) -> Grid:
    """The rows once for each direction, if there are several views."""
    names = [f"{asking} to {found}" for asking, found in directions if asking is not None]
    rows = [row._replace(direction=name) for name in names for row in grid.rows]
    return grid._replace(rows=rows or grid.rows)


def precision(settings: CompareSettings, tuned: Tuned) -> Grid:
    rows = _method_rows(settings, tuned, settings.precision_bits)
    rows = [row._replace(score="precision") for row in rows]
    return Grid(f"by code length, {_tuning(settings)}", "bits", rows, drawn=True)


def runs(settings: CompareSettings, _: Tuned) -> Grid:
    bits, counts = settings.focus_bits, range(1, _MOST_RUNS + 1)
    rows = [
        GridRow(
            label, {runs: _cells(settings, "s2d-boost", bits, preset, runs=runs) for runs in counts}
        )
        for label, preset in (("S2D-boost, paper preset", "paper"), ("S2D-boost", None))
    ]
    return Grid(f"by the number of runs T, at {bits} bits, untuned", "T", rows, drawn=True)


def ablation(settings: CompareSettings, _: Tuned) -> Grid:
    ridge = {"preset": "paper", "lam": registry.find("s2d-boost").options["lam"].default}
    steps: dict[str, tuple[str, dict[str, Any]]] = {
        "paper preset, one run": ("s2dhmlr", {"preset": "paper"}),
        "with boosting by balance (the paper)": ("s2d-boost", {"preset": "paper"}),
        f"and λ = {ridge['lam']}": ("s2d-boost", ridge),
        "and 0/1 labels": ("s2d-boost", ridge | {"label_coding": "binary"}),
        "and selection by retrieval (s2d-boost)": ("s2d-boost", {}),
        "and refinement (s2d-refine)": ("s2d-refine", {}),
        "separately: one run with our defaults (s2dhmlr)": ("s2dhmlr", {}),
    }
    rows = [
        GridRow(label, {bits: _cells(settings, method, bits, **options) for bits in settings.bits})
        for label, (method, options) in steps.items()
    ]
    focus = settings.focus_bits if settings.focus_bits in settings.bits else settings.bits[-1]
    for method in ("s2d-boost", "s2d-refine"):
        cells = [cell._replace(asymmetric=True) for cell in _cells(settings, method, focus)]
        columns = {bits: cells if bits == focus else [] for bits in settings.bits}
        rows.append(
            GridRow(f"separately: {method} with asymmetric search", columns, "map_asymmetric")
        )
    return Grid("as each change is added, untuned", "bits", rows)


GRIDS: dict[str, Callable[[CompareSettings, Tuned], Grid]] = {
    "table": table,
    "precision": precision,
    "runs": runs,
    "ablation": ablation,
}
