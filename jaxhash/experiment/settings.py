"""The settings that commands share, and how they are read.

Each is declared once, as a dataclass field. That makes it a key of a TOML file, a flag, and a
keyword of the Python call.
"""

import math
import tomllib
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxhash.base.errors import InputError, Keyword, Message
from jaxhash.base.files import decoded
from jaxhash.base.text import suggestion

Declared = TypeVar("Declared")

# The settings that `tune` and `compare_methods` know by another name.
PYTHON_NAMES = {"data": "features", "features": "features_key"}
METRICS = "such as map, map@100, map@R, ndcg@100, recall@1, precision@100 or precision@radius2"
_KINDS = {
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "true or false",
    dict: "a table",
}


class Rule(NamedTuple):
    """What a setting may be. A table has no flag."""

    kind: type
    help: str
    metavar: str | None = None
    several: bool = False
    choices: tuple[str, ...] | None = None
    low: float = 1
    high: float = 2**31 - 1
    or_number: bool = False  # whether a whole number may stand for its text
    or_object: bool = False  # whether, in Python, an object such as a `Method` may replace a name


def setting(default: Any, kind: type, help: str, metavar: str | None = None, **limits: Any) -> Any:
    metadata = {"rule": Rule(kind, help, metavar, **limits)}
    if kind is dict:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def rule(declared: Field[Any]) -> Rule:
    return declared.metadata["rule"]


def read(
    kind: type[Declared], path: Path | None, flags: dict[str, Any], part: Mapping[str, Any] = {}
) -> Declared:
    """Merge the settings. Flags override a `part` of the file, the file, and then the defaults."""
    rules = {declared.name: rule(declared) for declared in fields(kind)}  # type: ignore[arg-type]
    values: dict[str, Any] = {}

    def override(name: str, value: Any, called: str) -> None:
        value = _checked(value, rules[name], called)
        values[name] = values.get(name, {}) | value if isinstance(value, dict) else value

    for written, value in [*(_parse(path) if path else {}).items(), *part.items()]:
        name = written.replace("-", "_")
        if name not in rules:
            hint = suggestion(name, rules, "the keys are")
            raise InputError(f"{path}: unknown key {written!r}: {hint}")
        override(name, value, f"{path}: {written}")
    for name, value in flags.items():
        if name in rules and value is not None:
            override(name, value, Message(Keyword(name)))
    return kind(**values)


def _parse(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decoded(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _checked(value: Any, rule: Rule, name: str) -> Any:
    """`name` is how an error calls the setting. It may be a `Message`."""
    if rule.several:
        values = value if isinstance(value, list) else [value]
        if not values:
            raise InputError(name + " is empty")
        one = rule._replace(several=False)
        return tuple(dict.fromkeys(_checked(item, one, name) for item in values))
    if rule.or_object and not isinstance(value, (*_KINDS, list)):
        return value
    if rule.kind is float and type(value) is int and abs(value) < 2**63:
        value = float(value)
    if rule.or_number and type(value) is int:
        value = str(value)
    if (found := type(value)) != rule.kind:
        raise InputError(
            name + f" must be {_KINDS[rule.kind]}, not {_KINDS.get(found, found.__name__)}"
        )
    if rule.kind is str and (not value or "\0" in value):
        raise InputError(name + " is empty, or holds a null character")
    if rule.choices and value not in rule.choices:
        raise InputError(name + f" must be one of {', '.join(rule.choices)}, not {value!r}")
    if rule.kind in (int, float) and not rule.low <= value <= rule.high:
        upper = value > rule.high or math.isnan(value)
        bounds = f"from {rule.low} to {rule.high:,}" if upper else f"at least {rule.low}"
        raise InputError(name + f" must be {bounds}, not {value}")
    return value


@dataclass(frozen=True)
class DataSettings:
    """The arguments of `load_dataset`."""

    data: str = setting(
        "digits",
        str,
        "a file of features and labels, such as .npz, .mat, CSV or Parquet, or a folder of shards",
        "PATH",
    )
    features: str | None = setting(
        None, str, "the key or the columns (a,b or a:z or f*) with the features", "KEY"
    )
    labels: str | None = setting(
        None, str, "the key, the columns or the file with the labels, or none", "KEY"
    )
    ids: str | None = setting(None, str, "the key or the column that names each item", "KEY")
    items: str | None = setting(
        None, str, "which axis of the features holds the items", choices=("rows", "columns")
    )
    encoding: str | None = setting(None, str, "a table's text encoding, such as cp1252", "NAME")
    delimiter: str | None = setting(
        None, str, "what separates a table's cells, or tab or space", "CHAR"
    )
    decimal: str | None = setting(None, str, "a table's decimal mark", "CHAR")
    label_separator: str | None = setting(None, str, "what separates labels within a cell", "CHAR")
    unlabelled: str | None = setting(
        None,
        str,
        "the class that means no label, such as -1; '' keeps a class named NA",
        "ID",
        or_number=True,
    )

    def load(self, **more: Any) -> Any:
        from jaxhash.readers.load import load_dataset, load_views

        keywords = {key.name: getattr(self, key.name) for key in fields(DataSettings)} | more
        path, views = keywords.pop("data"), getattr(self, "views", None)
        return load_views(path, views, **keywords) if views else load_dataset(path, **keywords)


@dataclass(frozen=True)
class TrainingData(DataSettings):
    """The data of a command that trains, which may have several views."""

    views: tuple[str, ...] | None = setting(
        None,
        str,
        "several views of the items, for cross-modal search, such as image=I_tr text=T_tr; each "
        "source is a key or columns of the data, or another file",
        "NAME=SOURCE",
        several=True,
    )


@dataclass(frozen=True)
class ScoreSettings:
    """How rankings are scored."""

    cutoff: int | None = setting(None, int, "score mAP over the first K (default: all)", "K")
    ties: str = setting(
        "expected",
        str,
        "average over the orders of equally distant items, or keep the database's",
        choices=("expected", "index"),
    )
    precision_at: int | None = setting(
        None,
        int,
        "the k of precision@k (default: 5000, or a tenth of a database under 20,000)",
        "K",
    )


@dataclass(frozen=True)
class ProtocolSettings(ScoreSettings, TrainingData):
    """What sweeps and comparisons have in common."""

    seed: int = setting(
        0, int, "the random seed for the split, the models and the trials", "N", low=0, high=2**30
    )
    queries: int | None = setting(
        None,
        int,
        "test queries to draw (default: the file's own split, or a fifth of the rows up to 1000)",
        "N",
    )
    train_size: int | None = setting(None, int, "training rows (default: all that are left)", "N")
    per_class: bool = setting(
        False, bool, "share the queries and the training rows equally among the classes"
    )
    validation_queries: int | None = setting(
        None, int, "training rows set aside to score trials (default: a fifth, up to 1000)", "N"
    )
    groups: str | None = setting(
        None, str, "the key, column or file that marks related rows, which no split parts", "KEY"
    )
    database_codes: str = setting(
        "re-encoded",
        str,
        "learned: rank the training rows' own codes, where a method has them",
        choices=("re-encoded", "learned"),
    )
    unseen_classes: float | None = setting(
        None,
        float,
        "keep this share of the classes out of training, and retrieve among them",
        "SHARE",
        low=0.001,
        high=0.999,
    )

    def load(self, **more: str | None) -> Any:
        return super().load(groups=self.groups, **more)
