"""A sweep's settings, checked and turned into tasks and studies."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import optuna
from optuna import Study

from jaxhash.base.errors import InputError
from jaxhash.base.progress import progress_bar
from jaxhash.data import Dataset
from jaxhash.experiment.protocol import SCALING, Protocol
from jaxhash.experiment.storage import StudyStore, parse_address
from jaxhash.experiment.study import Params, Search, counted_trials, open_study, seeded_tpe, work
from jaxhash.experiment.tuning import Space, make_objective, make_space
from jaxhash.methods import registry
from jaxhash.sweep._results import stored_protocols
from jaxhash.sweep.config import SweepSettings

_ANCHORS = (1000, 2000)  # the second doubles the cost of encoding
_UNSEEN = "unseen classes"


class Plan:
    """The tasks and search space, which the command and each worker derive from the settings."""

    def __init__(
        self,
        settings: SweepSettings,
        record: dict[str, Any] | None = None,
        dataset: Dataset | None = None,
        writes: bool = True,
    ) -> None:
        """A worker is given its parent's `record`, which takes a pass over all the features."""
        self.settings, self.shows_progress = settings, False
        self.folder = settings.folder if writes else None
        self.address = parse_address(settings.storage, self.folder)
        if settings.workers > 1 and self.address.path and self.address.url:
            raise InputError(
                "SQLite takes one worker only: for more, leave out --storage to use a journal "
                "file, or give a postgresql:// URL"
            )
        ours = settings.method == "s2d-boost" and not settings.preset
        given = {*settings.options, *settings.space}
        width = (
            ours and "width" not in given if settings.tune_width is None else settings.tune_width
        )
        self.space = make_space(
            settings.method, settings.preset, settings.options, settings.space, width
        )
        self.protocol = Protocol(dataset or settings.load(), settings)
        registry.find(settings.method, len(self.protocol.data.views))
        self.protocol.data.may_standardize &= record is None or SCALING in record
        self.test = self.protocol.test(settings.seed)
        if ours and "anchors" not in given and len(self.test.split.train) >= _ANCHORS[-1]:
            self.space = self.space._replace(choices={"anchors": _ANCHORS})
        self.budget = settings.trials if self.space.searches else 1
        self.has_follow_ups = ours and not self.test.learned
        self.tries_refinement = self.has_follow_ups and settings.refine
        self.record: dict[str, Any] = record or self.protocol.record(self.test)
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

    def follow(self, store: StudyStore, say: Callable[[str], object]) -> None:
        """Resume a study from an earlier release, without mixing two kinds of score in it."""
        names = {self.settings.study_name(bits) for bits in self.settings.bits}
        names &= set(optuna.get_all_study_names(store.storage))
        studies = (optuna.load_study(study_name=name, storage=store.storage) for name in names)
        records = [x for study in studies if isinstance(x := study.user_attrs.get("jaxhash"), dict)]
        if "unlabelled_rows" in self.record and any("unlabelled_rows" not in x for x in records):
            name = f"{self.settings.name or self.settings.method}-labelled"
            self.settings = replace(self.settings, name=name)
            say(f"warning: stored trials counted unlabelled rows as misses: new ones go to {name}")
        records += stored_protocols(self.folder) if self.folder else []
        if self.protocol.follow(records, say):
            del self.record[SCALING]
        if self.validates_on_unseen_classes and any("validation" not in x for x in records):
            self._validate(unseen=False)

    def open(
        self, store: StudyStore, bits: int, space: Space | None = None, suffix: str = ""
    ) -> Study:
        space = space or self.space
        model = {
            "method": space.method,
            "preset": space.preset,
            "options": space.fixed,
            "bits": bits,
        }
        return open_study(store, self.settings.study_name(bits) + suffix, self.record | model)

    def work(
        self,
        store: StudyStore,
        study: Study,
        bits: int,
        after_each: Callable[[], object],
        follow_up: Space | None = None,
        starts: Mapping[str, Params] | None = None,
        budget: int | None = None,
    ) -> None:
        """Run the study of the method that is tuned, or a follow-up."""
        space = (follow_up or self.space).fitted_to(study)
        sampler = seeded_tpe(self.settings.seed, bits, startup=len(starts) if starts else None)
        objective = make_objective(self.validation, space, bits, self.settings.metric)
        search = Search(sampler, space.suggest, objective, starts or space.starts())
        work(store, study, budget or self.budget, search, after_each)

    @contextmanager
    def progress(self, study: Study, budget: int, title: str) -> Iterator[Callable[[], object]]:
        """Show a progress bar, and yield a function that updates it."""
        done = len(counted_trials(study))
        hidden = not self.shows_progress or done >= budget
        with progress_bar(budget, " trials", not hidden, done, desc=title) as bar:
            yield lambda: bar.update(len(counted_trials(study)) - bar.n)
