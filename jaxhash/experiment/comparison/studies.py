"""The Optuna studies of a comparison: equal tuning for every method, and the sensitivity grids."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from optuna.samplers import GridSampler
from optuna.trial import TrialState

from jaxhash.base.errors import NumericalError
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.comparison.grids import shared_options
from jaxhash.experiment.storage import StudyStore
from jaxhash.experiment.study import Objective, Search, best, open_study, seeded_tpe, work
from jaxhash.experiment.task import Task
from jaxhash.experiment.tuning import Space, make_objective, make_space

ALPHAS = [0.1, 0.5, 1.0, 2.0, 5.0]
DECADES = [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0]


class Studies:
    """All are scored on validation queries, among rows that no seed has as a test query."""

    def __init__(
        self,
        store: StudyStore,
        settings: CompareSettings,
        validation: Task,
        record: Mapping[str, Any],
    ) -> None:
        self._store, self._settings, self._validation = store, settings, validation
        self._record = {**record, "validation_queries": len(validation.split.query)}

    def tune(self, method: str, after_each: Callable[[], object]) -> dict[str, Any]:
        """The best options within the budget. The first trials are the published ones and ours."""
        settings = self._settings
        space = make_space(method, fixed=shared_options(settings, method))
        if not (settings.trials and space.ranges):
            return {}
        study, objective = self._open(method, space, "map")
        sampler = seeded_tpe(settings.seed, settings.focus_bits)
        search = Search(sampler, space.suggest, objective, space.starts())
        work(self._store, study, settings.trials, search, after_each)
        with suppress(NumericalError):  # its cells will then say why it fails
            return best(study, settings.trials).params
        return {}

    def sensitivity(self, other: str, after_each: Callable[[], object]) -> np.ndarray:
        """The paper preset's precision, with α by row and `other` by column. NaN if it fails."""
        grid = {"alpha": ALPHAS, other: DECADES}
        fixed = shared_options(self._settings, "s2dhmlr")
        fixed = {name: value for name, value in fixed.items() if name not in grid}
        space = Space("s2dhmlr", "paper", fixed, {name: (x[0], x[-1]) for name, x in grid.items()})
        study, objective = self._open(f"alpha-{other}", space, "precision")
        points = {
            f"{alpha} {value}": {"alpha": alpha, other: value}
            for alpha, value in itertools.product(ALPHAS, DECADES)
        }
        sampler = GridSampler(grid, seed=0)
        # Queued by name, so that a point whose worker was killed is not taken as visited.
        search = Search(lambda _: sampler, space.suggest, objective, points)
        work(self._store, study, len(points), search, after_each)
        scores = np.full((len(ALPHAS), len(DECADES)), np.nan)
        for trial in study.get_trials(states=[TrialState.COMPLETE]):
            row, column = ALPHAS.index(trial.params["alpha"]), DECADES.index(trial.params[other])
            scores[row, column] = trial.value
        return scores

    def _open(self, subject: str, space: Space, metric: str) -> tuple[Any, Objective]:
        bits, seeds = self._settings.focus_bits, self._settings.seeds
        identity = {**self._record, "metric": metric, "options": space.fixed}
        # A separate study from older ones that scored those rows.
        subject += "-labelled" * ("unlabelled_rows" in identity)
        study = open_study(self._store, f"{subject}-{bits}bits-{seeds}seeds", identity)
        return study, make_objective(self._validation, space, bits, metric)
