"""Progress bars, for terminals, logs and notebooks."""

import logging
import sys
from collections.abc import Callable
from typing import Any

Report = Callable[[str], object]
"""What is told a line about the work, such as `print`."""


def reporter(report: Report | None) -> Report:
    """`report`, or by default one that logs only what went wrong."""

    def log(line: str) -> None:
        is_fault = line.startswith(("warning", "skipped /"))
        logging.getLogger("jaxhash").log(logging.WARNING if is_fault else logging.INFO, line)

    return report or log


def progress_bar(total: int, unit: str, shown: bool, done: int = 0, **options: Any) -> Any:
    """A tqdm bar on standard error. With `delay`, it appears only after so many seconds."""
    from tqdm import tqdm

    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    pause = 0.1 if watched else 10  # seconds between redraws, which a log keeps
    return tqdm(
        total=total, initial=done, unit=unit, disable=not shown, mininterval=pause, **options
    )
