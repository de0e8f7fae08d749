"""jaxhash search"""

import argparse
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_output, write_text
from jaxhash.base.text import csv_table, plain_table
from jaxhash.cli._code_files import add_code_files
from jaxhash.cli._flags import say
from jaxhash.cli._searches import search_codes, search_collection

SUMMARY = "find each query's nearest items in a collection, an index or a codes file"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_code_files(parser, for_search=True)
    add = parser.add_argument
    add("-k", type=int, help="results for each query (default: 10, or all within --radius)")
    add("--radius", type=int, metavar="R", help="give the items that differ in at most R bits")
    choose = parser.add_mutually_exclusive_group().add_argument
    choose(
        "--rows",
        type=int,
        nargs="+",
        metavar="ROW",
        help="search with these rows, counted from 0, of --queries or else of a codes file; a "
        "row is not its own neighbour (default: the file's query rows)",
    )
    choose(
        "--like",
        nargs="+",
        action="extend",
        metavar="ID",
        help="search with the items that have these ids",
    )
    help = "for a collection, the model that encodes queries from another view"
    add("--query-model", type=Path, metavar="MODEL.npz", help=help)
    add("--out", type=Path, metavar="FILE.csv", help="write the results here, and print none")
    add("--sheet", type=Path, metavar="FILE", help="draw a contact sheet: .png, .jpg or .html")
    add("--images", type=Path, metavar="DIR", help="where the database's images are, if they moved")
    add = parser.add_argument_group("searching only some items").add_argument
    add("--only", nargs="+", action="extend", metavar="ID", help="only items with these ids")
    add("--only-file", type=Path, metavar="FILE", help="as --only, with one id a line")
    add(
        "--only-label",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="only items with any of these labels; with --only, an item must pass both filters",
    )


def run(args: argparse.Namespace) -> None:
    from jaxhash.base.archive import kind_of

    if args.images and not args.sheet:
        raise InputError("--images has no effect without --sheet")
    if args.radius is not None and args.asymmetric:
        raise InputError("--radius counts bits, so it has no effect with --asymmetric")
    inputs = [
        args.database,
        args.queries,
        args.labels,
        args.query_labels,
        args.only_file,
        args.query_model,
    ]
    for output in filter(None, (args.out, args.sheet)):
        check_output(output, inputs)
    kind = kind_of(args.database.expanduser())
    if args.query_model and not (args.queries and kind == "collection"):
        raise InputError("--query-model has no effect without a collection and --queries")
    search = search_collection if kind == "collection" else search_codes
    answers, labelled, queries_labelled = search(args, kind)
    _write_table(args.out, answers, columns=4 + labelled * (1 + queries_labelled))
    if args.sheet:
        _draw_sheet(args, answers)


def _write_table(path: Path | None, answers: list[Any], columns: int) -> None:
    from jaxhash.data.items import is_relevant

    rows: list[list[Any]] = [["query", "rank", "neighbour", "distance", "labels", "relevant"]]
    for query, neighbours, distances in answers:
        for rank, (found, distance) in enumerate(zip(neighbours, distances, strict=True), 1):
            relevant = {True: "yes", False: "no", None: ""}[is_relevant(query, found)]
            labels = ";".join(map(str, found.labels))
            rows.append([query.id, rank, found.id, round(distance, 3), labels, relevant])
    rows = [row[:columns] for row in rows]
    if lonely := sum(not answer.neighbours for answer in answers):
        say(f"no neighbour was found for {lonely:,} of the {len(answers):,} queries")
    if path:
        write_text(path, csv_table(rows))
        print(f"wrote {path}: {len(rows) - 1:,} neighbours")
    else:
        print(plain_table(rows))


def _draw_sheet(args: argparse.Namespace, answers: list[Any]) -> None:
    from jaxhash.images.contact_sheet import MOST_QUERIES, draw_answers

    if len(answers) > MOST_QUERIES:
        say(f"the sheet shows the first {MOST_QUERIES} queries: choose others with --rows")
    roots = args.images, None if args.queries else args.images
    missing = draw_answers(args.sheet, answers, *roots, ", or name their folder with --images")
    if missing:
        say(f"{len(missing)} images could not be read, such as {missing[0]}: see --images")
    print(f"wrote {args.sheet}")
