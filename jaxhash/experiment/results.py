"""The one store of results: a cell for each model that was fitted on a split, with its codes.

Trials, tested models and a comparison's tables all come from here. A cell's name is a digest of all
that decides its codes, so nothing is fitted twice, and any other score needs no new fit.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from optuna import TrialPruned

from jaxhash.base.archive import read_archive, write_archive
from jaxhash.base.compiling import Stopwatch
from jaxhash.base.devices import is_cpu
from jaxhash.base.errors import NumericalError
from jaxhash.experiment.protocol import JsonFormat, Record
from jaxhash.experiment.task import Encoded, Recipe, Task
from jaxhash.models.embedding import kernel_of
from jaxhash.models.trainer import models_of

FAILURES = (NumericalError, TrialPruned)  # by which a fit gives no model, and the work goes on
_CELL = JsonFormat("cell", 2, "delete it, and it will be made again", allows_nan=True)
_CODES = "result", 1  # the kind and the version of a cell's .npz
_MOST_ENTRIES = 1 << 25  # rows times bits, over the models that one program fits


class Result(NamedTuple):
    cell: Record
    encoded: Encoded


class Results:
    """The cells of one data set, in a folder's `cells/`, or with no folder in memory."""

    def __init__(self, folder: Path | None, data_fingerprint: str) -> None:
        self._folder, self._fingerprint = folder and folder / "cells", data_fingerprint
        self._held: dict[str, Any] = {}

    def name(self, task: Task, recipe: Recipe) -> str:
        """Equal models get the same name, whichever experiment asks for them."""
        seed = task.seed if recipe.seed is None else recipe.seed
        key = json.dumps([self._fingerprint, task.fingerprint, task.learned, seed, recipe.key])
        digest = hashlib.sha256(key.encode()).hexdigest()[:12]
        stem = re.sub(r"[^\w-]", "_", recipe.method.name)[:40]
        return f"{stem}-{recipe.bits}bits-{digest}-seed{seed}"

    def cell(self, task: Task, recipe: Recipe) -> Record | None:
        name = self.name(task, recipe) + ".json"
        return _CELL.read(self._folder / name, dict) if self._folder else self._held.get(name)

    def cells(self) -> Iterator[Record]:
        """All that the folder holds, also from other versions of a method."""
        for path in sorted(self._folder.glob("*.json")) if self._folder else ():
            yield {"file": path.name} | (_CELL.read(path, dict) or {})

    def add_scores(self, task: Task, recipe: Recipe, scores: Record) -> None:
        cell = self.cell(task, recipe) or {}
        self._write(task, recipe, cell | {"scores": cell["scores"] | scores})

    def evaluate(
        self, task: Task, recipe: Recipe, others: Iterable[Recipe] = (), keep: bool = False
    ) -> Result:
        """Fit a model and encode the task's rows, unless that is done. It may raise `FAILURES`.

        `others` will be asked for next. On an accelerator, one program fits those of them too that
        differ only in what the method can `vmap`. On a CPU that takes longer than fitting in turn.
        `keep` is as in `Task.train`.
        """
        cell = self.cell(task, recipe)
        encoded = self._codes(task, recipe, cell) if cell else None
        if encoded is None and "failure" not in (cell or ()):
            room = 0 if is_cpu() else _MOST_ENTRIES // (len(task.split.train) * recipe.bits)
            alike = (x for x in others if recipe.batches_with(x) and not self.cell(task, x))
            self._fit(task, [recipe, *islice(alike, room)], keep)
            return self.evaluate(task, recipe)
        if cell is None or encoded is None:
            raise NumericalError((cell or {})["failure"])
        return Result(cell, encoded)

    def _fit(self, task: Task, recipes: list[Recipe], keep: bool) -> None:
        with Stopwatch() as training:
            finishes = task.train(recipes, keep)
        for recipe, finish in zip(recipes, finishes, strict=True):
            cell: Record = {"method": recipe.method.name, "version": recipe.method.version}
            cell |= {"preset": recipe.preset, "options": dict(recipe.options), "bits": recipe.bits}
            cell |= {"seed": task.seed if recipe.seed is None else recipe.seed}
            earlier = self.cell(task, recipe) or {"scores": {}}  # whose codes were deleted
            cell |= {"queries": task.role, "scores": earlier["scores"]}
            try:
                with Stopwatch() as encoding:
                    fit = finish(summary=False, all_codes=task.learned)
                    self._store_codes(task, recipe, task.encode(fit))
            except NumericalError as error:
                self._write(task, recipe, cell | {"failure": str(error)})
                continue
            kernel = kernel_of(next(iter(models_of(fit).values())))
            cell |= {"anchors": kernel and len(kernel.anchors)}
            cell |= {"database_codes": task.kind_of_codes(fit)}
            cell |= {"seconds": training.seconds / len(recipes) + encoding.seconds}
            self._write(task, recipe, cell)

    def _write(self, task: Task, recipe: Recipe, cell: Record) -> None:
        name = self.name(task, recipe) + ".json"
        if self._folder is None:
            self._held[name] = cell
        else:
            _CELL.write(self._folder / name, cell)

    def _store_codes(self, task: Task, recipe: Recipe, encoded: Encoded) -> None:
        name = self.name(task, recipe) + ".npz"
        if self._folder is None:
            self._held[name] = encoded
            return
        arrays = {
            f"{side}.{number}": array
            for side, by_view in vars(encoded).items()
            for number, array in enumerate(by_view.values())
        }
        write_archive(self._folder / name, *_CODES, {}, arrays)

    def _codes(self, task: Task, recipe: Recipe, cell: Record) -> Encoded | None:
        """None if the fit failed, or if the user has deleted its codes to save space."""
        name = self.name(task, recipe) + ".npz"
        if self._folder is None or "failure" in cell or not (self._folder / name).exists():
            return self._held.get(name)
        arrays, views = read_archive(self._folder / name, *_CODES)[1], [*enumerate(task.data.views)]
        sides = ("queries", "database")
        return Encoded(*({view: arrays[f"{x}.{number}"] for number, view in views} for x in sides))
