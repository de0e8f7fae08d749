"""Settings declared once, as dataclass fields, for both TOML files and flags."""

import math
import tomllib
from dataclasses import Field, field, fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxhash.base.errors import InputError
from jaxhash.base.text import suggestion

Settings = TypeVar("Settings")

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


def setting(default: Any, kind: type, help: str, metavar: str | None = None, **limits: Any) -> Any:
    metadata = {"rule": Rule(kind, help, metavar, **limits)}
    if kind is dict:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def rule(declared: Field[Any]) -> Rule:
    return declared.metadata["rule"]


def read(kind: type[Settings], path: Path | None, flags: dict[str, Any]) -> Settings:
    """Merge the settings. Flags override the file, which overrides the defaults."""
    rules = {declared.name: rule(declared) for declared in fields(kind)}  # type: ignore[arg-type]
    values = {}
    for written, value in (_parse(path) if path else {}).items():
        name = written.replace("-", "_")
        if name not in rules:
            hint = suggestion(name, rules, "the keys are")
            raise InputError(f"{path}: unknown key {written!r}: {hint}")
        values[name] = _checked(value, rules[name], f"{path}: {written}")
    for name, value in flags.items():
        if name in rules and value is not None:
            value = _checked(value, rules[name], f"--{name.replace('_', '-')}")
            values[name] = values.get(name, {}) | value if isinstance(value, dict) else value
    return kind(**values)


def _parse(path: Path) -> dict[str, Any]:
    data = path.read_bytes()
    try:
        utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _checked(value: Any, rule: Rule, name: str) -> Any:
    if rule.several:
        values = value if isinstance(value, list) else [value]
        if not values:
            raise InputError(f"{name} is empty")
        one = rule._replace(several=False)
        return tuple(dict.fromkeys(_checked(item, one, name) for item in values))
    if rule.kind is float and type(value) is int and abs(value) < 2**63:
        value = float(value)
    if rule.or_number and type(value) is int:
        value = str(value)
    if (found := type(value)) != rule.kind:
        raise InputError(
            f"{name} must be {_KINDS[rule.kind]}, not {_KINDS.get(found, found.__name__)}"
        )
    if rule.kind is str and (not value or "\0" in value):
        raise InputError(f"{name} is empty, or holds a null character")
    if rule.choices and value not in rule.choices:
        raise InputError(f"{name} must be one of {', '.join(rule.choices)}, not {value!r}")
    if rule.kind in (int, float) and not rule.low <= value <= rule.high:
        upper = value > rule.high or math.isnan(value)
        bounds = f"from {rule.low} to {rule.high:,}" if upper else f"at least {rule.low}"
        raise InputError(f"{name} must be {bounds}, not {value}")
    return value
