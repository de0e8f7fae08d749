"""The items that `jaxhash search` may give."""

import argparse
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.cli._databases import Database
from jaxhash.cli._flags import say
from jaxhash.cli._ids import given_ids, some


def add_filters(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("searching only some items").add_argument
    add("--only", nargs="+", action="extend", metavar="ID", help="those with these ids")
    add("--only-file", type=Path, metavar="FILE", help="as --only, with one id a line")
    add(
        "--only-label",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="those with any of these labels, and with --only, also one of its ids",
    )


def allowed_keys(args: argparse.Namespace, database: Database) -> Any:
    """The keys of the items that pass, or None if there is no filter."""
    import numpy as np

    if not (args.only or args.only_file or args.only_label):
        return None
    items = database.describe(database.keys)
    passes = np.ones(len(items), bool)
    if args.only or args.only_file:
        names, held = dict.fromkeys(given_ids(args.only, args.only_file)), {x.name for x in items}
        if absent := [name for name in names if name not in held]:
            say(f"warning: the database has no item with the id {some(absent)}")
        passes &= np.array([item.name in names for item in items], bool)
    if args.only_label:
        wanted, known = set(args.only_label), {name for item in items for name in item.classes}
        if unknown := sorted(wanted - known):
            has = f"its labels are {some(sorted(known))}" if known else "it has no labels"
            raise InputError(f"no item of the database has the label {some(unknown)}: {has}")
        passes &= np.array([not wanted.isdisjoint(item.classes) for item in items], bool)
    if not passes.any():
        raise InputError("no item of the database passes the filter")
    return database.keys[passes]
