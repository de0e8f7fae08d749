"""Progress bars, for terminals, logs and notebooks."""

import logging
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from jaxhash.base.errors import Caution

Item = TypeVar("Item")

_PATIENCE = 5.0  # seconds, after which a fit shows its progress
_LEAST_DELAY = 0.5  # seconds: a stage that ends sooner gets no bar
_WORK: ContextVar[tuple[str, float] | None] = ContextVar("work", default=None)
_LISTENER: ContextVar[Callable[[int, float], None] | None] = ContextVar("listener", default=None)

Report = Callable[[str], object]
"""A function that receives each line of a progress report, such as `print`."""


def reporter(report: Report | None) -> Report:
    """`report`, or by default one that logs only what went wrong."""

    def log(line: str) -> None:
        level = logging.WARNING if isinstance(line, Caution) else logging.INFO
        logging.getLogger("jaxhash").log(level, line)

    return report or log


def progress_bar(total: int, unit: str, shown: bool, done: int = 0, **options: Any) -> Any:
    """A tqdm bar on standard error. With `delay`, it appears only after so many seconds."""
    from tqdm import tqdm

    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    pause = 0.5 if watched else 10  # seconds between redraws, which a log keeps
    return tqdm(
        total=total, initial=done, unit=unit, disable=not shown, mininterval=pause, **options
    )


@contextmanager
def showing_progress(title: str, shown: bool) -> Iterator[None]:
    """A block in which `tracked` and `finished` show progress, after its first few seconds."""
    token = _WORK.set((title, time.monotonic() + _PATIENCE) if shown else None)
    try:
        yield
    finally:
        _WORK.reset(token)


def tracked(items: Collection[Item], stage: str, unit: str) -> Iterator[Item]:
    """The items, with a bar that counts them."""
    with _stage_bar(stage, len(items), unit) as bar:
        for item in items:
            yield item
            bar.update()


def finished(arrays: Item, stage: str) -> Item:
    """Wait until a device has computed the arrays, in a way that Ctrl-C can interrupt."""
    import jax

    leaves = [leaf for leaf in jax.tree.leaves(arrays) if _is_computing(leaf)]
    if all(leaf.is_ready() for leaf in leaves):
        return arrays
    with _stage_bar(stage, 1, "", bar_format="{desc} [{elapsed}]", miniters=0) as bar:
        start = time.monotonic()
        while not all(leaf.is_ready() for leaf in leaves):
            time.sleep(min(0.0005 + (time.monotonic() - start) / 100, 0.05))
            bar.update(0)
    return arrays


def _is_computing(leaf: object) -> bool:
    import jax

    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)


@contextmanager
def following_stages(listener: Callable[[int, float], None]) -> Iterator[None]:
    """A block in which `listener` hears of each stage's score. It may raise to end the fit."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def report_stage(stage: int, score: float) -> None:
    if listener := _LISTENER.get():
        listener(stage, score)


def _stage_bar(stage: str, total: int, unit: str, **options: Any) -> Any:
    title, due = _WORK.get() or ("", 0)
    options |= {"desc": f"{title}: {stage}", "delay": max(due - time.monotonic(), _LEAST_DELAY)}
    return progress_bar(total, f" {unit}", bool(title), leave=False, **options)
