"""The studies that follow the first: with corrected labels, of `s2d-refine`, and of `s2d-open`."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from time import time
from typing import Any

from optuna.trial import FrozenTrial

from jaxhash.base.errors import Caution, InputError, NumericalError
from jaxhash.base.progress import Report
from jaxhash.experiment.space import Space, make_space
from jaxhash.experiment.study import Params, asked_of, best, scored_trials
from jaxhash.experiment.sweep.plan import ANCHORS, FollowUp, Plan, counting_trials
from jaxhash.experiment.sweep.verdict import safe_trials
from jaxhash.experiment.trials import Tuning
from jaxhash.methods import registry
from jaxhash.methods.refinement import FEW_ROWS, MANY_ROWS

_SOFT_ANCHORS = (1000, 1250)  # the second doubles the cost of encoding with soft codewords
_MORE_STEPS = 3000
_TRIALS_EACH = 40  # of the first study, for each further trial of a follow-up
_NEARLY_PERFECT = 0.95  # a score above which a follow-up has no further trial
_FEW_WRONG = 0.03  # of the labels
_CLEAN = 0.94  # an mAP of new items that so many wrong labels would not allow
_SOLVED = 0.97  # one above which few rows could not show what refinement gains


def heeding_wrong_labels(plan: Plan, first: Tuning, say: Report) -> Plan:
    """The plan for the rest of one code length's sweep, which tries correcting labels if need be.

    A database of the training rows would reward learning their wrong labels, so it is left out.
    """
    leader = best(scored_trials(first.study))
    if (leader.user_attrs["new_items_map"] or 0) >= _CLEAN or plan.wrong_share <= _FEW_WRONG:
        return plan
    plan = copy(plan)
    plan.corrects = True
    note = f"note: about {plan.wrong_share:.0%} of the training labels look wrong, as check_labels "
    note += "or jaxhash labels shows, so correcting them is tried too"
    if plan.goal.tune_for == "both" and "new" in plan.validation.kinds():
        plan.goal = plan.goal._replace(tune_for="new")
        note += ", and models are judged on new items alone"
    say(Caution(note))
    return plan


def run_follow_ups(plan: Plan, first: Tuning, say: Report, progress: bool) -> dict[str, Tuning]:
    """Run or resume their studies, on the same validation queries. Gives those with a score."""
    tunings, bits = {}, first.bits
    for follow_up in _follow_ups(plan, best(scored_trials(first.study))):
        tuning, method = plan.open(first.store, bits, follow_up), follow_up.space.method.name
        try:
            _run(plan, tuning, follow_up, progress)
        except InputError as error:  # it may need more memory than the first study did
            say(Caution(f"warning: at {bits} bits, the trials of {method} end, since ", error))
        with suppress(NumericalError):  # no trial gave a score
            scored_trials(tuning.study)
            tunings[follow_up.kind] = tuning
    return tunings


def _run(plan: Plan, tuning: Tuning, follow_up: FollowUp, progress: bool) -> None:
    """There is one more trial than usual, if none so far is as good as the untuned model."""
    usual = follow_up.trials + plan.settings.trials // _TRIALS_EACH
    controls, title = plan.controls._replace(sampler="tpe"), f"{tuning.bits} bits, {follow_up.kind}"
    with counting_trials([tuning], usual, title, progress) as show:
        for budget in range(1, usual + 2):
            if time() > controls.deadline:
                return
            tuning.run(budget, show, controls, follow_up.starts, keep=True)
            with suppress(NumericalError):
                trials = scored_trials(tuning.study, budget)
                is_enough = budget >= usual and safe_trials(plan, tuning, trials)
                if is_enough or _is_above(plan, best(trials).values[0], _NEARLY_PERFECT):
                    return


def _is_above(plan: Plan, score: float, level: float) -> bool:
    """A user's metric may have any scale."""
    return isinstance(plan.goal.metric, str) and score >= level


def _follow_ups(plan: Plan, leader: FrozenTrial) -> Iterator[FollowUp]:
    """`leader` is the first study's best trial."""
    task, score = plan.validation.task, leader.values[0]
    if plan.corrects:
        yield _correction(plan, asked_of(leader))
    rows = int(task.labels.labelled[task.split.train].sum())
    is_solved = rows < FEW_ROWS and _is_above(plan, score, _SOLVED)
    if plan.has_follow_ups and plan.settings.refine and not is_solved:
        yield _refinement(plan, rows)
    if plan.has_follow_ups and plan.validates_on_unseen_classes:
        space = _space(plan, "s2d-open")
        yield FollowUp("open", space, space.starts(), 2)


def _correction(plan: Plan, leader: Params) -> FollowUp:
    """The first study's best options and its defaults, with corrected labels."""
    space = plan.space._replace(choices={**plan.space.choices, "correct_labels": (True,)})
    defaults = space.nearest(space.preset)
    starts = {"best": defaults | leader, "defaults": defaults}
    starts = starts if starts["best"] != defaults else {"defaults": defaults}
    return FollowUp("correction", space, starts, len(starts))


def _space(plan: Plan, method: str) -> Space:
    takes = registry.find(method, plan.views).options
    fixed = {name: value for name, value in plan.space.fixed.items() if name in takes}
    return make_space(method, None, fixed, views=plan.views)


def _refinement(plan: Plan, rows: int) -> FollowUp:
    """Trials are slow, so the most promising settings run first.

    On few rows, soft codewords and a descent each get a trial. On more, the larger model suits
    trained rows better, and the usual one may suit new items. More steps help only on many rows.
    If the plan `corrects`, the defaults get a trial with corrected labels too.
    """
    choices: dict[str, tuple[Any, ...]] = {}
    if "anchors" in plan.space.choices and "anchors" not in plan.settings.space:
        choices["anchors"] = _SOFT_ANCHORS if rows < FEW_ROWS else ANCHORS
    elif "anchors" in plan.space.names:  # the user's own limits hold
        choices["anchors"] = (plan.space.nearest(None)["anchors"],)
    if rows > MANY_ROWS:
        choices["steps"] = None, _MORE_STEPS
    larger = {name: values[-1] for name, values in choices.items()}
    if rows < FEW_ROWS:
        choices["refinement"] = "auto", "descent"
    if plan.corrects:
        choices["correct_labels"] = False, True
    space = _space(plan, "s2d-refine")._replace(choices=choices)
    defaults = space.nearest(None)
    starts = {"larger": defaults | larger, "defaults": defaults}
    if rows < FEW_ROWS:
        starts = {"defaults": defaults, "descent": defaults | {"refinement": "descent"}} | starts
    if plan.corrects:
        starts = {"corrected": defaults | {"correct_labels": True}} | starts
    distinct = {x: point for x, point in starts.items() if x == "defaults" or point != defaults}
    trials = 2 if rows < FEW_ROWS or plan.goal.tune_for == "new" else 1
    return FollowUp("refinement", space, distinct, trials + plan.corrects)
