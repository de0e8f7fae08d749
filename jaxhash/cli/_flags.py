"""Flags made from declared settings, and what else the commands have in common."""

import argparse
import dataclasses
import re
import shlex
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from jaxhash.base.errors import InputError, Keyword, Message, renaming
from jaxhash.base.files import decoded
from jaxhash.base.text import as_value, printable
from jaxhash.experiment.settings import PYTHON_NAMES, DataSettings, rule

READING = [field.name for field in dataclasses.fields(DataSettings)][1:]
_ALIASES: ContextVar[Mapping[str, str]] = ContextVar("aliases")
_SOURCES = ("data", "features", "key", "labels", "ids", "groups", "queries", "compatible_with")


class Command(NamedTuple):
    """What `main` needs to know of a command."""

    name: str
    summary: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace], None]
    aliases: Mapping[str, str] = {}  # from Python's arguments to this command's names for them
    smaller: str = "use fewer rows at a time"  # the advice to give when it runs out of memory
    resumes: bool = False  # whether it goes on from where it was interrupted


def flag(name: str) -> str:
    """The flag of a setting."""
    return f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"


def given(args: argparse.Namespace, names: Iterable[str], prefix: str = "") -> dict[str, Any]:
    """The values of those of these flags that were given, each under its name with no `prefix`."""
    return {name: x for name in names if (x := getattr(args, prefix + name)) is not None}


def add_settings(
    parser: argparse.ArgumentParser,
    kind: type,
    required: Collection[str] = (),
    only: Collection[str] | None = None,
    title: str = "reading --data, where a file is ambiguous",
) -> None:
    """A flag for each setting. A flag that is not given is None, so a TOML file's value applies."""
    reading = parser.add_argument_group(title)
    for field in dataclasses.fields(kind):
        declared, default = rule(field), field.default
        if declared.kind is dict or (only is not None and field.name not in only):
            continue
        shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
        shown = ("on" if default else "off") if isinstance(default, bool) else shown
        quiet = shown is None or field.name in required
        keywords: dict[str, Any] = {
            "help": declared.help + ("" if quiet else f" (default: {shown})")
        }
        if declared.kind is bool:
            keywords["action"] = argparse.BooleanOptionalAction
        else:
            keywords |= {"type": declared.kind, "metavar": declared.metavar}
            keywords |= {"choices": declared.choices, "nargs": "+" if declared.several else None}
        group = reading if field.name in READING else parser
        group.add_argument(flag(field.name), required=field.name in required, **keywords)


def add_config(parser: argparse.ArgumentParser, kind: type, options_help: str) -> None:
    """The arguments of a command whose settings may come from a TOML file."""
    help = "settings, named as the flags are; a flag overrides the file"
    parser.add_argument("config", nargs="?", type=Path, metavar="CONFIG.toml", help=help)
    add_settings(parser, kind)
    add_options(parser, options_help)
    add_no_progress(parser)


def add_no_progress(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")


def add_out(parser: argparse.ArgumentParser, metavar: str, help: str) -> None:
    """`--out`, for a command that cannot do without it."""
    parser.add_argument("--out", type=Path, required=True, metavar=metavar, help=help)


def add_options(parser: argparse.ArgumentParser, help: str) -> None:
    """`--set NAME=VALUE`, gathered as the dict `options`."""
    parser.add_argument("--set", dest="options", action=_Pairs, metavar="NAME=VALUE", help=help)


def add_option(parser: argparse.ArgumentParser, name: str, metavar: str, help: str) -> None:
    """`--NAME VALUE`, which is short for `--set NAME=VALUE`."""
    pair: dict[str, Any] = {"dest": "options", "action": _Pairs, "type": f"{name}={{}}".format}
    parser.add_argument(flag(name), **pair, metavar=metavar, help=help)


def add_method(parser: argparse.ArgumentParser, more: str = "", name: str = "method") -> None:
    """`--method`, for a command that loads a model or a collection."""
    help = "the method that made the model, if its hash function is of your own type"
    parser.add_argument(flag(name), metavar="FILE.py:NAME", help=help + more)


def given_method(args: argparse.Namespace, name: str = "method") -> Any:
    """The `Method` that the flag names, or None. Its file runs only once."""
    from jaxhash.experiment.inputs import resolve_method

    if (value := getattr(args, name)) is not None:
        setattr(args, name, resolve_method(value))
    return getattr(args, name)


def load_model(args: argparse.Namespace, path: Path) -> Any:
    from jaxhash import load

    return load(path, given_method(args))


def call_with(function: Callable[..., object], settings: Any, args: argparse.Namespace) -> object:
    """Call `tune` or `compare_methods`. Its notes and errors name the command's settings."""
    own_names = {theirs: ours for ours, theirs in PYTHON_NAMES.items()}
    given = {PYTHON_NAMES.get(name, name): x for name, x in vars(settings).items()}
    given |= {"out": settings.folder, "report": say, "progress": not args.no_progress}
    with aliasing(own_names):
        return function(**given)


def load_and_report(settings: DataSettings) -> Any:
    dataset = settings.load()
    for note in dataset.notes:
        say(note)
    return dataset


def given_ids(inline: Sequence[str] | None, path: Path | None) -> list[str]:
    """The ids on the command line, and then those in a file, which has one on each line."""
    if path is None:
        return list(inline or ())
    try:
        lines = re.split(r"\r?\n|\r", decoded(path.read_bytes()))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text, with one id a line") from None
    return [*(inline or ()), *filter(None, lines)]


@contextmanager
def aliasing(aliases: Mapping[str, str]) -> Iterator[None]:
    """A block whose notes, warnings and errors call these arguments by other names."""
    token = _ALIASES.set(aliases)
    try:
        with renaming(aliases):
            yield
    finally:
        _ALIASES.reset(token)


def with_flags(said: object) -> str:
    """A note, a warning or an error as text, with the arguments that it names spelt as flags."""

    def spell(keyword: Keyword) -> str:
        if isinstance(keyword.value, bool):
            return flag(keyword.name if keyword.value else f"no_{keyword.name}")
        value = "" if keyword.value is None else f" {shlex.quote(str(keyword.value))}"
        return flag(keyword.name) + value

    return Message(said).renamed(_ALIASES.get({})).spelt(spell)


def say(line: str) -> None:
    print(printable(with_flags(line)), file=sys.stderr)


class Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.register("action", None, _Store)
        self.register("type", Path, lambda text: Path(text).expanduser())  # as in --out=~/a.npz


class _Store(argparse.Action):
    """What every flag does with its value. A list that is given again grows.

    A later number or choice overrides an earlier one, as is usual. A second source of data would
    be lost in that way, and is refused.
    """

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: Any = None) -> None:
        earlier = getattr(namespace, self.dest, None)
        if flag and earlier not in (None, self.default, value):
            if isinstance(value, list):
                value = [*earlier, *value]  # type: ignore[misc]
            elif self.dest.removeprefix("query_") in _SOURCES:
                parser.error(f"{flag} is given twice, as {earlier} and as {value}: keep one")
        setattr(namespace, self.dest, value)


class _Pairs(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, pair: Any, flag: Any = None) -> None:
        name, equals, text = pair.partition("=")
        if not equals:
            parser.error(f"{flag} takes NAME=VALUE, not {pair!r}")
        pairs, value = getattr(namespace, self.dest) or {}, as_value(text)
        if pairs.get(name, value) != value:
            parser.error(
                f"{flag} gives {name} two values: keep one, or to compare them, make a method of "
                "each with jaxhash.variant"
            )
        setattr(namespace, self.dest, pairs | {name: value})
