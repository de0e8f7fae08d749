"""Tuning a method: what a study searches, how it draws trials, and how it scores them."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from optuna import Study, Trial
from optuna.distributions import CategoricalDistribution
from optuna.samplers import BaseSampler, TPESampler
from optuna.trial import FrozenTrial

from jaxhash.base.errors import InputError, message
from jaxhash.experiment.protocol import ANOTHER_FOLDER, Record
from jaxhash.experiment.storage import StudyStore
from jaxhash.experiment.study import Params, Search, open_study, work
from jaxhash.experiment.task import Task
from jaxhash.methods import registry

WIDTHS = [0.25, 8.0]
_RANDOM_TRIALS = 10  # before TPE takes over, as is Optuna's default
_BALANCE_ROWS = 20_000


class Space(NamedTuple):
    """Every range is searched on a log scale, over whole numbers if its ends are `int`."""

    method: str
    preset: str | None
    fixed: dict[str, Any]
    ranges: dict[str, tuple[Any, Any]]
    choices: Mapping[str, tuple[Any, ...]] = {}  # for sizes, since each new size is compiled again

    @property
    def searches(self) -> bool:
        return bool(self.ranges or self.choices)

    def fitted_to(self, study: Study) -> "Space":
        """Optuna refuses a parameter that is a range in one trial and a choice in another."""
        trials = study.get_trials(deepcopy=False)
        kinds = {name: x for trial in trials for name, x in trial.distributions.items()}
        chosen = {name for name, x in kinds.items() if isinstance(x, CategoricalDistribution)}
        if clash := sorted(chosen & set(self.ranges)):
            raise InputError(
                f"the study {study.study_name!r} was run with a fixed list of values for "
                f"{clash[0]}, and cannot go on with a range: " + message("use another {name}")
            )
        free = {x: y for x, y in self.choices.items() if x in chosen or x not in kinds}
        return self._replace(choices=free)

    def suggest(self, trial: Trial) -> dict[str, Any]:
        params: dict[str, Any] = {}
        for name, (low, high) in self.ranges.items():
            draw: Any = trial.suggest_int if type(low) is int else trial.suggest_float
            params[name] = draw(name, low, high, log=True)
        return params | {x: trial.suggest_categorical(x, y) for x, y in self.choices.items()}

    def values(self, preset: str | None) -> dict[str, Any]:
        """The values that a preset gives to the searched options."""
        settings = registry.settings(self.method, preset, {})
        return {name: settings[name] for name in (*self.ranges, *self.choices)}

    def starts(self) -> dict[str, dict[str, Any]]:
        """The paper's values and our defaults, each moved into the ranges if it lies outside."""
        paper, defaults = (
            {
                name: min(max(value, self.ranges[name][0]), self.ranges[name][1])
                for name, value in self.values(preset).items()
                if value is not None and name in self.ranges
            }
            | {name: values[0] for name, values in self.choices.items()}
            for preset in ("paper", None)
        )
        return (
            {"defaults": defaults} if paper == defaults else {"paper": paper, "defaults": defaults}
        )

    def keywords(self, params: dict[str, Any]) -> dict[str, Any]:
        """The keywords of `fit` for a trial's parameters."""
        return {"method": self.method, "preset": self.preset, **self.fixed, **params}


def make_space(
    method: str,
    preset: str | None = None,
    fixed: dict[str, Any] | None = None,
    ranges: dict[str, Any] | None = None,
    tune_width: bool = False,
) -> Space:
    """The method's own ranges without the `fixed` options. `ranges` overrides them."""
    options, fixed, ranges = registry.find(method).options, fixed or {}, ranges or {}
    ranges = {"width": WIDTHS, **ranges} if tune_width else ranges
    settings = registry.settings(method, preset, fixed)
    if both := [name for name in ranges if name in fixed]:
        raise InputError(f"{both[0]} is both fixed and searched")
    searched = {name: x.search for name, x in options.items() if x.search and name not in fixed}
    searched = {name: (float(low), float(high)) for name, (low, high) in searched.items()}
    for name, ends in ranges.items():
        if not isinstance(ends, list) or len(ends) != 2:
            raise InputError(f"the space of {name} must be [low, high], not {ends!r}")
        low, high = (registry.settings(method, preset, {name: end})[name] for end in ends)
        if type(low) not in (int, float) or not 0 < low <= high:
            raise InputError(f"the space of {name} is a log scale, so needs 0 < low ≤ high: {ends}")
        searched[name] = low, high
    return Space(method, preset, {name: settings[name] for name in fixed}, searched)


