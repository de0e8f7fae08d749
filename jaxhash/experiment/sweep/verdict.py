"""Which model a sweep returns: the best that clearly beats the untuned one, or else that one.

All of this is decided on the validation queries.
"""

import math
from contextlib import suppress
from statistics import fmean, stdev
from typing import NamedTuple

from optuna.trial import FrozenTrial

from jaxhash.experiment.results import FAILURES
from jaxhash.experiment.scoring import Scorer
from jaxhash.experiment.study import asked_of, best, scored_trials
from jaxhash.experiment.sweep.plan import Plan
from jaxhash.experiment.task import Encoded, Recipe
from jaxhash.experiment.trials import Tuning

_OPTIMISM = 2  # a gain on a sample is tried on all rows, if so many times it could win
_SEEDS = 3  # of the untuned model, whose spread is the noise of the seed


class Finalist(NamedTuple):
    """A study's candidate, with its scores on the whole validation task."""

    recipe: Recipe
    score: float
    gain: float  # over the untuned model
    noise: float  # the gain that the queries and the seed alone would give once in forty times
    loses_on: list[str]  # the kinds of database on which it trails the untuned model

    @property
    def is_better(self) -> bool:
        return self.gain > self.noise and not self.loses_on


class Verdict(NamedTuple):
    """`winner` is a key of `finalists`, or None for the `untuned` model."""

    untuned: Recipe
    by_seed: list[float]  # the untuned model's scores on the trials' task
    tuned: Recipe  # the candidate of the first study, which may be no finalist
    finalists: dict[str, Finalist]
    winner: str | None

    @property
    def recipe(self) -> Recipe:
        return self.untuned if self.winner is None else self.finalists[self.winner].recipe


def decide(plan: Plan, tunings: dict[str, Tuning]) -> Verdict:
    untuned = plan.space.untuned(tunings["tuned"].bits)
    by_seed = _fits(plan, plan.screening, untuned, _SEEDS if plan.space.size > 1 else 0)
    scores = [fmean(plan.screening.values(x, plan.goal).values()) for x in by_seed]
    # Where trials ran on a sample, the seeds' spread there stands for that on all the rows.
    is_sampled = plan.screening is not plan.validation
    usual = _fits(plan, plan.validation, untuned, 1) if is_sampled else by_seed
    leaders, finalists, spread = {}, dict[str, Finalist](), stdev(scores) if len(scores) > 1 else 0
    for kind, tuning in reversed(tunings.items()):
        trials = scored_trials(tuning.study)
        trial = best(safe_trials(plan, tuning, trials) or trials)
        leaders[kind] = recipe = tuning.space.recipe(asked_of(trial), untuned.bits)
        if tuning.scorer is not plan.validation and scores:
            hoped = _OPTIMISM * (_value(trial, plan) - fmean(scores) + 2 * spread)
            if any(other.is_better and other.gain > hoped for other in finalists.values()):
                continue
        with suppress(*FAILURES):  # on more rows than its trial had
            finalists[kind] = _finalist(plan, recipe, usual, spread)
    has_failed = not usual and plan.space.size > 1  # any other model is then better
    better = [kind for kind, finalist in finalists.items() if finalist.is_better or has_failed]
    winner = max(reversed(better), key=lambda kind: finalists[kind].score, default=None)
    return Verdict(untuned, scores, leaders["tuned"], finalists, winner)


def _value(trial: FrozenTrial, plan: Plan) -> float:
    """Its score for the present goal, which wrong labels may have narrowed since it ran."""
    kinds = plan.screening.kinds(plan.goal.tune_for)
    return fmean(trial.user_attrs["by_database"][kind] for kind in kinds)


def _fits(plan: Plan, scorer: Scorer, recipe: Recipe, seeds: int) -> list[Encoded]:
    """A model's codes from the task's seed and from the next few, as far as it can be fitted."""
    task, found = scorer.task, []
    for more in range(seeds):
        with suppress(*FAILURES):
            seeded = recipe._replace(seed=task.seed + more if more else None)
            found.append(plan.results.evaluate(task, seeded, keep=not more).encoded)
    return found


def safe_trials(plan: Plan, tuning: Tuning, trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """Those that trail the untuned model on no kind of database."""
    untuned = _fits(plan, tuning.scorer, plan.space.untuned(tuning.bits), 1)
    floor = [tuning.scorer.values(encoded, plan.goal) for encoded in untuned]
    return [trial for trial in trials if not _trails(trial.user_attrs["by_database"], floor)]


def _trails(values: dict[str, float], others: list[dict[str, float]]) -> list[str]:
    kinds = others[0] if others else ()
    return [kind for kind in kinds if values[kind] < fmean(each[kind] for each in others)]


def _finalist(plan: Plan, recipe: Recipe, untuned: list[Encoded], spread: float) -> Finalist:
    """`untuned` has that model's codes from one seed or more, and `spread` is the seeds'."""
    scorer, goal = plan.validation, plan.goal
    encoded = plan.results.evaluate(scorer.task, recipe, keep=True).encoded
    values, gain, noise = scorer.values(encoded, goal), 0.0, 0.0
    if untuned:
        gain, of_queries = scorer.gain(encoded, untuned, goal)
        noise = math.hypot(of_queries, 2 * spread * (1 + 1 / len(untuned)) ** 0.5)
    loses_on = _trails(values, [scorer.values(x, goal) for x in untuned])
    return Finalist(recipe, fmean(values.values()), gain, noise, loses_on)
