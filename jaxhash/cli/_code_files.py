"""The arguments that `search` and `evaluate` share."""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.cli._flags import add_settings, flag, say
from jaxhash.experiment.settings import DataSettings

_FORMS = ("bits", "values", "packed", "offset", "hex")
_ORDERS = ("big", "little", "packbits")
_OF_EACH_SIDE: dict[str, dict[str, Any]] = {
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
_OF_BOTH_SIDES = [
    field.name
    for field in dataclasses.fields(DataSettings)
    if field.name not in ("data", "features", "labels", "ids")
]


def add_code_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "database",
        type=Path,
        metavar="CODES",
        help="from jaxhash encode, or another program's codes in any format that fit reads",
    )
    add("--queries", type=Path, metavar="CODES", help="the queries, if CODES does not hold them")
    add("--asymmetric", action="store_true", help="re-rank by the queries' real values")
    add("--shortlist", type=int, metavar="N", help="how many to re-rank (default: 10 times K)")
    add = parser.add_argument_group("reading another program's codes").add_argument
    for name, keywords in _OF_EACH_SIDE.items():
        add(flag(name), **keywords)
        for_queries: dict[str, Any] = keywords | {"help": f"as {flag(name)}, for the queries"}
        add(flag(f"query_{name}"), **for_queries)
    add_settings(parser, DataSettings, only=_OF_BOTH_SIDES, title="reading either file")


def read_code_files(args: argparse.Namespace, twin: bool = True) -> tuple[Any, Any, Any, Any]:
    """The queries and the database, and the rows of each. The query rows may be None."""
    import numpy as np

    from jaxhash.data.code_pairs import Side, read_pair

    own, theirs = (
        {name: getattr(args, prefix + name) for name in _OF_EACH_SIDE} for prefix in ("", "query_")
    )
    _check_flags(args, theirs)
    reading = {name: x for name in _OF_BOTH_SIDES if (x := getattr(args, name)) is not None}
    asking = None
    if args.queries or args.query_key or args.query_labels:
        asking = Side((args.queries or args.database).expanduser(), True, **theirs, reading=reading)
    side = Side(args.database.expanduser(), **own, reading=reading)
    queries, database = read_pair(side, asking, twin=twin)
    apart = queries is not database
    warned = {note for note in database.notes if note.startswith("warning:")}
    for note in (*database.notes, *(x for x in queries.notes if apart and x not in warned)):
        say(note)
    if args.asymmetric and queries.values is None:
        raise InputError(
            "--asymmetric needs the queries' real values: a network's outputs, or codes written "
            "by `jaxhash encode --values`"
        )
    every_query = np.arange(len(queries.codes)) if apart else None
    query_rows = queries.split.query if queries.split else every_query
    database_rows = database.split.database if database.split else np.arange(len(database.codes))
    same_codes = apart and not args.queries and np.array_equal(queries.codes, database.codes)
    if same_codes and not database.split:
        raise InputError(
            f"the queries would be the database itself, since {args.database} has no split: name "
            "other codes with --query-key or --queries"
        )
    return queries, database, query_rows, database_rows


def _check_flags(args: argparse.Namespace, of_queries: dict[str, Any]) -> None:
    if args.shortlist is not None and not args.asymmetric:
        raise InputError("--shortlist goes with --asymmetric")
    given = [name for name, value in of_queries.items() if value is not None]
    if given and not (args.queries or args.query_key or args.query_labels):
        raise InputError(f"{flag(f'query_{given[0]}')} goes with --queries or --query-key")
    for name in (*_OF_EACH_SIDE, *(f"query_{name}" for name in _OF_EACH_SIDE)):
        value = getattr(args, name)
        if value == "" or (isinstance(value, float) and not math.isfinite(value)):
            raise InputError(f"{flag(name)} cannot be {value!r}")
