"""What a sweep and each of its workers derive from the settings: the space, tasks and studies."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

from jaxhash.base.errors import InputError, message
from jaxhash.base.progress import progress_bar
from jaxhash.data import Dataset
from jaxhash.experiment.protocol import Protocol, Record
from jaxhash.experiment.results import Results
from jaxhash.experiment.scoring import Goal, Scorer
from jaxhash.experiment.space import Space, make_space
from jaxhash.experiment.storage import StudyStore, parse_address
from jaxhash.experiment.study import Params, counted_trials
from jaxhash.experiment.sweep.config import SweepSettings
from jaxhash.experiment.trials import Controls, Tuning
from jaxhash.methods import registry

ANCHORS = (1000, 2000)  # the second doubles the cost of encoding
_ANOTHER_STUDY = message("use another {out}, {name} or {storage}")
_NEGLIGIBLE = 1 / 40  # of the training rows: a model that lacks no more is not trained again


class Job(NamedTuple):
    """What a worker needs to make the same plan. With no `dataset`, it reads the settings' file."""

    settings: SweepSettings
    goal: Goal = Goal()
    controls: Controls = Controls()
    dataset: Dataset | None = None
    record: Record | None = None  # which takes a pass over all the features to make


class FollowUp(NamedTuple):
    """A shorter study, which may beat the best trial of the first."""

    kind: str  # its key in the results
    space: Space
    starts: dict[str, Params]  # the first trials, by name
    trials: int  # the fewest


class Plan:
    """The search space, and the scorers of the three tasks.

    Attributes:
        screening: for the trials of the first study. On few rows, it is `validation`.
        validation: for the follow-ups, and for the choice among the studies.
        test: which chooses nothing.
        corrects: whether the follow-ups try corrected labels.
    """

    corrects = False

    def __init__(self, job: Job, writes: bool = True) -> None:
        self.settings, self.goal, self.controls = settings, *_ = job[:3]
        self.folder = settings.folder if writes else None
        self.address = parse_address(settings.storage, self.folder)
        if settings.workers > 1 and self.address.path and self.address.url:
            raise InputError(
                message("SQLite takes one worker only: for more, leave out {storage} to use a ")
                + "journal file, or give a postgresql:// URL"
            )
        self.protocol = protocol = Protocol(job.dataset or settings.load(), settings)
        self.views, test = len(protocol.data.views), protocol.test(settings.seed)
        if isinstance(settings.metric, str):
            test.scoring.measure(settings.metric)  # which refuses an unknown name
        ours = registry.find(settings.method) is registry.find("s2d-boost") and not settings.preset
        self.space = self._space(ours, len(test.split.train))
        self.has_follow_ups = ours and not test.learned
        self.record: Record = job.record or protocol.record(test)
        self.results = Results(self.folder, self.record["data_fingerprint"])

        unseen = protocol.unseen_validation(test)
        validation = unseen or protocol.validation(test)
        self.validates_on_unseen_classes = bool(unseen)
        self.validation = self.screening = Scorer(validation)
        if ours and (sample := protocol.screening(validation)) is not validation:
            self.screening = Scorer(sample)
        self.test = Scorer(test)
        share = len(validation.split.train) / len(test.split.train)
        if share >= 1 - _NEGLIGIBLE and not test.learned:
            self.test.task = test.trained_as(validation)

    def _space(self, ours: bool, rows: int) -> Space:
        """That of our default method has the kernel's width and its anchors too."""
        settings, given = self.settings, {*self.settings.options, *self.settings.space}
        width = (
            ours and "width" not in given if settings.tune_width is None else settings.tune_width
        )
        fixed, ranges = settings.options, settings.space
        space = make_space(settings.method, settings.preset, fixed, ranges, width, self.views)
        if ours and "anchors" not in given and rows >= ANCHORS[-1]:
            return space._replace(choices={"anchors": ANCHORS, **space.choices})
        return space

    @cached_property
    def wrong_share(self) -> float:
        """Of the trials' training labels. It is 0 if they cannot be checked, or need not be."""
        space = self.space
        if "correct_labels" not in space.method.options.keys() - {*space.fixed, *space.names}:
            return 0
        try:
            return 0 if space.preset else self.screening.task.wrong_share()
        except InputError:  # such as several labels a row
            return 0

    @property
    def budget(self) -> int:
        return int(min(self.settings.trials, self.space.size))

    def open(self, store: StudyStore, bits: int, follow_up: FollowUp | None = None) -> Tuning:
        """The study of the method that is tuned, or of a follow-up."""
        name = f"{self.settings.name or self.space.method.name}-{bits}bits"
        space, scorer = self.space, self.screening
        if follow_up:
            name, space, scorer = f"{name}-{follow_up.kind}", follow_up.space, self.validation
        record = self.record | {"method": space.method.name, "preset": space.preset, "bits": bits}
        record["trial_rows"] = len(scorer.task.split.train)
        # More trials can change whether the labels look wrong, and with that a follow-up's goal.
        apart_by = None if self.goal.tune_for == self.settings.tune_for else self.goal.tune_for
        given = record, scorer, self.goal, space, bits
        return Tuning(store, self.results, name, *given, _ANOTHER_STUDY, apart_by)


def trials_done(tunings: Sequence[Tuning], budget: int) -> int:
    """How many trials count, of the `budget` that each study has."""
    return sum(min(len(counted_trials(tuning.study)), budget) for tuning in tunings)


@contextmanager
def counting_trials(
    tunings: Sequence[Tuning], budget: int, title: str, shown: bool
) -> Iterator[Callable[[], object]]:
    """Show one progress bar for the studies, and yield a function that updates it."""
    done, total = trials_done(tunings, budget), budget * len(tunings)
    with progress_bar(total, " trials", shown and done < total, done, desc=title) as bar:
        yield lambda: bar.update(trials_done(tunings, budget) - bar.n)
