"""The studies that follow one of `s2d-boost`: methods that may beat its best trial."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from optuna.trial import FrozenTrial

from jaxhash.base.errors import InputError, NumericalError
from jaxhash.experiment.space import WIDTHS, Space, make_space
from jaxhash.experiment.storage import Store
from jaxhash.experiment.study import Params, best
from jaxhash.methods import registry
from jaxhash.sweep._plan import Plan

_TRIALS_EACH = 5  # of the first study, for each of a rival's
_NEARLY_PERFECT = 0.95  # a score above which a rival gets one trial, with its defaults
_LITTLE_LEFT = 0.98  # and above which that trial is not worth compiling soft codewords for
_FEW_ROWS = 7000
_MORE_ANCHORS, _MORE_SOFT_ANCHORS = 2000, 1250  # either doubles the cost of encoding
_MORE_STEPS = 3000


class Rival(NamedTuple):
    """A rival's best trial."""

    kind: str  # "refinement" or "open", its key in the results
    keywords: dict[str, Any]  # of `fit`
    trial: FrozenTrial


def try_rivals(
    plan: Plan, store: Store, bits: int, tuned: FrozenTrial, say: Callable[[str], object]
) -> list[Rival]:
    """Run or resume their studies, on the same validation queries."""
    studies = {}
    if plan.tries_refinement:
        studies["refinement"] = _refinement(plan, tuned)
    if plan.has_rivals and plan.validates_on_unseen_classes:
        space = _space(plan, "s2d-open")
        studies["open"] = space, space.starts()
    rivals, worthwhile = [], tuned.values[0] < _NEARLY_PERFECT
    for kind, (space, starts) in studies.items():
        budget = max(plan.settings.trials // _TRIALS_EACH, 1) if worthwhile else 1
        study = plan.open(store, bits, space, suffix=f"-{kind}")
        try:
            with plan.progress(study, budget, f"{bits} bits, {space.method}") as show:
                plan.work(store, study, bits, show, space, starts, budget)
        except InputError as error:  # it may need more memory than the first study did
            say(f"warning: at {bits} bits, the trials of {space.method} end, since {error}")
        with suppress(NumericalError):  # no trial gave a score
            trial = best(study)
            rivals.append(Rival(kind, space.keywords(trial.params), trial))
    return rivals


def _space(plan: Plan, method: str, **more: Any) -> Space:
    takes = registry.find(method).options
    return make_space(
        method, None, {x: y for x, y in plan.space.fixed.items() if x in takes}, **more
    )


def _refinement(plan: Plan, trial: FrozenTrial) -> tuple[Space, dict[str, Params]]:
    """Trials are dear, so the first ones are those most likely to pay."""
    rows = int(plan.validation.labels.labelled[plan.validation.split.train].sum())
    tuned = trial.params
    few, usual = rows < _FEW_ROWS, registry.settings("s2d-refine", None, {})
    choices: dict[str, tuple[Any, ...]] = {"steps": (None, _MORE_STEPS)}
    if "anchors" in plan.space.choices:
        choices["anchors"] = usual["anchors"], _MORE_SOFT_ANCHORS if few else _MORE_ANCHORS
    larger = {name: values[-1] for name, values in choices.items()}
    if few:
        choices["refinement"] = "auto", "descent"
    inherited = [name for name in plan.space.ranges if name not in ("alpha", "beta", "lam")]
    ranges = {name: list(plan.space.ranges.get(name, WIDTHS)) for name in inherited}
    space = _space(plan, "s2d-refine", ranges=ranges)._replace(choices=choices)
    defaults = space.starts()["defaults"]
    if few and trial.values[0] >= _LITTLE_LEFT and "refinement" in defaults:
        return space, {"descent": defaults | {"refinement": "descent"}}
    starts = {"defaults": defaults, "larger": defaults | larger}
    starts["tuned"] = starts["larger"] | {x: tuned[x] for x in inherited if x in tuned}
    starts["descent" if few else "faster"] = starts["larger"] | (
        {"refinement": "descent"} if few else {"learning_rate": 2 * usual["learning_rate"]}
    )
    distinct = {str(point): name for name, point in reversed(starts.items())}
    return space, {name: point for name, point in starts.items() if name in distinct.values()}
