"""Studies that several workers share, and that resume after any of them is killed.

Workers take turns to look at a study and claim a trial. So none overshoots the budget, and a
running trial with no recorded owner belongs to a worker that died in its turn. A worker that was
paused for so long that it lost its turn gives up the trial that it then claims.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from time import sleep
from typing import Any, NamedTuple

import optuna
from optuna import Study, Trial
from optuna.exceptions import UpdateFinishedTrialError
from optuna.samplers import BaseSampler
from optuna.storages import InMemoryStorage
from optuna.trial import FrozenTrial, TrialState

from jaxhash.base.archive import check_version
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.experiment._server import ServerStore
from jaxhash.experiment.protocol import ANOTHER_FOLDER, check_same, metric_name
from jaxhash.experiment.storage import StudyStore, quiet_optuna

FORMAT_VERSION = 1
_ATTEMPTS = 3  # a point that kills its worker this often is given up
_WAIT = 0.2  # seconds between looks at other workers' trials

Params = dict[str, Any]


class _TurnLostError(Exception):
    """Other workers may have spent the budget since this one counted the trials."""


class Search(NamedTuple):
    """How trials are chosen and scored."""

    sampler: Callable[[int], BaseSampler]  # for a trial's number
    suggest: Callable[[Trial], Params]
    objective: Callable[[Params, Trial], float]
    starts: Mapping[str, Params]  # points, by name, that come before any that are sampled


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
    store: StudyStore, name: str, identity: Mapping[str, Any], way_out: str = ANOTHER_FOLDER
) -> Study:
    """Create the study, or check that the stored one was made under the same `identity`."""
    with store.turn():
        study = optuna.create_study(
            storage=store.storage, study_name=name, direction="maximize", load_if_exists=True
        )
        stored = study.user_attrs.get("jaxhash")
        ours = isinstance(stored, dict) or not study.get_trials(deepcopy=False)
        if not ours or study.directions != [optuna.study.StudyDirection.MAXIMIZE]:
            raise InputError(f"the study {name!r} was not made by jaxhash: " + way_out)
        if stored is None:
            study.set_user_attr("jaxhash", {"format_version": FORMAT_VERSION, **identity})
        else:
            check_version(stored.get("format_version"), FORMAT_VERSION, f"the study {name!r}")
            check_same(stored, identity, f"cannot resume the study {name!r}, which", way_out)
        if study.metric_names is None:  # or the dashboard says "Objective 0"
            study.set_metric_names([f"validation {metric_name(identity['metric'], identity)}"])
    return _ServerStudy(name, store) if isinstance(store, ServerStore) else study


def counted_trials(study: Study) -> list[FrozenTrial]:
    """The trials that count: those that gave a score, or failed for a recorded reason."""
    return [trial for trial in study.get_trials(deepcopy=False) if _is_spent(trial)]


def best(study: Study, first: int | None = None) -> FrozenTrial:
    """The earliest trial with the highest score, among all that count or the `first` few."""
    trials = counted_trials(study)[:first]
    if complete := [trial for trial in trials if trial.state is TrialState.COMPLETE]:
        return max(complete, key=lambda trial: trial.values[0])
    reasons = "; ".join(list(dict.fromkeys(trial.user_attrs["failure"] for trial in trials))[:3])
    raise NumericalError(f"all {len(trials)} trials of {study.study_name!r} failed: {reasons}")


def work(
    store: StudyStore, study: Study, budget: int, search: Search, after_each: Callable[[], object]
) -> None:
    """Run trials, or wait for those of other workers, until the study has spent its budget."""
    while True:
        with ExitStack() as turn:
            turn.enter_context(store.turn())
            fail_dead_trials(store, study)
            trials = study.get_trials(deepcopy=False)
            done = sum(map(_is_spent, trials))
            if done >= budget:
                return
            if done + sum(trial.state is TrialState.RUNNING for trial in trials) < budget:
                study.sampler = search.sampler(_queue_next(study, trials, search.starts))
                _run_trial(store, study, search, end_turn=turn.close)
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
        except NumericalError as error:
            trial.set_user_attr("failure", str(error))
            raise

    def run(trial: Trial) -> float:
        try:
            return score(trial)
        except BaseException as error:
            raised.append(error)
            raise

    try:
        study.optimize(run, n_trials=1, catch=(NumericalError, _TurnLostError))
    except Exception as error:
        cause: BaseException = error
        if isinstance(error, AssertionError | UnboundLocalError) and error not in raised:
            cause = error.__context__ or error  # Optuna's, when it cannot end a trial
        if _was_ended(cause):
            if (
                not raised
                or isinstance(raised[0], NumericalError | _TurnLostError)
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
    return failed or trial.state is TrialState.COMPLETE


def fail_dead_trials(store: StudyStore, study: Study) -> None:
    """Call this with the store's lock held.

    Otherwise, a trial with no owner may be one that another worker is just claiming.
    """
    optuna.storages.fail_stale_trials(study)
    for trial in study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
        worker = trial.user_attrs.get("worker")
        if store.has_turn() if worker is None else store.has_died(worker):
            with suppress(UpdateFinishedTrialError):
                study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)


def _queue_next(study: Study, trials: list[FrozenTrial], starts: Mapping[str, Params]) -> int:
    """Queue a new starting point, or one that was interrupted. Gives the next trial's number."""
    attempts: dict[str, list[FrozenTrial]] = defaultdict(list, {point: [] for point in starts})
    for trial in trials:
        if trial.state is TrialState.WAITING:
            return trial.number
        attempts[trial.user_attrs.get("point", f"trial {trial.number}")].append(trial)
    for point, tried in attempts.items():
        interrupted = all(x.state is TrialState.FAIL and not _is_spent(x) for x in tried)
        if interrupted and len(tried) < _ATTEMPTS:
            params = starts[point] if point in starts else tried[0].params
            study.enqueue_trial(params, user_attrs={"point": point})
            break
    return len(trials)
