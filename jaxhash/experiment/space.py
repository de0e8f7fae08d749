"""What a study searches: the ranges and lists of a method's options, and its first points."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from optuna import Study, Trial
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from jaxhash.base.errors import InputError, message
from jaxhash.experiment.study import Params, asked_of
from jaxhash.experiment.task import Recipe
from jaxhash.methods import registry
from jaxhash.methods.method import Method

WIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)  # a list, so that trials share kernel matrices


class Space(NamedTuple):
    """A positive range has a log scale. One whose ends are `int` holds whole numbers."""

    method: Method
    preset: str | None
    fixed: dict[str, Any]
    ranges: dict[str, tuple[Any, Any]]
    choices: Mapping[str, tuple[Any, ...]] = {}  # also for sizes, since each is compiled anew

    @property
    def names(self) -> list[str]:
        return [*self.ranges, *self.choices]

    @property
    def size(self) -> float:
        """How many different points it has. That is 1 if nothing is searched."""
        counts = [
            high - low + 1 if type(low) is int or low == high else math.inf
            for low, high in self.ranges.values()
        ]
        return math.prod([*counts, *map(len, self.choices.values())])

    @property
    def distributions(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, (low, high) in self.ranges.items():
            kind = IntDistribution if type(low) is int else FloatDistribution
            found[name] = kind(low, high, log=low > 0)
        return found | {name: CategoricalDistribution(x) for name, x in self.choices.items()}

    def holds(self, name: str, value: Any) -> bool:
        if name not in self.ranges:
            return value in self.choices.get(name, ())
        low, high = self.ranges[name]
        return isinstance(value, int | type(low)) and low <= value <= high

    def check_suits(self, study: Study) -> None:
        """Optuna refuses a parameter whose scale or list of values differs between trials."""
        ours = (x for x in study.get_trials(deepcopy=False) if "worker" in x.user_attrs)
        earlier = {name: x for trial in ours for name, x in trial.distributions.items()}
        for name, now in self.distributions.items():
            if (was := _described(earlier.get(name, now))) != _described(now):
                raise InputError(
                    f"the study {study.study_name!r} was run with {was} for {name}, and cannot go "
                    f"on with {_described(now)}: " + message("use another {name}")
                )

    def suggest(self, trial: Trial) -> Params:
        """A user may enqueue values that the space lacks. Optuna would refuse some, such as 0."""
        asked = asked_of(trial.study.get_trials(deepcopy=False)[trial.number])
        params = {name: value for name, value in asked.items() if not self.holds(name, value)}
        if params:
            trial.set_user_attr("outside_the_space", dict(params))
        for name in (name for name in self.names if name not in params):
            if name in self.choices:
                params[name] = trial.suggest_categorical(name, self.choices[name])
            else:
                low, high = self.ranges[name]
                draw: Any = trial.suggest_int if type(low) is int else trial.suggest_float
                params[name] = draw(name, low, high, log=low > 0)
        return params

    def nearest(self, preset: str | None) -> Params:
        """A preset's values of the searched options, each moved into the space if it is outside.

        An option that the method chooses from the data is left out, unless its list has None.
        """
        settings, found = registry.settings(self.method, preset, {}), {}
        for name, (low, high) in self.ranges.items():
            if settings[name] is not None:
                found[name] = min(max(settings[name], low), high)
        for name, values in self.choices.items():
            found[name] = settings[name] if settings[name] in values else values[0]
        return found

    def starts(self) -> dict[str, Params]:
        """The paper's values, and our defaults."""
        paper, defaults = self.nearest("paper"), self.nearest(None)
        return (
            {"defaults": defaults} if paper == defaults else {"paper": paper, "defaults": defaults}
        )

    def recipe(self, params: Params, bits: int) -> Recipe:
        return Recipe(self.method, bits, self.fixed | params, self.preset)

    def untuned(self, bits: int) -> Recipe:
        return self.recipe(self.nearest(self.preset), bits)


def _described(kind: Any) -> str:
    if isinstance(kind, CategoricalDistribution):
        return f"a fixed list {list(kind.choices)}"
    numbers = "whole numbers" if isinstance(kind, IntDistribution) else "real numbers"
    return f"a range of {numbers} on a {'log' if kind.log else 'linear'} scale"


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
    ranges = {"width": list(WIDTHS), **ranges} if tune_width else ranges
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
            choices[name] = tuple(dict.fromkeys(values))
            searched.pop(name, None)
        elif values[0] > values[1]:
            raise InputError(f"the space of {name} needs low ≤ high: {given}")
        else:
            kind = float if float in kinds else int
            searched[name] = kind(values[0]), kind(values[1])
            choices.pop(name, None)
    return Space(method, preset, {name: settings[name] for name in fixed}, searched, choices)
