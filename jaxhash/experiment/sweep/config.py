"""The settings of a sweep. Each is a key of the TOML file, and a flag."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxhash.base import MOST_BITS
from jaxhash.experiment.settings import METRICS, ProtocolSettings, setting

if TYPE_CHECKING:
    from optuna.pruners import BasePruner
    from optuna.samplers import BaseSampler

    from jaxhash.experiment.scoring import Metric
    from jaxhash.methods.method import Method


@dataclass(frozen=True)
class SweepSettings(ProtocolSettings):
    """All that `python -m jaxhash.sweep` takes."""

    bits: tuple[int, ...] = setting(
        (32,), int, "code lengths, with a study for each", "L", several=True, high=MOST_BITS
    )
    trials: int = setting(
        30, int, "the total trials of each study; a repeated command resumes", "N"
    )
    method: "str | Method" = setting(
        "s2d-boost",
        str,
        "the method to tune: a built-in name, or your own as FILE.py:NAME or MODULE:NAME",
        "NAME",
        or_object=True,
    )
    preset: str | None = setting(None, str, "tune the method as published", choices=("paper",))
    metric: "Metric" = setting(
        "map", str, f"the score that the trials maximise, {METRICS}", "NAME", or_object=True
    )
    tune_for: str = setting(
        "both",
        str,
        "what your database will hold: the rows that the model trained on, new items, or both",
        choices=("both", "trained", "new"),
    )
    refit: bool = setting(False, bool, "train the chosen model again on every row, to serve it")
    timeout: float | None = setting(
        None, float, "start no trial after this long; the best so far is tested", "SECONDS", low=0
    )
    sampler: "str | BaseSampler" = setting(
        "tpe", str, "how trials are drawn", choices=("tpe", "random"), or_object=True
    )
    pruner: "str | BasePruner" = setting(
        "median",
        str,
        "whether a descent that trails the earlier ones is stopped",
        choices=("median", "none"),
        or_object=True,
    )
    tune_width: bool | None = setting(
        None, bool, "search the kernel width too (default: for s2d-boost with no preset)"
    )
    refine: bool = setting(
        True, bool, "follow a study of s2d-boost with a shorter one of s2d-refine"
    )
    workers: int = setting(1, int, "processes that run trials", "N", high=1024)
    storage: str | None = setting(
        None,
        str,
        "a journal's path, sqlite:///FILE or postgresql://... (default: DIR/study.log)",
        "URL",
    )
    heartbeat: int = setting(
        20, int, "on PostgreSQL, the seconds between a worker's heartbeats", "SECONDS", high=3600
    )
    name: str | None = setting(
        None, str, "the prefix of the studies' names (default: the method)", "TEXT"
    )
    out: str | None = setting(
        None, str, "the folder for the results (default: runs/ and the data's name)", "DIR"
    )
    options: dict[str, Any] = setting(None, dict, "the method's options that stay fixed")
    space: dict[str, Any] = setting(None, dict, "[low, high] or choices, for the options to search")

    @property
    def folder(self) -> Path:
        return Path(self.out or Path("runs", Path(self.data).stem or "sweep")).expanduser()
