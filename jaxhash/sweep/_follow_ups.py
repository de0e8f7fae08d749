"""The follow-up studies: other methods that may beat the best trial of `s2d-boost`."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from optuna.trial import FrozenTrial

from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.progress import Report
from jaxhash.experiment.storage import StudyStore
from jaxhash.experiment.study import Params, best
from jaxhash.experiment.tuning import WIDTHS, Space, make_space
from jaxhash.methods import registry
from jaxhash.methods.descent import has_few_rows
from jaxhash.sweep._plan import Plan

_TRIALS_EACH = 5  # trials of the first study, for each trial of a follow-up
_NEARLY_PERFECT = 0.95  # a score above which a follow-up gets one trial, with its defaults
_MORE_ANCHORS, _MORE_SOFT_ANCHORS = 2000, 1250  # either doubles the cost of encoding
_MORE_STEPS = 3000

Kind = Literal["tuned", "refinement", "open"]  # the last two are keys in the results


class Finalist(NamedTuple):
    """A study's best trial."""

    kind: Kind
    space: Space
    trial: FrozenTrial

    @property
    def score(self) -> float:
        return self.trial.values[0]

    @property
    def keywords(self) -> dict[str, Any]:
        """Those of `fit`."""
        return self.space.keywords(self.trial.params)


class _FollowUp(NamedTuple):
    kind: Kind
    space: Space
    starts: dict[str, Params]  # the first trials, by name


def run_follow_ups(
    plan: Plan, store: StudyStore, bits: int, tuned: Finalist, say: Report
) -> list[Finalist]:
    """Run or resume their studies, on the same validation queries."""
    budget = max(plan.settings.trials // _TRIALS_EACH, 1) if tuned.score < _NEARLY_PERFECT else 1
    finalists = []
    for kind, space, starts in _follow_ups(plan, tuned):
        study = plan.open(store, bits, space, suffix=f"-{kind}")
        try:
            with plan.progress(study, budget, f"{bits} bits, {space.method}") as show:
                plan.work(store, study, bits, show, space, starts, budget)
        except InputError as error:  # it may need more memory than the first study did
            say(f"warning: at {bits} bits, the trials of {space.method} end, since {error}")
        with suppress(NumericalError):  # no trial gave a score
            finalists.append(Finalist(kind, space, best(study)))
    return finalists


def _follow_ups(plan: Plan, tuned: Finalist) -> Iterator[_FollowUp]:
    if plan.tries_refinement:
        yield _refinement(plan, tuned.trial.params)
    if plan.has_follow_ups and plan.validates_on_unseen_classes:
        space = _space(plan, "s2d-open")
        yield _FollowUp("open", space, space.starts())


def _space(plan: Plan, method: str, **more: Any) -> Space:
    takes = registry.find(method).options
    return make_space(
        method, None, {x: y for x, y in plan.space.fixed.items() if x in takes}, **more
    )


def _refinement(plan: Plan, tuned: Params) -> _FollowUp:
    """Trials are slow, so the most promising settings run first."""
    rows = int(plan.validation.labels.labelled[plan.validation.split.train].sum())
    usual = registry.settings("s2d-refine", None, {})
    few = has_few_rows(rows, plan.space.fixed.get("anchors", usual["anchors"]))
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
    starts = {"defaults": defaults, "larger": defaults | larger}
    starts["tuned"] = starts["larger"] | {x: tuned[x] for x in inherited if x in tuned}
    starts["descent" if few else "faster"] = starts["larger"] | (
        {"refinement": "descent"} if few else {"learning_rate": 2 * usual["learning_rate"]}
    )
    distinct = {str(point): name for name, point in reversed(starts.items())}
    starts = {name: point for name, point in starts.items() if name in distinct.values()}
    return _FollowUp("refinement", space, starts)
