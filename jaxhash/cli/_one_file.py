"""One codes file, ours or another program's, read with a known length and order of bits."""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.cli._flags import flag, say
from jaxhash.experiment.settings import DataSettings

_FORMS = ("bits", "values", "packed", "offset", "hex")
_ORDERS = ("big", "little", "packbits")
OF_EACH_SIDE: dict[str, dict[str, Any]] = {
    "key": {"metavar": "KEY", "help": "the key or the columns with the codes"},
    "labels": {"metavar": "KEY", "help": "the key, the columns or the file with the labels"},
    "ids": {"metavar": "KEY", "help": "the key or the column that names each item"},
    "form": {
        "choices": _FORMS,
        "help": "single bits, real values, packed integers, bytes less 128, or hexadecimal",
    },
    "threshold": {
        "type": float,
        "metavar": "X",
        "help": "the real value from which a bit is 1, such as 0.5 after a sigmoid (default: 0)",
    },
    "bit_order": {
        "choices": _ORDERS,
        "help": "where the first bit of packed codes is, if the two sides' forms differ: highest, "
        "lowest, or highest in the lowest byte of each word",
    },
}
OF_BOTH_SIDES = [
    field.name
    for field in dataclasses.fields(DataSettings)
    if field.name not in ("data", "features", "labels", "ids")
]


def check_values(args: argparse.Namespace, prefix: str = "") -> None:
    for name in (prefix + name for name in OF_EACH_SIDE):
        value = getattr(args, name)
        if value == "" or (isinstance(value, float) and not math.isfinite(value)):
            raise InputError(f"{flag(name)} cannot be {value!r}")


def check_holds_codes(path: Path) -> None:
    from jaxhash.base.archive import kind_of, with_article

    if (kind := kind_of(path.expanduser())) in ("index", "collection"):
        raise InputError(f"{path} is {with_article(kind)}, where a codes file is needed")


def read_one_file(args: argparse.Namespace, path: Path, bits: int | None, prefix: str = "") -> Any:
    """The file's `Codes`, with the first bit lowest. Packed ones are cut to `bits`, if given."""
    from jaxhash.readers.codes.pairs import Side, read_one_side

    check_values(args, prefix)
    check_holds_codes(path := path.expanduser())
    reading = {name: x for name in OF_BOTH_SIDES if (x := getattr(args, name)) is not None}
    own = {name: getattr(args, prefix + name) for name in OF_EACH_SIDE}
    side = Side(path, bool(prefix), **own, reading=reading)
    codes = read_one_side(side, bits, getattr(args, "bits", None) is not None)
    for note in codes.notes:
        say(note)
    return codes
