"""The studies of a sweep: that of the chosen method, and the follow-ups.

A follow-up is a shorter study of another method, which may beat the best trial of `s2d-boost`.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import optuna
from optuna.trial import FrozenTrial

from jaxhash.base.errors import Caution, InputError, NumericalError, message
from jaxhash.base.progress import Report, progress_bar
from jaxhash.data import Dataset
from jaxhash.experiment.protocol import KERNEL, SCALING, Protocol, Record
from jaxhash.experiment.storage import StudyStore, parse_address
from jaxhash.experiment.study import Params, best, counted_trials
from jaxhash.experiment.tuning import WIDTHS, Space, Tuning, make_space
from jaxhash.methods import registry
from jaxhash.methods.descent import has_few_rows
from jaxhash.sweep.config import SweepSettings

_ANCHORS = (1000, 2000)  # the second doubles the cost of encoding
_UNSEEN = "unseen classes"
_ANOTHER_STUDY = message("use another {out}, {name} or {storage}")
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


class Plan:
    """The tasks and search space, which the command and each worker derive from the settings."""

    def __init__(
        self,
        settings: SweepSettings,
        record: Record | None = None,
        dataset: Dataset | None = None,
        writes: bool = True,
        identity: str | None = None,
    ) -> None:
        """A worker is given its parent's `record`, which takes a pass over all the features.

        It is given the method's `identity` too, which may differ for a pickled copy.
        """
        self.settings = settings
        self.folder = settings.folder if writes else None
        self.address = parse_address(settings.storage, self.folder)
        if settings.workers > 1 and self.address.path and self.address.url:
            raise InputError(
                message("SQLite takes one worker only: for more, leave out {storage} to use a ")
                + "journal file, or give a postgresql:// URL"
            )
        method = registry.find(settings.method)
        ours = method is registry.find("s2d-boost") and not settings.preset
        given = {*settings.options, *settings.space}
        width = (
            ours and "width" not in given if settings.tune_width is None else settings.tune_width
        )
        self.protocol = Protocol(dataset or settings.load(), settings)
        self.views = len(self.protocol.data.views)
        self.space = make_space(
            method, settings.preset, settings.options, settings.space, width, self.views
        )
        self.identity = identity or registry.identity(self.space.method)
        self.protocol.data.may_standardize &= record is None or SCALING in record
        self.protocol.data.may_move_anchors &= record is None or KERNEL in record
        self.test = self.protocol.test(settings.seed)
        if ours and "anchors" not in given and len(self.test.split.train) >= _ANCHORS[-1]:
            self.space = self.space._replace(choices={**self.space.choices, "anchors": _ANCHORS})
        self.budget = settings.trials if self.space.searches else 1
        self.has_follow_ups = ours and not self.test.learned
        self.tries_refinement = self.has_follow_ups and settings.refine
        self.record: Record = record or self.protocol.record(self.test)
        self._validate(unseen=record is None or "validation" in record)

    def _validate(self, unseen: bool) -> None:
        task = self.protocol.unseen_validation(self.test) if unseen else None
        self.validation = task or self.protocol.validation(self.test)
        self.record.pop("validation", None)
        self.record |= {"validation": _UNSEEN} if task else {}
        self.record["validation_queries"] = len(self.validation.split.query)
        self.record["metric"] = self.settings.metric

    @property
    def validates_on_unseen_classes(self) -> bool:
        return "validation" in self.record

    def study_name(self, bits: int) -> str:
        """That of a user's method holds the digest of its code, so an edit starts a new study."""
        digest = self.identity.removeprefix(self.space.method.name)
        return f"{self.settings.name or self.space.method.name}{digest}-{bits}bits"

    def check_method(self) -> None:
        """Refuse a faulty method of the user's, before any study or file is made."""
        first = self.space.keywords(self.space.starts()["defaults"])
        for bits in self.settings.bits:
            self.validation.check_method(bits=bits, **first)

    def identity_of(self, space: Space) -> str:
        """The follow-ups' methods are built in."""
        return self.identity if space.method is self.space.method else space.method.name

    def follow(self, store: StudyStore, results: Record | None, say: Report) -> None:
        """Resume a study from an earlier release, without mixing two kinds of score in it.

        `results` is the protocol of the results in the folder, if there are any.
        """
        stored = optuna.get_all_study_names(store.storage)
        self._tell_of_edits(stored, say)
        names = set(map(self.study_name, self.settings.bits)).intersection(stored)
        studies = (optuna.load_study(study_name=name, storage=store.storage) for name in names)
        records = [x for study in studies if isinstance(x := study.user_attrs.get("jaxhash"), dict)]
        if "unlabelled_rows" in self.record and any("unlabelled_rows" not in x for x in records):
            name = f"{self.settings.name or self.space.method.name}-labelled"
            self.settings = replace(self.settings, name=name)
            fault = "stored trials counted unlabelled rows as misses"
            say(Caution(f"warning: {fault}: new ones go to {name}"))
        records += [] if results is None else [results]
        for key in self.protocol.follow(records, say):
            del self.record[key]
        if self.validates_on_unseen_classes and any("validation" not in x for x in records):
            self._validate(unseen=False)

    def _tell_of_edits(self, stored: Sequence[str], say: Report) -> None:
        if registry.is_built_in(self.space.method):
            return
        for name in map(self.study_name, self.settings.bits):
            earlier = [x for x in stored if _without_digest(x) == _without_digest(name)]
            if earlier and name not in stored:
                edit = f"the code of {self.space.method.name} differs from that of {earlier[-1]}"
                say(Caution(f"warning: {edit}, so a new study starts: {name}"))

    def open(self, store: StudyStore, bits: int, follow_up: _FollowUp | None = None) -> Tuning:
        """The study of the method that is tuned, or of a follow-up."""
        space = follow_up.space if follow_up else self.space
        name = self.study_name(bits) + (f"-{follow_up.kind}" if follow_up else "")
        record = self.record | {
            "method": self.identity_of(space),
            "preset": space.preset,
            "bits": bits,
        }
        return Tuning(store, name, record, self.validation, space, bits, _ANOTHER_STUDY)


