"""The arguments that `index` and `export` share, and the rows that they store."""

import argparse
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.cli._flags import add_settings, flag, say
from jaxhash.cli._one_file import OF_BOTH_SIDES, OF_EACH_SIDE, read_one_file
from jaxhash.experiment.settings import DataSettings

_FLAGS = (*OF_EACH_SIDE, *OF_BOTH_SIDES, "bits", "all_rows")


def add_all_rows(parser: argparse.ArgumentParser) -> None:
    help = "take every row of a file with a split (default: its database rows)"
    parser.add_argument("--all-rows", action="store_true", default=None, help=help)


def add_reading(parser: argparse.ArgumentParser) -> None:
    add_all_rows(parser)
    add = parser.add_argument_group("reading another program's codes").add_argument
    order = "where the first bit of packed codes is: highest, lowest, or highest in the lowest byte"
    for name, keywords in OF_EACH_SIDE.items():
        add(flag(name), **(keywords | {"help": order} if name == "bit_order" else keywords))
    add("--bits", type=int, metavar="N", help="the length of packed codes (default: whole bytes)")
    add_settings(parser, DataSettings, only=OF_BOTH_SIDES, title="reading a file")


def refuse_reading(args: argparse.Namespace, reason: str) -> None:
    """Refuse the flags of `add_reading`, where no codes file is read."""
    for name in _FLAGS:
        if getattr(args, name) is not None:
            raise InputError(f"{flag(name)} has no effect {reason}")


def read_items(args: argparse.Namespace, path: Path, bits: int | None = None) -> tuple[Any, Any]:
    """The file's `Codes`, and the rows to store."""
    from jaxhash.base.checks import as_count

    if args.bits is not None:
        bits = as_count(args.bits, "--bits")
    codes = read_one_file(args, path, bits)
    return codes, database_rows(args, path, codes.split, len(codes.codes))


def database_rows(args: argparse.Namespace, path: Path, split: Any, count: int) -> Any:
    import numpy as np

    if split is None or args.all_rows:
        return np.arange(count)
    if len(split.database) < count:
        say(
            f"{path} has a split: taking its {len(split.database):,} database rows, of "
            f"{count:,} (--all-rows takes all)"
        )
    return split.database
