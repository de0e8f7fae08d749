"""Long measurements, which are saved as they come so that a run can resume."""

import argparse
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxhash.base.files import write_text


class Saved:
    def __init__(self, path: Path) -> None:
        self._path, self._values = path, json.loads(path.read_text()) if path.exists() else {}

    def get(self, name: str, measure: Callable[[], Any]) -> Any:
        if name not in self._values:
            self._values[name] = measure()
            write_text(self._path, json.dumps(self._values, indent=1, default=float))
        return self._values[name]


def arguments(name: str, files: Mapping[str, str]) -> argparse.Namespace:
    """Those of a benchmark of accuracy, on the data files in one folder."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}")
    parser.add_argument("folder", type=Path, help=f"with {', '.join(files.values())}")
    parser.add_argument("--seeds", type=int, default=3)
    help = "where results are kept; delete it to measure again"
    parser.add_argument("--out", type=Path, default=Path(f"runs/benchmarks/{name}.json"), help=help)
    return parser.parse_args()