class Tuning:
    """The study of one space at one code length, which is opened or created under its `name`.

    The `record` has the protocol, the `metric` that trials maximise, and whatever else must be the
    same for the study to be resumed. If it differs, the error advises the `way_out`.
    """

    def __init__(
        self,
        store: StudyStore,
        name: str,
        record: Record,
        validation: Task,
        space: Space,
        bits: int,
        way_out: str = ANOTHER_FOLDER,
    ) -> None:
        self.validation, self.space, self.bits = validation, space, bits
        self.store, self._metric = store, record["metric"]
        setup = {"validation_queries": len(validation.split.query), "options": space.fixed}
        self.study = open_study(store, name, record | setup, way_out)

    def run(
        self,
        budget: int,
        after_each: Callable[[], object],
        starts: Mapping[str, Params] | None = None,
        sampler: BaseSampler | None = None,
    ) -> None:
        """Run trials until the study has `budget` of them.

        The first are the `starts`, or else the space's own and some random ones. TPE draws the
        rest, unless a `sampler` is given.
        """
        space = self.space.fitted_to(self.study)

        def sampler_of(number: int) -> BaseSampler:
            """One for each trial number, so that neither workers nor resumed runs repeat a draw."""
            seeds = np.random.SeedSequence([self.validation.seed, self.bits, number])
            return sampler or _Sampler(
                n_startup_trials=len(starts) if starts else _RANDOM_TRIALS,
                seed=int(seeds.generate_state(1)[0]),
            )

        search = Search(sampler_of, space.suggest, self._score, starts or space.starts())
        work(self.store, self.study, budget, search, after_each)

    def _score(self, params: Params, trial: Trial) -> float:
        """A trial: fit on the training rows, and score on the validation queries."""
        validation, bits, start = self.validation, self.bits, time.perf_counter()
        fit = validation.fit(bits=bits, **self.space.keywords(params))
        codes = validation.database_codes(fit)
        scores = validation.score(fit, codes)
        sample = np.vstack([x[:: -(-len(x) // _BALANCE_ROWS)] for x in codes.values()])
        ones = np.unpackbits(sample, axis=1, count=bits, bitorder="little").mean(0)
        attributes = {
            "map": scores.map,
            **{f"map, {name}": score for name, score in scores.by_direction.items()},
            "precision": scores.precision,
            "precision_radius_2": scores.radius_2,
            "bit_balance": float(1 - np.abs(2 * ones - 1).mean()),  # 1 if every bit splits evenly
            "constant_bits": int(np.sum((ones == 0) | (ones == 1))),
            "seconds": time.perf_counter() - start,
        }
        for name, value in attributes.items():
            trial.set_user_attr(name, value)
        return attributes[self._metric]


class _Sampler(TPESampler):
    """TPE that rounds the kernel's width to a power of two, so that trials share kernel matrices.

    A range that the user gave is left as it is.
    """

    def sample_independent(self, study: Study, trial: FrozenTrial, name: str, among: Any) -> Any:  # type: ignore[override]
        return _rounded(name, super().sample_independent(study, trial, name, among), among)

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Any) -> Params:
        drawn = super().sample_relative(study, trial, search_space)
        return {name: _rounded(name, x, search_space[name]) for name, x in drawn.items()}


def _rounded(name: str, value: Any, among: Any) -> Any:
    is_usual_width = name == "width" and [among.low, among.high] == WIDTHS
    return 2.0 ** round(np.log2(value)) if is_usual_width else value
