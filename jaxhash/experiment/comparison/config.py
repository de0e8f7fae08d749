"""The settings of a comparison. Each is a key of the TOML file, and a flag."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxhash.base import MOST_BITS
from jaxhash.experiment.settings import METRICS, ProtocolSettings, setting

if TYPE_CHECKING:
    from jaxhash.methods.method import Method

BY_METHOD = ("table", "precision", "precision-recall")  # a row for each of the chosen methods
EXPERIMENTS = (*BY_METHOD, "sensitivity", "runs", "ablation")


@dataclass(frozen=True)
class CompareSettings(ProtocolSettings):
    """All that `jaxhash compare` takes."""

    experiments: tuple[str, ...] = setting(
        ("table",),
        str,
        f"any of {', '.join(EXPERIMENTS)}",
        "NAME",
        several=True,
        choices=EXPERIMENTS,
    )
    methods: "tuple[str | Method, ...] | None" = setting(
        None,
        str,
        "the rows of the table and the precision figures: built-in names, or your own as "
        "FILE.py:NAME or MODULE:NAME (default: the usual built-in ones)",
        "NAME",
        several=True,
        or_object=True,
    )
    bits: tuple[int, ...] = setting(
        (12, 24, 32, 48),
        int,
        "the code lengths of the table and the ablation",
        "L",
        several=True,
        high=MOST_BITS,
    )
    metrics: tuple[str, ...] = setting(
        ("map",), str, f"the table's scores, {METRICS}", "NAME", several=True
    )
    sensitivity_of: "str | Method | None" = setting(
        None,
        str,
        "the method of the sensitivity experiment (default: the paper preset of s2dhmlr)",
        "NAME",
        or_object=True,
    )
    vary: tuple[str, ...] | None = setting(
        None,
        str,
        "its two options, each as NAME or NAME=1,2,4 (default: the first two that are tuned)",
        "NAME",
        several=True,
    )
    precision_bits: tuple[int, ...] = setting(
        (12, 24, 32, 48, 64, 128),
        int,
        "the code lengths of the precision figure",
        "L",
        several=True,
        high=MOST_BITS,
    )
    focus_bits: int = setting(
        32,
        int,
        "the one length for tuning, precision-recall, sensitivity, runs and asymmetric search",
        "L",
        high=MOST_BITS,
    )
    seeds: int = setting(
        5, int, "how many runs each figure is the mean of, each with its own split", "N", high=1000
    )
    trials: int = setting(8, int, "every method's tuning budget, or 0 for its defaults", "N", low=0)
    out: str | None = setting(
        None, str, "the folder for the results (default: runs/compare- and the data's name)", "DIR"
    )
    options: dict[str, Any] = setting(None, dict, "options fixed for every method that takes them")

    @property
    def folder(self) -> Path:
        return Path(self.out or Path("runs", f"compare-{Path(self.data).stem}")).expanduser()


@dataclass(frozen=True)
class CompareFile(CompareSettings):
    """A TOML file may have several comparisons, whose tables are then joined."""

    datasets: dict[str, Any] = setting(None, dict, "the settings of each comparison, by its title")
