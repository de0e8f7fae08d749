"""A comparison from start to end: tune, fill the cells that are missing, and write."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from optuna.samplers import GridSampler
from optuna.trial import TrialState
from tqdm import tqdm

from jaxhash.base.checks import FeaturesLike, LabelsLike
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.files import PathLike, check_writable, write_text
from jaxhash.base.progress import Report, reporter
from jaxhash.data import Dataset
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.comparison.grids import (
    ALPHAS,
    DECADES,
    GRIDS,
    Cells,
    Grid,
    GridCell,
    by_direction,
    shared_options,
    stored_protocol,
)
from jaxhash.experiment.comparison.outputs import write_grid, write_sensitivity
from jaxhash.experiment.inputs import data_and_settings
from jaxhash.experiment.protocol import Protocol, Record, describe, without_label_warnings
from jaxhash.experiment.storage import StudyStore, open_store, parse_address
from jaxhash.experiment.study import best
from jaxhash.experiment.task import Task
from jaxhash.experiment.tuning import Space, Tuning, make_space
from jaxhash.methods import registry


def compare_methods(
    features: FeaturesLike | Dataset | PathLike | Mapping[str, FeaturesLike | Dataset],
    labels: LabelsLike | None = None,
    *,
    out: PathLike,
    report: Report | None = None,
    progress: bool = True,
    **settings: object,
) -> str:
    """Run the paper's experiments on your data, as `jaxhash compare` does.

    Args:
        features, labels, report, progress: as in `tune`.
        out: the folder for the tables, the figures and every fit's score. A repeated call resumes.
        **settings: any flag of `jaxhash compare`, such as `methods=["sdh", "s2d-boost"]` or
            `seeds=3`. An option such as `anchors=500` is fixed for every method that takes it.

    Returns:
        The tables, as text. The folder has them as Markdown, CSV and LaTeX.

    Raises:
        InputError: the data or a setting cannot be used, or `out` holds results of other data.

    >>> import tempfile
    >>> quick = {"methods": ["pca-rr"], "bits": [12], "seeds": 1, "progress": False}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     compare_methods("digits", out=folder, **quick).splitlines()[1].split()[:3]
    ['method', '12', 'bits']
    """
    dataset, chosen = data_and_settings(CompareSettings, features, labels, settings | {"out": out})
    return _run(dataset, chosen, reporter(report), progress)


@without_label_warnings()
def _run(dataset: Dataset, settings: CompareSettings, say: Report, progress: bool) -> str:
    protocol, folder = Protocol(dataset, settings), settings.folder
    methods = _checked_methods(settings, len(protocol.data.views))
    if stored := stored_protocol(folder):
        protocol.follow([stored], say)
    tasks = {
        seed: protocol.test(seed) for seed in range(settings.seed, settings.seed + settings.seeds)
    }
    record = protocol.record(tasks[settings.seed])
    for line in (*protocol.notes(tasks[settings.seed]), describe(record)):
        say(line)
    check_writable(folder)
    cells, outputs = Cells(folder, record), []

    tuned: dict[str, Any] = {method: {} for method in methods}
    tuning = settings.trials and {"table", "precision"} & set(settings.experiments)
    if tuning or "sensitivity" in settings.experiments:
        validation = protocol.validation(tasks[settings.seed], tuple(tasks.values()))
        address = parse_address(None, folder)
        with open_store(address) as store, tqdm(unit=" trials", disable=not progress) as bar:
            studies = _Studies(store, settings, validation, record, bar.update)
            for method in methods if tuning else ():
                bar.set_description(f"tuning {method}")
                tuned[method] = studies.tune(method)
            for other in ("beta", "lam") if "sensitivity" in settings.experiments else ():
                bar.set_description(f"alpha against {other}")
                scores = studies.sensitivity(other)
                outputs.append(write_sensitivity(settings, record, validation, other, scores))
        validation.release()
        if tuning:
            write_text(folder / "tuned.json", json.dumps(tuned, indent=1) + "\n")
        say(f"to inspect the studies: {address.dashboard_command()}")

    grids = {name: GRIDS[name](settings, tuned) for name in settings.experiments if name in GRIDS}
    if "table" in grids:
        grids["table"] = by_direction(grids["table"], protocol.data.directions)
    _fill(cells, list(grids.values()), tasks, progress)
    outputs += [write_grid(folder / name, grid, cells, record) for name, grid in grids.items()]
    return "\n\n".join(outputs)


def _checked_methods(settings: CompareSettings, views: int) -> list[str]:
    methods = list(settings.methods or registry.usually_compared(views))
    for method in (*methods, "s2d-refine"):
        registry.find(method, views)
        registry.settings(method, None, shared_options(settings, method))
    known = {name for method in registry.METHODS.values() for name in method.options}
    if unknown := [name for name in settings.options if name not in known]:
        raise InputError(f"no method takes the option {unknown[0]!r}")
    return methods


def _fill(cells: Cells, grids: list[Grid], tasks: Mapping[int, Task], progress: bool) -> None:
    """Seed by seed, so that one kernel matrix serves all of a seed's cells."""
    rows = [row for grid in grids for row in grid.rows]
    asked: list[GridCell] = [
        cell for row in rows for seeds in row.columns.values() for cell in seeds
    ]
    asked += [row.timing for row in rows if row.timing]
    wanted = {cell.name: cell for cell in sorted(asked, key=lambda cell: cell.asymmetric)}
    missing = [cell for cell in wanted.values() if cells.get(cell) is None]
    missing.sort(key=lambda cell: (cell.timed, cell.seed))
    done = len(wanted) - len(missing)
    with tqdm(
        missing, total=len(wanted), initial=done, unit="fit", disable=not (progress and missing)
    ) as bar:
        for cell in bar:
            bar.set_description(f"seed {cell.seed}, {cell.keywords['method']}")
            for seed, task in tasks.items():
                if seed != cell.seed:
                    task.release()
            cells.fill(cell, tasks[cell.seed])


