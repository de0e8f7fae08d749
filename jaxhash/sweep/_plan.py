"""A sweep's settings, checked and turned into tasks and studies."""

from collections.abc import Callable
from typing import Any

from optuna import Study

from jaxhash._errors import InputError
from jaxhash.sweep import _address, _study
from jaxhash.sweep._config import SweepSettings
from jaxhash.sweep._objective import make_objective
from jaxhash.sweep._protocol import Protocol
from jaxhash.sweep._space import make_space
from jaxhash.sweep._storage import Store


class Plan:
    """What the command and each of its workers derive alike from the settings."""

    def __init__(self, settings: SweepSettings) -> None:
        self.settings = settings
        self.address = _address.parse(settings.storage, settings.folder)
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
        self.record: dict[str, Any] = {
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
        return _study.open_study(store, self.settings.study_name(bits), self.record | model)

    def work(self, store: Store, study: Study, bits: int, after_each: Callable[[], None]) -> None:
        sampler = _study.seeded_tpe(self.settings.seed, bits)
        objective = make_objective(self.validation, self.space, bits, self.settings.metric)
        search = _study.Search(sampler, self.space.suggest, objective, self.space.starts())
        _study.work(store, study, self.budget, search, after_each)
