"""Tuning a method: what a study searches, how it draws trials, and how it scores them."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from optuna import Study, Trial
from optuna.distributions import FloatDistribution
from optuna.samplers import BaseSampler, TPESampler
from optuna.trial import FrozenTrial

from jaxhash.base.errors import InputError, message
from jaxhash.experiment.protocol import ANOTHER_FOLDER, Record
from jaxhash.experiment.storage import StudyStore
from jaxhash.experiment.study import Params, Search, open_study, work
from jaxhash.experiment.task import Task
from jaxhash.methods import registry
from jaxhash.methods.contract import Method

WIDTHS = [0.25, 8.0]
_RANDOM_TRIALS = 10  # before TPE takes over, as is Optuna's default
_BALANCE_ROWS = 20_000


class Space(NamedTuple):
    """A positive range has a log scale. One whose ends are `int` holds whole numbers."""

    method: Method
    preset: str | None
    fixed: dict[str, Any]
    ranges: dict[str, tuple[Any, Any]]
    choices: Mapping[str, tuple[Any, ...]] = {}  # also for sizes, since each is compiled anew

    @property
    def searches(self) -> bool:
        return bool(self.ranges or self.choices)

    def fitted_to(self, study: Study) -> "Space":
        """Optuna refuses a parameter whose scale or list of values differs between trials."""
        trials = study.get_trials(deepcopy=False)
        kinds: dict[str, Any] = {name: x for one in trials for name, x in one.distributions.items()}
        lists = {name: x.choices for name, x in kinds.items() if hasattr(x, "choices")}
        # A sweep lists the anchors unasked, so a study that had a range of them may go on.
        free = {
            x: y for x, y in self.choices.items() if x != "anchors" or x in lists or x not in kinds
        }
        for name in (x for x in (*self.ranges, *free) if x in kinds):
            was = lists.get(name) or _scale(kinds[name].low)
            now = free.get(name) or _scale(self.ranges[name][0])
            if was != now:
                was, now = (
                    x if isinstance(x, str) else f"a fixed list {list(x)}" for x in (was, now)
                )
                raise InputError(
                    f"the study {study.study_name!r} was run with {was} for {name}, and cannot go "
                    f"on with {now}: " + message("use another {name}")
                )
        return self._replace(choices=free)

    def suggest(self, trial: Trial) -> dict[str, Any]:
        params: dict[str, Any] = {}
        for name, (low, high) in self.ranges.items():
            draw: Any = trial.suggest_int if type(low) is int else trial.suggest_float
            params[name] = draw(name, low, high, log=low > 0)
        return params | {x: trial.suggest_categorical(x, y) for x, y in self.choices.items()}

    def values(self, preset: str | None) -> dict[str, Any]:
        """The values that a preset gives to the searched options."""
        settings = registry.settings(self.method, preset, {})
        return {name: settings[name] for name in (*self.ranges, *self.choices)}

    def starts(self) -> dict[str, dict[str, Any]]:
        """The paper's values and our defaults, each moved into the ranges if it lies outside."""

        def moved(name: str, value: Any) -> Any:
            if name in self.choices:
                return value if value in self.choices[name] else self.choices[name][0]
            return min(max(value, self.ranges[name][0]), self.ranges[name][1])

        paper, defaults = (
            {
                name: moved(name, value)
                for name, value in self.values(preset).items()
                if value is not None or name in self.choices
            }
            for preset in ("paper", None)
        )
        return (
            {"defaults": defaults} if paper == defaults else {"paper": paper, "defaults": defaults}
        )

    def keywords(self, params: dict[str, Any]) -> dict[str, Any]:
        """The keywords of `fit` for a trial's parameters."""
        return {"method": self.method, "preset": self.preset, **self.fixed, **params}


def _scale(low: float) -> str:
    numbers = "whole numbers" if type(low) is int else "real numbers"
    return f"a range of {numbers} on a {'log' if low > 0 else 'linear'} scale"


def make_space(
    method: str | Method,
    preset: str | None = None,
    fixed: dict[str, Any] | None = None,
    ranges: dict[str, Any] | None = None,
    tune_width: bool = False,
    views: int | None = None,
) -> Space:
    """What the method searches on so many `views`, without the `fixed` options.

    `ranges` overrides that. Two numbers are `[low, high]`, and any other list holds the choices.
    """
    method, fixed, ranges = registry.find(method, views), fixed or {}, ranges or {}
    ranges = {"width": WIDTHS, **ranges} if tune_width else ranges
    settings = registry.settings(method, preset, fixed)
    if both := [name for name in ranges if name in fixed]:
        raise InputError(f"{both[0]} is both fixed and searched")
    free = {name: option for name, option in method.options.items() if name not in fixed}
    searched = {name: x.search for name, x in free.items() if x.search}
    choices = {name: x.choices for name, x in free.items() if x.choices}
    for name, given in ranges.items():
        if not isinstance(given, list) or len(given) < 2:
            raise InputError(
                f"the space of {name} must be [low, high] or a list of choices, not {given!r}"
            )
        values = [registry.settings(method, preset, {name: x})[name] for x in given]
        kinds = set(map(type, values))
        if len(values) > 2 or not kinds <= {int, float}:
            choices[name] = tuple(values)
            searched.pop(name, None)
        elif values[0] > values[1]:
            raise InputError(f"the space of {name} needs low ≤ high: {given}")
        else:
            kind = float if float in kinds else int
            searched[name] = kind(values[0]), kind(values[1])
            choices.pop(name, None)
    return Space(method, preset, {name: settings[name] for name in fixed}, searched, choices)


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
    is_usual_width = name == "width" and among == FloatDistribution(WIDTHS[0], WIDTHS[1], log=True)
    return 2.0 ** round(np.log2(value)) if is_usual_width else value
