"""The arguments that `search` and `evaluate` share."""

import argparse
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.cli._flags import say


def add_code_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "database",
        type=Path,
        metavar="CODES",
        help="from jaxhash encode, or ±1, 0/1 or packed codes in any format that --data takes",
    )
    add("--queries", type=Path, metavar="CODES", help="the queries, if CODES does not hold them")
    add("--asymmetric", action="store_true", help="re-rank by the queries' real values")
    add("--shortlist", type=int, metavar="N", help="how many to re-rank (default: 10 times K)")
    add("--unlabelled", metavar="ID", help="the class id that means no label, such as -1")
    add = parser.add_argument_group("reading another program's codes").add_argument
    add("--key", metavar="KEY", help="the key or the columns with the codes")
    add("--labels", metavar="KEY", help="the key, the columns or the file with the labels")
    add("--query-key", metavar="KEY", help="as --key, for --queries")
    add("--query-labels", metavar="KEY", help="as --labels, for --queries")
    add("--items", choices=["rows", "columns"], help="which axis holds the items")


def read_code_files(args: argparse.Namespace) -> tuple[Any, Any, Any, Any]:
    """The queries and the database, and the rows of each. The query rows may be None."""
    import numpy as np

    from jaxhash.data.codes import check_comparable, read_codes

    if args.shortlist is not None and not args.asymmetric:
        raise InputError("--shortlist goes with --asymmetric")
    both = {"items": args.items, "unlabelled": args.unlabelled}
    queries = database = read_codes(args.database, features=args.key, labels=args.labels, **both)
    if args.queries:
        queries = read_codes(
            args.queries, features=args.query_key, labels=args.query_labels, **both
        )
        check_comparable(queries, database)
    warned = {note for note in database.notes if note.startswith("warning:")}
    for note in (*database.notes, *(x for x in queries.notes if args.queries and x not in warned)):
        say(note)
    if args.asymmetric and queries.values is None:
        raise InputError("--asymmetric needs queries from jaxhash encode --values")
    every_query = np.arange(len(queries.codes)) if args.queries else None
    query_rows = queries.split.query if queries.split else every_query
    database_rows = database.split.database if database.split else np.arange(len(database.codes))
    return queries, database, query_rows, database_rows
