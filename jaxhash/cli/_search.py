"""jaxhash search"""

import argparse
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_output
from jaxhash.cli._code_files import add_code_files
from jaxhash.cli._databases import Database
from jaxhash.cli._filters import add_filters, allowed_keys
from jaxhash.cli._neighbours import Answer, draw_sheet, write_table
from jaxhash.cli._queries import Queries, read_search

SUMMARY = "list each query's nearest codes"

_NEIGHBOURS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_code_files(parser, also="; or an index, from jaxhash index")
    add = parser.add_argument
    add("-k", type=int, help="neighbours for each query (default: 10, or all within --radius)")
    add("--radius", type=int, metavar="R", help="give the items that differ in at most R bits")
    choose = parser.add_mutually_exclusive_group().add_argument
    choose(
        "--rows",
        type=int,
        nargs="+",
        metavar="ROW",
        help="the rows to ask with, from 0, of the queries if they are named, or else of CODES; a "
        "row is not its own neighbour (default: the stored queries)",
    )
    choose("--like", nargs="+", action="extend", metavar="ID", help="as --rows, but by id")
    add("--out", type=Path, metavar="FILE.csv", help="write the neighbours here, and print none")
    add("--sheet", type=Path, metavar="FILE", help="draw a contact sheet: .png, .jpg or .html")
    add("--images", type=Path, metavar="DIR", help="where the database's images are, if they moved")
    add_filters(parser)


def run(args: argparse.Namespace) -> None:
    if args.images and not args.sheet:
        raise InputError("--images has no effect without --sheet")
    if args.radius is not None and args.asymmetric:
        raise InputError("--radius counts bits, so it has no effect with --asymmetric")
    inputs = [args.database, args.queries, args.labels, args.query_labels, args.only_file]
    for output in filter(None, (args.out, args.sheet)):
        check_output(output, inputs)
    queries, database = read_search(args)
    answers = _answers(args, queries, database)
    write_table(args.out, answers, database.labelled, queries.labelled)
    if args.sheet:
        draw_sheet(args.sheet, answers, args.images, None if args.queries else args.images)


def _answers(args: argparse.Namespace, queries: Queries, database: Database) -> list[Answer]:
    from jaxhash.base.checks import as_count

    k = _NEIGHBOURS if args.k is None else as_count(args.k, "-k")
    allowed, own = allowed_keys(args, database), queries.keys is not None
    if args.radius is not None:
        found = database.within(queries.codes, as_count(args.radius, "--radius", 0), allowed)
    elif args.asymmetric:
        found = _reranked(
            queries, database, k + own, args.shortlist and args.shortlist + own, allowed
        )
    else:
        found = database.nearest(queries.codes, k + own, allowed)
    answers, kept = [], slice(k if args.radius is None else args.k)
    for place, (distances, keys) in enumerate(found):
        if queries.keys is not None:
            others = keys != queries.keys[place]
            distances, keys = distances[others], keys[others]
        gaps = [round(gap, 3) for gap in distances[kept].tolist()]
        answers.append(Answer(queries.items[place], database.describe(keys[kept]), gaps))
    return answers


def _reranked(
    queries: Queries, database: Database, k: int, shortlist: int | None, allowed: Any
) -> Any:
    import numpy as np

    from jaxhash.retrieval import asymmetric_search

    places = slice(None) if allowed is None else np.isin(database.keys, allowed)
    codes, keys = database.codes[places], database.keys[places]
    distances, best = asymmetric_search(queries.values, codes, k, shortlist=shortlist)
    return zip(distances, keys[best], strict=True)
