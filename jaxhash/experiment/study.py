"""Studies that several workers share, and that resume after any of them is killed.

Workers take turns to look at a study and claim a trial. So none overshoots the budget, and a
running trial of ours with no recorded owner belongs to a worker that died in its turn. A worker
that was paused for so long that it lost its turn gives up the trial that it then claims. A trial
that the user asked for has neither a point nor an owner, and is left alone.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import count
from time import sleep, time
from typing import Any, NamedTuple

import optuna
from optuna import Study, Trial
from optuna.exceptions import UpdateFinishedTrialError
from optuna.storages import InMemoryStorage
from optuna.trial import FrozenTrial, TrialState

from jaxhash.base.archive import check_version
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.experiment._server import ServerStore
from jaxhash.experiment.protocol import ANOTHER_FOLDER, check_same, metric_name
from jaxhash.experiment.storage import StudyStore, quiet_optuna

FORMAT_VERSION = 2
_ATTEMPTS = 3  # a point that kills its worker this often is given up
_WAIT = 0.2  # seconds between looks at other workers' trials

Params = dict[str, Any]


class _TurnLostError(Exception):
    """Other workers may have spent the budget since this one counted the trials."""


class Point(NamedTuple):
    """What a trial is to try. One that is not sampled has a name."""

    name: str | None
    params: Params


class Search(NamedTuple):
    """How trials are chosen and scored."""

    # From the last attempt at each point. None leaves the choice to the study's own sampler.
    propose: Callable[[Sequence[FrozenTrial]], Point | None]
    suggest: Callable[[Trial], Params]
    objective: Callable[[Params, Trial], float]
    callbacks: Sequence[Callable[[Study, FrozenTrial], Any]] = ()
    deadline: float = math.inf  # after which no trial starts, once one has a score


class _ServerStudy(Study):
    """It is pickled as a copy in memory, since reaching the server again would take a password."""

    def __init__(self, name: str, store: ServerStore) -> None:
        super().__init__(name, store.storage)
        self._server = store.storage

    def __reduce__(self) -> tuple[type[Study], tuple[str, InMemoryStorage]]:
        name, memory = self.study_name, InMemoryStorage()
        with quiet_optuna():
            optuna.copy_study(from_study_name=name, from_storage=self._server, to_storage=memory)
        return Study, (name, memory)


def open_study(
    store: StudyStore,
    stem: str,
    version: list[Any],
    identity: Mapping[str, Any],
    way_out: str = ANOTHER_FOLDER,
) -> Study:
    """Create the study, or check that the stored one was made under the same `identity`.

    Studies of another `version` of the method stay as they are. This one is then STEM-2, or STEM-3.
    """
    with store.turn():
        for name in (f"{stem}-{number}" if number > 1 else stem for number in count(1)):
            study = optuna.create_study(
                storage=store.storage, study_name=name, direction="maximize", load_if_exists=True
            )
            stored = study.user_attrs.get("jaxhash")
            ours = isinstance(stored, dict) or not study.get_trials(deepcopy=False)
            if not ours or study.directions != [optuna.study.StudyDirection.MAXIMIZE]:
                raise InputError(f"the study {name!r} was not made by jaxhash: " + way_out)
            if stored is None:
                stored = {"format_version": FORMAT_VERSION, **identity, "version": version}
                study.set_user_attr("jaxhash", stored)
            check_version(stored.get("format_version"), FORMAT_VERSION, f"the study {name!r}")
            if stored.get("version") == version:
                break
        check_same(stored or {}, identity, f"cannot resume the study {name!r}, which", way_out)
        if study.metric_names is None:  # or the dashboard says "Objective 0"
            study.set_metric_names([f"validation {metric_name(identity['metric'], identity)}"])
    return _ServerStudy(name, store) if isinstance(store, ServerStore) else study


def counted_trials(study: Study) -> list[FrozenTrial]:
    """The trials that count: those that gave a score, were pruned, or failed for a known reason."""
    return [trial for trial in study.get_trials(deepcopy=False) if _is_spent(trial)]


def scored_trials(study: Study, first: int | None = None) -> list[FrozenTrial]:
    """Those that we scored, among all that count or the `first` few. It raises if there is none."""
    trials = counted_trials(study)[:first]
    if scored := list(filter(_is_scored, trials)):
        return scored
    reasons = dict.fromkeys(x.user_attrs.get("failure", x.state.name.lower()) for x in trials)
    reason = "; ".join(list(reasons)[:3])
    raise NumericalError(f"all {len(trials)} trials of {study.study_name!r} failed: {reason}")


def best(trials: Sequence[FrozenTrial]) -> FrozenTrial:
    """The earliest with the highest score."""
    return max(trials, key=lambda trial: trial.values[0])


def point_of(trial: FrozenTrial) -> str:
    """What all attempts at the same settings are called."""
    return trial.user_attrs.get("point", f"trial {trial.number}")


def asked_of(trial: FrozenTrial) -> Params:
    """Its parameters, with those that were enqueued and that Optuna has not recorded."""
    return trial.system_attrs.get("fixed_params", {}) | trial.params


def work(
    store: StudyStore, study: Study, budget: int, search: Search, after_each: Callable[[], object]
) -> None:
    """Run trials, or wait for those of other workers, until the study has spent its budget.

    It ends sooner at the deadline, or if a callback or a sampler stops the study.
    """
    is_stopped = False
    while not is_stopped:
        with ExitStack() as turn:
            turn.enter_context(store.turn())
            fail_dead_trials(store, study)
            trials = study.get_trials(deepcopy=False)
            done = sum(map(_is_spent, trials))
            if done >= budget or (time() > search.deadline and any(map(_is_scored, trials))):
                return
            if done + sum(x.state is TrialState.RUNNING and _is_ours(x) for x in trials) < budget:
                _queue_next(study, trials, search)
                _run_trial(store, study, search, end_turn=turn.close)
                is_stopped = study._stop_flag  # which `Study.stop` sets
            else:
                turn.close()
                sleep(_WAIT)
        after_each()


def _run_trial(
    store: StudyStore, study: Study, search: Search, end_turn: Callable[[], None]
) -> None:
    """Run one trial. A worker that is wrongly taken for dead loses only this trial."""
    raised: list[BaseException] = []  # by the trial itself, and not by Optuna as it ends the trial

    def score(trial: Trial) -> float:
        store.sign(trial)
        if not store.has_turn():
            raise _TurnLostError
        params = search.suggest(trial)
        end_turn()
        try:
            return search.objective(params, trial)
        except InputError as error:
            # Only what a user has enqueued can be wrong for one trial, and right for the next.
            if isinstance(error, NumericalError) or "outside_the_space" in trial.user_attrs:
                trial.set_user_attr("failure", str(error))
                raise NumericalError(*error.args) from error
            raise

    def run(trial: Trial) -> float:
        try:
            return score(trial)
        except BaseException as error:
            raised.append(error)
            raise

    try:
        expected = NumericalError, _TurnLostError
        study.optimize(run, n_trials=1, catch=expected, callbacks=search.callbacks)
    except Exception as error:
        cause: BaseException = error
        if isinstance(error, AssertionError | UnboundLocalError) and error not in raised:
            cause = error.__context__ or error  # Optuna's, when it cannot end a trial
        if _was_ended(cause):
            if (
                not raised
                or isinstance(raised[0], NumericalError | _TurnLostError | optuna.TrialPruned)
                or _was_ended(raised[0])
            ):
                return
            cause = raised[0]  # such as Ctrl-C
        raise cause from cause.__cause__


def _was_ended(error: BaseException) -> bool:
    """Whether this is how Optuna says that another worker has ended the trial."""
    told = isinstance(error, ValueError) and str(error).startswith("Cannot tell a ")
    return told or isinstance(error, UpdateFinishedTrialError)


def _is_spent(trial: FrozenTrial) -> bool:
    failed = trial.state is TrialState.FAIL and "failure" in trial.user_attrs
    return failed or trial.state in (TrialState.COMPLETE, TrialState.PRUNED)


def _is_ours(trial: FrozenTrial) -> bool:
    return not trial.user_attrs.keys().isdisjoint(("point", "worker"))


def _is_scored(trial: FrozenTrial) -> bool:
    return trial.state is TrialState.COMPLETE and _is_ours(trial)


def fail_dead_trials(store: StudyStore, study: Study) -> None:
    """Call this with the store's lock held.

    Otherwise, a trial with no owner may be one that another worker is just claiming.
    """
    optuna.storages.fail_stale_trials(study)
    for trial in filter(_is_ours, study.get_trials(deepcopy=False, states=[TrialState.RUNNING])):
        worker = trial.user_attrs.get("worker")
        if store.has_turn() if worker is None else store.has_died(worker):
            with suppress(UpdateFinishedTrialError):
                study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)


def _queue_next(study: Study, trials: list[FrozenTrial], search: Search) -> None:
    """Queue a point that was interrupted, or else a new one, unless one is waiting already."""
    attempts: dict[str, list[FrozenTrial]] = defaultdict(list)
    for trial in trials:
        if trial.state is TrialState.WAITING:
            return
        attempts[point_of(trial)].append(trial)
    for name, tried in attempts.items():
        interrupted = all(x.state is TrialState.FAIL and not _is_spent(x) for x in tried)
        if interrupted and _is_ours(tried[0]) and len(tried) < _ATTEMPTS:
            return study.enqueue_trial(asked_of(tried[0]), user_attrs={"point": name})
    if point := search.propose([tried[-1] for tried in attempts.values()]):
        study.enqueue_trial(
            point.params, user_attrs={"point": point.name or f"trial {len(trials)}"}
        )
