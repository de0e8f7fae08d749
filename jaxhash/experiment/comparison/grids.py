"""The experiments that are a grid of models against code lengths, recall or T.

A cell is one model, fitted and scored on the split of one seed.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.task import Recipe
from jaxhash.methods import registry
from jaxhash.methods.method import Method
from jaxhash.methods.options import Settings

_MOST_RUNS = 10
RECALLS = [tenths / 10 for tenths in range(1, 11)]
_ALSO_AS_PUBLISHED = ("s2dhmlr", "s2d-boost")


class Entrant(NamedTuple):
    """A method in a comparison, with its options."""

    method: Method
    title: str
    given: Settings  # the user's options for all methods, as far as this one offers them
    tuned: Mapping[int, Settings]  # by seed
    preset: str | None = None

    @classmethod
    def of(cls, method: registry.MethodLike, options: Settings, views: int = 1) -> "Entrant":
        found = registry.find(method, views)
        given = {name: value for name, value in options.items() if name in found.options}
        registry.settings(found, None, given)
        return cls(found, registry.find(method).title, given, {})

    def as_published(self) -> "Entrant":
        title, given = f"{self.title}, paper preset", registry.as_published(self.given)
        return self._replace(title=title, given=given, tuned={}, preset="paper")

    def fixing(self, **options: Any) -> "Entrant":
        return self._replace(given={**self.given, **options})

    @property
    def is_baseline(self) -> bool:
        return registry.is_built_in(self.method) and not self.method.name.startswith("s2d")


class GridCell(NamedTuple):
    """A model, and the seed of its split."""

    entrant: Entrant
    bits: int
    seed: int

    @property
    def recipe(self) -> Recipe:
        options = {**self.entrant.given, **self.entrant.tuned.get(self.seed, {})}
        return Recipe(self.entrant.method, self.bits, options, self.entrant.preset)


class GridRow(NamedTuple):
    """A model, with the cells of all seeds in each column. A column may be empty."""

    label: str
    columns: dict[float, list[GridCell]]
    score: str = "map"  # a metric's name, "by_recall" or "map_asymmetric"
    timing: GridCell | None = None
    direction: str | None = None  # such as "image to text", if the score is not the mean over all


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
    by_name = {x.method.name: x for x in entrants if registry.is_built_in(x.method)}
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
    """It has each method's row once for each metric."""
    rows = [x for y in settings.metrics for x in _method_rows(settings, entrants, settings.bits, y)]
    timed = [row._replace(timing=row.columns[max(settings.bits)][0]) for row in rows]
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
        GridRow(x.title, dict.fromkeys(RECALLS, _cells(settings, x, bits)), "by_recall")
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
        label = f"separately: {entrant.method.name} with asymmetric search"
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
