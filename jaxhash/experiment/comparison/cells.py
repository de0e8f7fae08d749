"""A comparison's view of the store of results: the scores that its grids need, seed by seed."""

import itertools
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np

from jaxhash.base.compiling import Stopwatch
from jaxhash.base.files import write_text
from jaxhash.base.progress import progress_bar
from jaxhash.base.text import csv_table
from jaxhash.experiment.comparison.grids import RECALLS, Grid, GridCell, GridRow
from jaxhash.experiment.device_check import once
from jaxhash.experiment.protocol import JsonFormat, Record, check_same
from jaxhash.experiment.results import FAILURES, Results
from jaxhash.experiment.scoring import Scorer
from jaxhash.experiment.task import Encoded, Task

_PROTOCOL = JsonFormat("protocol", 1, "delete it, and it will be made again")
_TIME = "training_seconds"


class Cells:
    """A folder's tested models, all under one protocol. `tasks` has the split of each seed."""

    def __init__(self, folder: Path, protocol: Record, tasks: Mapping[int, Task]) -> None:
        stored = _PROTOCOL.read(folder / "protocol.json", dict)
        # Any depth can be scored from the codes. Studies keep the first, so that none is repeated.
        self.first = protocol | {x: (stored or protocol)[x] for x in ("cutoff", "precision_at")}
        if stored:
            check_same(stored, self.first, f"cannot add to {folder}, which")
        else:
            _PROTOCOL.write(folder / "protocol.json", protocol)
        self.results = Results(folder, protocol["data_fingerprint"])
        self._folder, self._tasks = folder, tasks

    def get(self, cell: GridCell) -> Record:
        """Its scores, with the kind of its database's codes. It is empty if the fit failed."""
        stored = self.results.cell(self._tasks[cell.seed], cell.recipe) or {"scores": {}}
        return stored["scores"] and stored["scores"] | {"database_codes": stored["database_codes"]}

    def score(self, cell: GridCell, row: GridRow) -> Any:
        """NaN if the fit failed."""
        return self.get(cell).get(_key(self._tasks[cell.seed], row.score, row.direction), np.nan)

    def fill(self, grids: Sequence[Grid], progress: bool) -> None:
        """Seed by seed, so that one kernel matrix serves all of a seed's cells. Times come last."""
        wanted: dict[tuple[bool, int, str], tuple[GridCell, set[str]]] = {}
        for row in (row for grid in grids for row in grid.rows):
            needs = [(cell, row.score) for cell in itertools.chain(*row.columns.values())]
            for cell, score in needs + ([(row.timing, _TIME)] if row.timing else []):
                key = score == _TIME, cell.seed, cell.recipe.key
                wanted.setdefault(key, (cell, set()))[1].add(score)
        missing = [key for key, (cell, scores) in wanted.items() if self._lacks(cell, scores)]
        with progress_bar(
            len(wanted), "fit", progress and bool(missing), len(wanted) - len(missing)
        ) as bar:
            for cell, scores in map(wanted.__getitem__, sorted(missing, key=lambda key: key[:2])):
                bar.set_description(f"seed {cell.seed}, {cell.entrant.method.name}")
                for seed in self._tasks.keys() - {cell.seed}:
                    self._tasks[seed].release()
                with suppress(*FAILURES):  # its cell says why
                    self._fill(cell, scores)
                bar.update()

    def _lacks(self, cell: GridCell, scores: set[str]) -> bool:
        task = self._tasks[cell.seed]
        stored, keys = self.results.cell(task, cell.recipe), {_key(task, x) for x in scores}
        return stored is None or not ("failure" in stored or keys <= stored["scores"].keys())

    def _fill(self, cell: GridCell, wanted: set[str]) -> None:
        task, recipe = self._tasks[cell.seed], cell.recipe
        encoded = self.results.evaluate(task, recipe).encoded
        found = {_TIME: _seconds(task, cell)} if _TIME in wanted else _scores(task, encoded, wanted)
        self.results.add_scores(task, recipe, found)

    def write_list(self) -> None:
        """cells.csv, with every test score that the folder holds, from any version of a method."""
        facts = ["file", "method", "version", "preset", "bits", "seed"]
        rows = [
            [*map(cell.get, facts), json.dumps(cell["options"]), name, value]
            for cell in self.results.cells()
            for name, value in cell["scores"].items()
            if not isinstance(value, dict)
        ]
        write_text(
            self._folder / "cells.csv", csv_table([[*facts, "options", "score", "value"], *rows])
        )


def _seconds(task: Task, cell: GridCell) -> float:
    """The median of warm fits from raw features, which share nothing with other cells."""
    rows = task.training_rows()
    with Stopwatch() as first:
        task.fit(cell.recipe, rows)
    later = [once(lambda: task.fit(cell.recipe, rows).model) for _ in range(2)]
    return median([first.seconds, *later])


def _key(task: Task, score: str, direction: str | None = None) -> str:
    """A score's name in a cell, which gives its depth."""
    if score in (_TIME, "by_recall"):
        return score
    name, _, asymmetric = score.partition("_")
    return ", ".join(filter(None, (str(task.scoring.measure(name)), asymmetric, direction)))


def _scores(task: Task, encoded: Encoded, wanted: set[str]) -> Record:
    scorer = Scorer(task)
    rankings = scorer.rankings(encoded)
    counts = np.concatenate([ranking.counts for ranking in rankings.values()])
    found: Record = {"chance": float(np.mean(counts[..., 1].sum(1) / counts.sum((1, 2))))}
    found["by_recall"] = {str(x): precision_at_recall(counts, x) for x in RECALLS}
    for name in wanted - {"by_recall", "map_asymmetric"}:
        means = {x: float(task.scoring.by_query(y, name).mean()) for x, y in rankings.items()}
        found |= {_key(task, name, x): mean for x, mean in means.items() if len(means) > 1}
        found[_key(task, name)] = fmean(means.values())
    if "map_asymmetric" in wanted:
        found[_key(task, "map_asymmetric")] = scorer.asymmetric_map(encoded)
    return found


def precision_at_recall(counts: np.ndarray, recall: float) -> float:
    """The mean precision where a query's ranking has found this share of its relevant items.

    `counts` has the misses and hits by query and distance. Hits lie evenly within a distance.
    """
    hits = counts[..., 1]
    wanted = recall * hits.sum(1)
    lacking = wanted[:, None] - (hits.cumsum(1) - hits)  # on reaching each distance
    share_read = np.where(hits > 0, (lacking / hits.clip(1)).clip(0, 1), lacking > 1e-6)
    read = (share_read * counts.sum(2)).sum(1)
    return float(np.mean(wanted / np.where(read > 0, read, 1)))