def _without_digest(study: str) -> str:
    return re.sub(r"-[0-9a-f]{10}(?=-\d+bits$)", "-CODE", study)


def trials_done(tunings: Sequence[Tuning], budget: int) -> int:
    """How many trials count, of the `budget` that each study has."""
    return sum(min(len(counted_trials(tuning.study)), budget) for tuning in tunings)


@contextmanager
def counting_trials(
    tunings: Sequence[Tuning], budget: int, title: str, shown: bool
) -> Iterator[Callable[[], object]]:
    """Show one progress bar for the studies, and yield a function that updates it."""
    done = trials_done(tunings, budget)
    with progress_bar(budget * len(tunings), " trials", shown, done, desc=title) as bar:
        yield lambda: bar.update(trials_done(tunings, budget) - bar.n)


def run_follow_ups(
    plan: Plan, store: StudyStore, bits: int, tuned: Finalist, say: Report, progress: bool
) -> list[Finalist]:
    """Run or resume their studies, on the same validation queries."""
    budget = max(plan.settings.trials // _TRIALS_EACH, 1) if tuned.score < _NEARLY_PERFECT else 1
    finalists = []
    for follow_up in _follow_ups(plan, tuned):
        tuning, method = plan.open(store, bits, follow_up), follow_up.space.method.name
        try:
            shown = progress and trials_done([tuning], budget) < budget
            with counting_trials([tuning], budget, f"{bits} bits, {method}", shown) as show:
                tuning.run(budget, show, follow_up.starts)
        except InputError as error:  # it may need more memory than the first study did
            say(Caution(f"warning: at {bits} bits, the trials of {method} end, since ", error))
        with suppress(NumericalError):  # no trial gave a score
            finalists.append(Finalist(follow_up.kind, follow_up.space, best(tuning.study)))
    return finalists


def _follow_ups(plan: Plan, tuned: Finalist) -> Iterator[_FollowUp]:
    if plan.tries_refinement:
        yield _refinement(plan, tuned.trial.params)
    if plan.has_follow_ups and plan.validates_on_unseen_classes:
        space = _space(plan, "s2d-open")
        yield _FollowUp("open", space, space.starts())


def _space(plan: Plan, method: str, **more: Any) -> Space:
    takes = registry.find(method, plan.views).options
    fixed = {name: value for name, value in plan.space.fixed.items() if name in takes}
    return make_space(method, None, fixed, views=plan.views, **more)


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
