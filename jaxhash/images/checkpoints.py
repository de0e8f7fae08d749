"""Unfinished work, kept beside its output so that an interrupted run can resume."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.archive import write_arrays
from jaxhash.base.progress import Report


class Checkpoint(NamedTuple):
    """Named arrays in `.NAME.partial`. Work that has no output has no path, and keeps nothing.

    Work that replaces its state keeps one file there. Work that adds to it keeps a folder of
    `chunk`s, so that nothing is written twice.
    """

    path: Path | None = None

    @classmethod
    def beside(cls, out: Path | None) -> "Checkpoint":
        return cls(out and out.with_name(f".{out.name}.partial"))

    def chunk(self, name: str) -> "Checkpoint":
        return Checkpoint(self.path and self.path / f"{name}.chunk")

    def load(self, report: Report) -> dict[str, np.ndarray] | None:
        """The arrays, unless they are missing or damaged. Damage is reported."""
        if not (self.path and self.path.exists()):
            return None
        with self.path.open("rb") as file:
            try:
                return dict(np.load(file))
            except Exception:  # zipfile and NumPy each have many ways to fail
                report(f"{self.path} is damaged, so its work is done again")
                return None

    def save(self, arrays: Mapping[str, Any]) -> None:
        if self.path:
            write_arrays(self.path, arrays)

    def clear(self) -> None:
        """Remove the file, or the chunks, any half-written ones, and the folder if it is empty."""
        if self.path and self.path.is_dir():
            for path in [*self.path.glob("*.chunk"), *self.path.glob(".*.tmp")]:
                path.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                self.path.rmdir()
        elif self.path:
            self.path.unlink(missing_ok=True)
