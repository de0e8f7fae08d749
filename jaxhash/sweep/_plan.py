"""A sweep's settings, checked and turned into tasks and studies."""

from collections.abc import Callable
from typing import Any

from optuna import Study

from jaxhash.base.errors import InputError
from jaxhash.experiment.address import parse
from jaxhash.experiment.objective import make_objective
from jaxhash.experiment.protocol import Protocol
from jaxhash.experiment.space import make_space
from jaxhash.experiment.storage import Store
from jaxhash.experiment.study import Search, open_study, seeded_tpe, work
from jaxhash.sweep.config import SweepSettings


class Plan:
    """What the command and each of its workers derive alike from the settings."""

    def __init__(self, settings: SweepSettings, record: dict[str, Any] | None = None) -> None:
        """A worker is given its parent's `record`, which takes a pass over all the features."""
        self.settings = settings
        self.address = parse(settings.storage, settings.folder)
        if settings.workers > 1 and self.address.path and self.address.url:
            raise InputError(
                "SQLite takes one worker only: for more, leave out --storage to use a journal "
                "file, or give a postgresql:// URL"
            )
        self.space = make_space(
            settings.method, settings.preset, settings.options, settings.space, settings.tune_width
        )
        self.budget = settings.trials if self.space.ranges else 1
        self.protocol = Protocol(settings.load(), settings)
        self.test = self.protocol.test(settings.seed)
        self.validation = self.protocol.validation(self.test)
        self.record: dict[str, Any] = record or {
            **self.protocol.record(self.test),
            "validation_queries": len(self.validation.split.query),
            "metric": settings.metric,
        }

    def open(self, store: Store, bits: int) -> Study:
        space = self.space
        model = {
            "method": space.method,
            "preset": space.preset,
            "options": space.fixed,
            "bits": bits,
        }
        return open_study(store, self.settings.study_name(bits), self.record | model)

    def work(self, store: Store, study: Study, bits: int, after_each: Callable[[], None]) -> None:
        sampler = seeded_tpe(self.settings.seed, bits)
        objective = make_objective(self.validation, self.space, bits, self.settings.metric)
        search = Search(sampler, self.space.suggest, objective, self.space.starts())
        work(store, study, self.budget, search, after_each)
