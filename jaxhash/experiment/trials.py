"""Tuning a method: a study of one space at one code length, and how its trials are scored."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from optuna import Study, Trial, TrialPruned
from optuna.pruners import BasePruner, MedianPruner, NopPruner
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial

from jaxhash.base.arrays import unpack_bits
from jaxhash.base.progress import following_stages
from jaxhash.experiment.proposals import Proposals
from jaxhash.experiment.protocol import ANOTHER_FOLDER, Record
from jaxhash.experiment.results import Results
from jaxhash.experiment.scoring import Goal, Scorer
from jaxhash.experiment.space import Space
from jaxhash.experiment.storage import StudyStore
from jaxhash.experiment.study import Params, Point, Search, open_study, work
from jaxhash.experiment.task import Encoded, Recipe
from jaxhash.methods.refinement import STAGES

_BALANCE_ROWS = 20_000
# The first stage ends at the peak of the learning rate, and says little.
_PRUNERS = {"median": MedianPruner(n_startup_trials=1, n_warmup_steps=2), "none": NopPruner()}


class Controls(NamedTuple):
    """What Optuna's users expect to set. `deadline` is a `time.time()`."""

    sampler: str | BaseSampler = "tpe"
    pruner: str | BasePruner = "median"
    callbacks: Sequence[Callable[[Study, FrozenTrial], object]] = ()
    deadline: float = math.inf
    alone: bool = True  # whether this worker may fit a whole batch, since no other will


class Tuning:
    """A study, which is opened or created under its `name`, or beside one of another version.

    The `record` has the protocol, and whatever else must be the same for the study to be resumed.
    If it differs, the error advises the `way_out`.
    """

    def __init__(
        self,
        store: StudyStore,
        results: Results,
        name: str,
        record: Record,
        scorer: Scorer,
        goal: Goal,
        space: Space,
        bits: int,
        way_out: str = ANOTHER_FOLDER,
        apart_by: object = None,
    ) -> None:
        """A change in `apart_by`, as in the method's version, starts another study."""
        self.store, self.results, self.scorer = store, results, scorer
        self.goal, self.space, self.bits = goal, space, bits
        setup = {"validation_queries": len(scorer.task.split.query), "options": space.fixed}
        setup |= {"metric": goal.name, "tune_for": goal.tune_for}
        version = [
            *space.recipe({}, bits).identity,
            dict(space.method.fixed),
            goal.version,
            apart_by,
        ]
        self.study = open_study(store, name, version, record | setup, way_out)

    def run(
        self,
        budget: int,
        after_each: Callable[[], object],
        controls: Controls = Controls(),  # noqa: B008
        starts: Mapping[str, Params] | None = None,
        keep: bool = False,
    ) -> None:
        """Run trials until the study has `budget` of them, or has tried every point.

        The first are the `starts`, or else the space's own. `keep` is as in `Task.train`.
        """
        space, sampler, pruner = self.space, controls.sampler, controls.pruner
        space.check_suits(self.study)
        seed = self.scorer.task.seed, self.bits
        proposals = Proposals(space, starts or space.starts(), seed, random=sampler == "random")
        batch: Iterator[Point] = iter(())

        def propose(earlier: Sequence[FrozenTrial]) -> Point | None:
            nonlocal batch
            point = next(batch := proposals.upcoming(earlier))
            if point.name is None and not isinstance(sampler, str):
                batch, self.study.sampler = iter(()), sampler
                return None
            return point

        def score(params: Params, trial: Trial) -> float:
            others = (space.recipe(point.params, self.bits) for point in batch if controls.alone)
            return self._score(trial, space.recipe(params, self.bits), others, keep)

        self.study.pruner = _PRUNERS[pruner] if isinstance(pruner, str) else pruner
        search = Search(propose, space.suggest, score, controls.callbacks, controls.deadline)
        work(self.store, self.study, int(min(budget, space.size)), search, after_each)

    def _score(self, trial: Trial, recipe: Recipe, others: Iterator[Recipe], keep: bool) -> float:
        """A trial: fit on the training rows, and score on the validation queries."""
        scorer = self.scorer
        with following_stages(partial(_report_stage, trial)):
            cell, encoded = self.results.evaluate(scorer.task, recipe, others, keep)
        scores, values = scorer.scores(encoded), scorer.values(encoded, self.goal)
        attributes = {
            "map": scores.map,
            **{f"map, {name}": score for name, score in scores.by_direction.items()},
            "new_items_map": scorer.new_items_map(encoded),
            "precision": scores.precision,
            "precision_radius_2": scores.radius_2,
            **_balance(encoded, self.bits),
            "seconds": cell["seconds"],
            "by_database": values,
        }
        for name, value in attributes.items():
            trial.set_user_attr(name, value)
        return float(np.mean([*values.values()]))


def _report_stage(trial: Trial, stage: int, score: float) -> None:
    trial.report(score, stage)
    if stage < STAGES and trial.should_prune():
        raise TrialPruned


def _balance(encoded: Encoded, bits: int) -> dict[str, Any]:
    """`bit_balance` is 1 if every bit splits the database evenly."""
    sample = np.vstack([x[:: -(-len(x) // _BALANCE_ROWS)] for x in encoded.database.values()])
    ones = unpack_bits(sample, bits).mean(0)
    return {
        "bit_balance": float(1 - np.abs(2 * ones - 1).mean()),
        "constant_bits": int(np.sum((ones == 0) | (ones == 1))),
    }
