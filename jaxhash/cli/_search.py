"""jaxhash search"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_output, write_text
from jaxhash.base.text import csv_table, plain_table
from jaxhash.cli._code_files import add_code_files, read_code_files
from jaxhash.cli._flags import say

SUMMARY = "list each query's nearest codes"

_SHEET_ROWS = 50


class _Neighbour(NamedTuple):
    name: str
    distance: float
    classes: tuple[str, ...]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_code_files(parser)
    add = parser.add_argument
    add("-k", type=int, default=10, help="neighbours for each query (default: 10)")
    add(
        "--rows",
        type=int,
        nargs="+",
        metavar="ROW",
        help="the rows to ask with, from 0, of the queries if they are named, or else of CODES; a "
        "row is not its own neighbour (default: the stored queries)",
    )
    add("--out", type=Path, metavar="FILE.csv", help="write the neighbours here, and print none")
    add("--sheet", type=Path, metavar="FILE", help="draw a contact sheet: .png, .jpg or .html")
    add("--images", type=Path, metavar="DIR", help="where the database's images are, if they moved")


def run(args: argparse.Namespace) -> None:
    if args.images and not args.sheet:
        raise InputError("--images has no effect without --sheet")
    for output in filter(None, (args.out, args.sheet)):
        check_output(output, [args.database, args.queries, args.labels, args.query_labels])
    queries, database, query_rows, database_rows = read_code_files(args, twin=not args.rows)
    query_rows = args.rows or query_rows
    if query_rows is None:
        raise InputError(f"{args.database} holds no queries: give --rows or --queries")
    if outside := [row for row in query_rows if not 0 <= row < len(queries.codes)]:
        raise InputError(
            f"there is no row {outside[0]}: they run from 0 to {len(queries.codes) - 1}"
        )
    results = _search(args, queries, database, list(query_rows), database_rows)

    rows: list[list[Any]] = [["query", "rank", "neighbour", "distance", "labels", "relevant"]]
    for query, *neighbours in results:
        for rank, found in enumerate(neighbours, 1):
            relevant = {True: "yes", False: "no", None: ""}[_relevant(query, found)]
            rows.append(
                [query.name, rank, found.name, found.distance, ";".join(found.classes), relevant]
            )
    rows = [
        row[: 4 + (database.labels is not None) * (1 + (queries.labels is not None))]
        for row in rows
    ]
    if args.out:
        write_text(args.out, csv_table(rows))
        print(f"wrote {args.out}: {len(rows) - 1:,} neighbours")
    else:
        print(plain_table(rows))
    if args.sheet:
        root = args.images or database.image_root
        _draw(args.sheet, results, queries.image_root if args.queries else root, root)


def _search(
    args: argparse.Namespace, queries: Any, database: Any, query_rows: list[int], database_rows: Any
) -> list[list[_Neighbour]]:
    """For each query, itself and then its neighbours."""
    from jaxhash.base.checks import as_count
    from jaxhash.retrieval import asymmetric_search, search

    own = queries is database
    k, codes = as_count(args.k, "-k") + own, database.codes[database_rows]
    if args.asymmetric:
        shortlist = args.shortlist and args.shortlist + own
        distances, places = asymmetric_search(
            queries.values[query_rows], codes, k, shortlist=shortlist
        )
    else:
        distances, places = search(queries.codes[query_rows], codes, k)
    results = []
    for query, gaps, rows in zip(
        query_rows, distances.tolist(), database_rows[places], strict=True
    ):
        neighbours = [
            _Neighbour(database.name(row), round(gap, 3), database.class_names(row))
            for gap, row in zip(gaps, rows, strict=True)
            if not (own and row == query)
        ]
        results.append(
            [_Neighbour(queries.name(query), 0, queries.class_names(query)), *neighbours[: args.k]]
        )
    return results


def _relevant(query: _Neighbour, found: _Neighbour) -> bool | None:
    return (
        not set(query.classes).isdisjoint(found.classes)
        if query.classes and found.classes
        else None
    )


def _draw(path: Path, results: list[list[_Neighbour]], query_root: Any, root: Any) -> None:
    from jaxhash.images.contact_sheet import Tile, write_contact_sheet

    if not (root and query_root):
        raise InputError("a sheet needs codes of images: use jaxhash features, or give --images")
    if len(results) > _SHEET_ROWS:
        say(f"the sheet shows the first {_SHEET_ROWS} queries: choose others with --rows")
    rows = [
        [Tile(Path(query_root, query.name), query.name)]
        + [
            Tile(Path(root, x.name), f"{x.name}\ndistance {x.distance}", _relevant(query, x))
            for x in neighbours
        ]
        for query, *neighbours in results[:_SHEET_ROWS]
    ]
    if missing := write_contact_sheet(path, rows):
        say(f"{len(missing)} images could not be read, such as {missing[0]}: see --images")
    print(f"wrote {path}")
