"""The sensitivity experiment: one method's precision, over a grid of two of its options."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.errors import InputError, message
from jaxhash.base.text import as_value
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.comparison.grids import Entrant
from jaxhash.experiment.results import FAILURES, Results
from jaxhash.experiment.scoring import Scorer
from jaxhash.experiment.space import Space
from jaxhash.experiment.study import Params
from jaxhash.methods import registry
from jaxhash.methods.method import Method

_ALPHAS = (0.1, 0.5, 1.0, 2.0, 5.0)
_DECADES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0)
_VALUES = 5  # that are spread over an option's range
_ONE_CODE = 0.9  # of the database. If so much has one code, the model has collapsed.


class Surface(NamedTuple):
    """The `space` has a list of values for the option of the rows, and one for the columns'."""

    name: str
    title: str
    space: Space

    @property
    def points(self) -> list[Params]:
        values = itertools.product(*self.space.choices.values())
        return [dict(zip(self.space.names, pair, strict=True)) for pair in values]

    def measured(
        self, results: Results, scorer: Scorer, bits: int, after_each: Callable[[], object]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's precision, or NaN if it failed, and whether its codes have collapsed."""
        recipes = [self.space.recipe(point, bits) for point in self.points]
        scores, collapsed = np.full(len(recipes), np.nan), np.zeros(len(recipes), bool)
        for place, recipe in enumerate(recipes):
            with suppress(*FAILURES):
                encoded = results.evaluate(scorer.task, recipe, recipes[place + 1 :]).encoded
                codes = np.vstack([*encoded.database.values()])
                commonest = np.unique(codes, axis=0, return_counts=True)[1].max()
                scores[place] = scorer.scores(encoded).precision
                collapsed[place] = commonest >= _ONE_CODE * len(codes)
            after_each()
        shape = [len(values) for values in self.space.choices.values()]
        return scores.reshape(shape), collapsed.reshape(shape)


def surfaces(settings: CompareSettings, method: Method | None, views: int) -> Iterator[Surface]:
    """With no method and no options to vary, the paper's two."""
    entrant = Entrant.of(method or "s2dhmlr", settings.options, views)
    title, preset = (entrant.title, None) if method else ("S2DHMLR's paper preset", "paper")
    grids: dict[str, Any] = {x: {"alpha": _ALPHAS, x: _DECADES} for x in ("beta", "lam")}
    if method or settings.vary:
        searched = [name for name, x in entrant.method.options.items() if x.search or x.choices]
        grid = dict(_values(entrant.method, text) for text in settings.vary or searched[:2])
        if len(grid) != 2:
            raise InputError(message("name two options of {} with {vary}", entrant.method.name))
        grids = {"-".join([entrant.method.name, *grid]): grid}
    for name, grid in grids.items():
        fixed = {x: value for x, value in entrant.given.items() if x not in grid}
        yield Surface(name, title, Space(entrant.method, preset, fixed, {}, grid))


def _values(method: Method, text: str) -> tuple[str, tuple[Any, ...]]:
    """From `NAME=1,2,3`, or from a name alone if its option has a list or a range."""
    name, _, listed = text.partition("=")
    values: Any = [as_value(x.strip()) for x in listed.split(",")] if listed else None
    option = method.options.get(name)
    if values is None and option and option.search:
        low, high = option.search
        spread = (np.geomspace if low > 0 else np.linspace)(low, high, _VALUES)
        values = [round(x) if type(low) is int else float(f"{x:.2g}") for x in spread]
    if values is None and option and isinstance(option.default, bool):
        values = False, True
    values = values or (option.choices if option else [None])  # an unknown name is refused below
    if not values:
        raise InputError(message("{} has no range: list its values, as in {}=1,2,4", name, name))
    checked = (registry.settings(method, None, {name: value})[name] for value in values)
    return name, tuple(dict.fromkeys(checked))
