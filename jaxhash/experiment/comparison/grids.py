"""The experiments that are a grid of models against code lengths, or against T."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxhash.experiment.comparison.cells import Cell
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.methods import registry

Tuned = Mapping[str, Mapping[str, Any]]  # each method's chosen options

_MOST_RUNS = 10


class Row(NamedTuple):
    """A model, with the cells of all seeds in each column. A column may be empty."""

    label: str
    columns: dict[int, list[Cell]]
    score: str = "map"  # the key of the cells' records
    timing: Cell | None = None
    direction: str | None = None  # such as "image to text", whose mAP replaces `score`


class Grid(NamedTuple):
    """An experiment."""

    subject: str  # follows the metric's name in the caption
    axis: str  # what the columns are: "bits" or "T"
    rows: list[Row]
    drawn: bool = False


def shared_options(settings: CompareSettings, method: str) -> dict[str, Any]:
    options = registry.find(method).options
    return {name: value for name, value in settings.options.items() if name in options}


def _cells(
    settings: CompareSettings, method: str, bits: int, preset: str | None = None, **options: Any
) -> list[Cell]:
    keywords = {"method": method, "preset": preset, "bits": bits}
    shared = shared_options(settings, method)
    keywords |= (registry.as_published(shared) if preset else shared) | options
    return [Cell(keywords, settings.seed + run) for run in range(settings.seeds)]


def _method_rows(settings: CompareSettings, tuned: Tuned, lengths: tuple[int, ...]) -> list[Row]:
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
        Row(label, {bits: _cells(settings, method, bits, **options) for bits in lengths})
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


def by_direction(grid: Grid, directions: list[tuple[str, str]]) -> Grid:
    """The rows once for each direction, if there are several views."""
    names = [" to ".join(pair) for pair in directions if any(pair)]
    rows = [row._replace(direction=name) for name in names for row in grid.rows]
    return grid._replace(rows=rows or grid.rows)


def precision(settings: CompareSettings, tuned: Tuned) -> Grid:
    rows = _method_rows(settings, tuned, settings.precision_bits)
    rows = [row._replace(score="precision") for row in rows]
    return Grid(f"by code length, {_tuning(settings)}", "bits", rows, drawn=True)


def runs(settings: CompareSettings, _: Tuned) -> Grid:
    bits, counts = settings.focus_bits, range(1, _MOST_RUNS + 1)
    rows = [
        Row(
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
        Row(label, {bits: _cells(settings, method, bits, **options) for bits in settings.bits})
        for label, (method, options) in steps.items()
    ]
    focus = settings.focus_bits if settings.focus_bits in settings.bits else settings.bits[-1]
    for method in ("s2d-boost", "s2d-refine"):
        cells = [cell._replace(asymmetric=True) for cell in _cells(settings, method, focus)]
        columns = {bits: cells if bits == focus else [] for bits in settings.bits}
        rows.append(Row(f"separately: {method} with asymmetric search", columns, "map_asymmetric"))
    return Grid("as each change is added, untuned", "bits", rows)


GRIDS: dict[str, Callable[[CompareSettings, Tuned], Grid]] = {
    "table": table,
    "precision": precision,
    "runs": runs,
    "ablation": ablation,
}
