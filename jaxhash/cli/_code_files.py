"""The arguments that `search` and `evaluate` share."""

import argparse
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.cli._flags import add_settings, flag, say
from jaxhash.cli._one_file import (
    OF_BOTH_SIDES,
    OF_EACH_SIDE,
    check_holds_codes,
    check_values,
    read_one_file,
)
from jaxhash.experiment.settings import DataSettings


def add_code_files(parser: argparse.ArgumentParser, for_search: bool = False) -> None:
    add = parser.add_argument
    codes = "codes from jaxhash encode, or another program's in any format that fit reads"
    queries, shortlist = "the queries' codes, if the first file has none", "10 times K"
    if for_search:
        codes = f"a collection, an index, or {codes}"
        queries = f"for a collection, features or images; otherwise, {queries}"
        shortlist += ", or 1,500 in a collection"
    add("database", type=Path, metavar="DATABASE" if for_search else "CODES", help=codes)
    add("--queries", type=Path, metavar="FILE", help=queries)
    add("--asymmetric", action="store_true", help="re-rank codes by the queries' real values")
    help = f"how many of the nearest codes to re-rank (default: {shortlist})"
    add("--shortlist", type=int, metavar="N", help=help)
    add = parser.add_argument_group("reading the queries, or another program's codes").add_argument
    for name, keywords in OF_EACH_SIDE.items():
        add(flag(name), **keywords)
        for_queries: dict[str, Any] = keywords | {"help": f"as {flag(name)}, for the queries"}
        if for_search and name == "key":
            for_queries["help"] += "; for a collection, the key or the columns with their features"
        add(flag(f"query_{name}"), **for_queries)
    add_settings(parser, DataSettings, only=OF_BOTH_SIDES, title="reading either file")


def read_code_files(args: argparse.Namespace, twin: bool = True) -> tuple[Any, Any, Any, Any]:
    """The queries and the database, and the rows of each. The query rows may be None."""
    import numpy as np

    from jaxhash.readers.codes.pairs import Side, read_pair

    for path in filter(None, (args.database, args.queries)):
        check_holds_codes(path)
    own, theirs = (
        {name: getattr(args, prefix + name) for name in OF_EACH_SIDE} for prefix in ("", "query_")
    )
    _check_flags(args, theirs)
    reading = {name: x for name in OF_BOTH_SIDES if (x := getattr(args, name)) is not None}
    asking = None
    if args.queries or args.query_key or args.query_labels:
        asking = Side((args.queries or args.database).expanduser(), True, **theirs, reading=reading)
    side = Side(args.database.expanduser(), **own, reading=reading)
    queries, database = read_pair(side, asking, twin=twin)
    apart = queries is not database
    warned = {note for note in database.notes if note.startswith("warning:")}
    for note in (*database.notes, *(x for x in queries.notes if apart and x not in warned)):
        say(note)
    _check_real_values(args, queries)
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


def refuse_code_flags(args: argparse.Namespace, what: str) -> None:
    """Refuse the flags that say how to read a codes file, where the database is `what` instead."""
    for name in OF_EACH_SIDE:
        if getattr(args, name) is not None:
            advice = f": for the queries, use {flag(f'query_{name}')}" if args.queries else ""
            raise InputError(f"{flag(name)} has no effect on {what}{advice}")
    for name in (*(f"query_{name}" for name in OF_EACH_SIDE), *OF_BOTH_SIDES):
        if not args.queries and getattr(args, name) is not None:
            raise InputError(f"{flag(name)} has no effect on {what} without --queries")


def read_index_queries(args: argparse.Namespace, bits: int) -> Any:
    """The codes of `--queries`, or None, where the database is an index of this many bits."""
    refuse_code_flags(args, "an index")
    _check_flags(args, {})
    queries = args.queries and read_one_file(args, args.queries, bits, "query_")
    _check_real_values(args, queries)
    return queries


def _check_flags(args: argparse.Namespace, of_queries: dict[str, Any]) -> None:
    if args.shortlist is not None and not args.asymmetric:
        raise InputError("--shortlist goes with --asymmetric")
    given = [name for name, value in of_queries.items() if value is not None]
    if given and not (args.queries or args.query_key or args.query_labels):
        raise InputError(f"{flag(f'query_{given[0]}')} goes with --queries or --query-key")
    check_values(args)
    check_values(args, "query_")


def _check_real_values(args: argparse.Namespace, queries: Any) -> None:
    if args.asymmetric and (queries is None or queries.values is None):
        raise InputError(
            "--asymmetric needs the queries' real values: a network's outputs, or codes written "
            "by `jaxhash encode --values`"
        )
