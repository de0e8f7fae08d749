"""A cell is one model, fitted and scored on one seed's split. Each is stored as it is finished."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxhash.base.archive import check_version
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.files import write_text
from jaxhash.experiment.device_check import median_seconds, once
from jaxhash.experiment.protocol import check_same
from jaxhash.experiment.task import Task
from jaxhash.methods import registry
from jaxhash.models.trainer import Trainer

FORMAT_VERSION = 1

Record = dict[str, Any]


class Cell(NamedTuple):
    """What to fit, and what to measure beyond the Hamming scores."""

    keywords: Mapping[str, Any]  # of `fit`, with the bits
    seed: int
    asymmetric: bool = False
    timed: bool = False  # a cell of its own, with only the time

    @property
    def name(self) -> str:
        """The file's name. Equal models get the same one, whichever experiment asks for them."""
        options = dict(self.keywords)
        method, preset, bits = options.pop("method"), options.pop("preset"), options.pop("bits")
        declared, usual = registry.find(method).options, registry.settings(method, preset, {})
        values = registry.settings(method, preset, options).items()
        named = {
            x: value for x, value in values if not declared[x].added_later or value != usual[x]
        }
        settings = json.dumps(named, sort_keys=True)
        digest = hashlib.sha256(settings.encode()).hexdigest()[:10]
        return f"{method}-{bits}bits-{digest}-{'time' if self.timed else 'seed'}{self.seed}"


def stored_protocols(folder: Path) -> list[Record]:
    return [_read(path) for path in [folder / "protocol.json"] if path.exists()]


class Cells:
    """The folder of finished cells, all under one protocol."""

    def __init__(self, folder: Path, protocol: Mapping[str, Any]) -> None:
        self._folder, path = folder / "cells", folder / "protocol.json"
        if path.exists():
            check_same(_read(path), protocol, f"cannot add to {folder}, which", "use another --out")
        else:
            _write(path, protocol)
        # A cell that lacks this mark counted unlabelled rows as misses, and is made again.
        self._mark = {key: protocol[key] for key in ("unlabelled_rows",) if key in protocol}
        self._compiled: set[str] = set()

    def get(self, cell: Cell) -> Record | None:
        path = self._folder / f"{cell.name}.json"
        record = _read(path) if path.exists() else None
        lacking = record and cell.asymmetric and not {"map_asymmetric", "failure"} & set(record)
        return None if lacking or not self._mark.keys() <= set(record or ()) else record

    def fill(self, cell: Cell, task: Task) -> None:
        try:
            record = self._time(cell, task) if cell.timed else _score(cell, task)
        except NumericalError as error:
            record = {"failure": str(error)}
        self._compiled.add(cell.name)
        record |= self._mark
        _write(self._folder / f"{cell.name}.json", {**cell.keywords, "seed": cell.seed, **record})

    def _time(self, cell: Cell, task: Task) -> Record:
        """The median of warm fits from raw features, which share nothing with other cells."""
        rows = task.training_rows()

        def fit() -> Any:
            return task.fit(Trainer(task.seed, rows), **cell.keywords).model

        if cell._replace(timed=False).name not in self._compiled:
            once(fit)
        return {"seconds": median_seconds(fit)}


def _score(cell: Cell, task: Task) -> Record:
    fitted = task.fit(**cell.keywords)
    codes = task.database_codes(fitted)
    scores = task.score(fitted, codes)
    return {
        "map": scores.map,
        **scores.by_direction,
        "precision": scores.precision,
        "chance": scores.chance,
        "database_codes": "learned" if task.ranks_learned_codes(fitted) else "re-encoded",
        **({"map_asymmetric": task.asymmetric_map(fitted, codes)} if cell.asymmetric else {}),
    }


def _write(path: Path, record: Mapping[str, Any]) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **record}, indent=1) + "\n")


def _read(path: Path) -> Record:
    try:
        record = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged: delete it, and it will be made again") from None
    check_version(record.get("format_version"), FORMAT_VERSION, path)
    return record