class _Studies(NamedTuple):
    """All are scored on validation queries, among rows that no seed has as a test query."""

    store: StudyStore
    settings: CompareSettings
    validation: Task
    record: Record
    after_each: Callable[[], object]

    def tune(self, method: str) -> dict[str, Any]:
        """The best options within the budget. The first trials are the published ones and ours."""
        space = make_space(method, fixed=shared_options(self.settings, method))
        if not space.searches:
            return {}
        tuning = self._open(method, space, "map")
        tuning.run(self.settings.trials, self.after_each)
        with suppress(NumericalError):  # its cells will then say why it fails
            return best(tuning.study, self.settings.trials).params
        return {}

    def sensitivity(self, other: str) -> np.ndarray:
        """The paper preset's precision, with α by row and `other` by column. NaN if it fails."""
        grid = {"alpha": ALPHAS, other: DECADES}
        fixed = shared_options(self.settings, "s2dhmlr")
        fixed = {name: value for name, value in fixed.items() if name not in grid}
        space = Space("s2dhmlr", "paper", fixed, {name: (x[0], x[-1]) for name, x in grid.items()})
        tuning = self._open(f"alpha-{other}", space, "precision")
        # Queued by name, so that a point whose worker was killed is not taken as visited.
        points = {
            f"{alpha} {value}": {"alpha": alpha, other: value}
            for alpha, value in itertools.product(ALPHAS, DECADES)
        }
        tuning.run(len(points), self.after_each, points, GridSampler(grid, seed=0))
        scores = np.full((len(ALPHAS), len(DECADES)), np.nan)
        for trial in tuning.study.get_trials(states=[TrialState.COMPLETE]):
            row, column = ALPHAS.index(trial.params["alpha"]), DECADES.index(trial.params[other])
            scores[row, column] = trial.value
        return scores

    def _open(self, subject: str, space: Space, metric: str) -> Tuning:
        # A separate study from older ones that scored those rows.
        subject += "-labelled" * ("unlabelled_rows" in self.record)
        bits, record = self.settings.focus_bits, self.record | {"metric": metric}
        name = f"{subject}-{bits}bits-{self.settings.seeds}seeds"
        return Tuning(self.store, name, record, self.validation, space, bits)
