"""Which trial comes next. Trials come in batches, each of which shares one kernel matrix.

A batch is drawn from the scores of the earlier batches alone, and each trial's seed is its place
among the points. So a study that is interrupted, or whose budget is raised in steps, has the same
trials as one that ran straight through.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import optuna
from optuna.samplers import RandomSampler, TPESampler
from optuna.trial import FrozenTrial, TrialState, create_trial

from jaxhash.experiment.space import Space
from jaxhash.experiment.study import Params, Point, asked_of, point_of
from jaxhash.methods.kernel_cache import KernelOptions

_BATCH = 6  # trials, and as many are random before TPE takes over
_DRAWS = 400  # in search of a point that is new


class Proposals(NamedTuple):
    """The `starts`, by their names, and then what TPE draws, or chance if it is to be `random`."""

    space: Space
    starts: Mapping[str, Params]
    seed: Sequence[int]
    random: bool = False

    @property
    def _shared(self) -> list[str]:
        """The searched options that decide the kernel matrix."""
        method = self.space.method
        keeps_kernel = method.kernel or method.vmap
        return [x for x in KernelOptions._fields if keeps_kernel and x in self.space.names]

    def upcoming(self, earlier: Sequence[FrozenTrial]) -> Iterator[Point]:
        """The rest of the present batch. `earlier` has the last attempt at each point, in order."""
        size = _BATCH if self._shared or self.space.method.vmap else 1
        tried, first = list(map(asked_of, earlier)), len(earlier) - len(earlier) % size
        scored = [
            x for x in earlier[:first] if x.state is TrialState.COMPLETE and self._is_inside(x)
        ]
        named = set(map(point_of, earlier))
        waiting = [name for name in self.starts if name not in named]
        while len(tried) < first + size:
            name = waiting.pop(0) if waiting else None
            if name is not None:
                given = self.starts[name]
            elif len(tried) > first:
                given = {x: tried[first][x] for x in self._shared if x in tried[first]}
            else:
                given = self._beside_the_best(scored, tried)
            tried.append(self._draw(scored, tried, given, must_be_new=name is None))
            yield Point(name, tried[-1])

    def _is_inside(self, trial: FrozenTrial) -> bool:
        return all(
            x in trial.params and self.space.holds(x, trial.params[x]) for x in self.space.names
        )

    def _beside_the_best(self, scored: Sequence[FrozenTrial], tried: Sequence[Params]) -> Params:
        """The best point, with a kernel one step along a list, if such a kernel is still untried.

        So a batch's first trial shows what its kernel is worth, and few kernels are made.
        """
        if not scored or self.random:
            return {}
        best = max(scored, key=lambda trial: trial.values[0]).params
        kernels = [[params.get(name) for name in self._shared] for params in tried]
        # More anchors make every trial slower, so they come after the first widths.
        widths = {params.get("width") for params in tried}
        names = self._shared if len(widths) > 2 else self._shared[::-1]
        for name in (name for name in names if name in self.space.choices):
            values = self.space.choices[name]
            place = values.index(best[name])
            for value in values[max(place - 1, 0) : place + 2]:
                point = {x: value if x == name else best[x] for x in self.space.names}
                if [point[x] for x in self._shared] not in kernels:
                    return point
        return {}

    def _draw(
        self,
        scored: Sequence[FrozenTrial],
        tried: Sequence[Params],
        given: Params,
        must_be_new: bool,
    ) -> Params:
        """The values that are not `given`. If all such points were tried, the others change too."""
        kinds: dict[str, Any] = self.space.distributions
        seed = int(np.random.SeedSequence([*self.seed, len(tried)]).generate_state(1)[0])
        chance = RandomSampler(seed)
        sampler = chance if self.random else TPESampler(n_startup_trials=_BATCH, seed=seed)
        scratch = optuna.create_study(direction="maximize", sampler=sampler)
        for trial in scored:
            params = {name: trial.params[name] for name in kinds}
            scratch.add_trial(create_trial(params=params, distributions=kinds, value=trial.value))
        for attempt in range(_DRAWS):
            params = scratch.ask(kinds).params | (given if attempt < _DRAWS // 4 else {})
            if not must_be_new or params not in tried:
                break
            scratch.sampler = chance
        return params
