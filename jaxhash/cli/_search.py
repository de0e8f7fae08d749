"""jaxhash search"""

import argparse
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError, refuse_unused
from jaxhash.base.files import check_output, write_text
from jaxhash.base.text import csv_table, plain_table
from jaxhash.cli._flags import (
    Command,
    add_method,
    aliasing,
    flag,
    given,
    given_ids,
    given_method,
    load_model,
    say,
)
from jaxhash.cli._sources import (
    OF_BOTH_SIDES,
    OF_EACH_SIDE,
    OF_THE_QUERIES,
    add_pair,
    read_code_file,
    read_code_pair,
    read_features,
    real_values,
)

_RESULTS = 10
_FOR_CODES = ("asymmetric", "radius", "query_form", "query_threshold", "query_bit_order")
_FOR_FEATURES = {"features": "query_key", "labels": "query_labels", "ids": "query_ids"}

# The answers, whether the items have labels, and the queries' file, unless they are stored items.
_Found = tuple[list[Any], bool, Any]


def _add_search_arguments(parser: argparse.ArgumentParser) -> None:
    add_pair(parser, for_search=True)
    add = parser.add_argument
    add("-k", type=int, help="results for each query (default: 10, or all that are near enough)")
    add("--radius", type=int, metavar="R", help="give the items that differ in at most R bits")
    help = "for a collection, give the items at or within this distance of each query"
    add("--within", type=float, metavar="D", help=help)
    choose = parser.add_mutually_exclusive_group().add_argument
    choose(
        "--rows",
        type=int,
        nargs="+",
        metavar="ROW",
        help="search with these rows, counted from 0, of --queries or else of a codes file; a "
        "row is not its own neighbour (default: the file's query rows)",
    )
    choose("--like", nargs="+", metavar="ID", help="search with the items that have these ids")
    help = "for a collection, how much the codes count: 0 is a plain cosine search (default: 12)"
    add("--weight", type=float, metavar="W", help=help)
    help = "for a collection, the model that encodes queries from another view"
    add("--query-model", type=Path, metavar="MODEL.npz", help=help)
    add_method(parser)
    add("--out", type=Path, metavar="FILE.csv", help="write the results here, and print none")
    add("--sheet", type=Path, metavar="FILE", help="draw a contact sheet: .png, .jpg or .html")
    add("--images", type=Path, metavar="DIR", help="where the database's images are, if they moved")
    add = parser.add_argument_group(
        "searching only the items that pass all of these filters"
    ).add_argument
    add("--only", nargs="+", metavar="ID", help="only items with these ids")
    add("--only-file", type=Path, metavar="FILE", help="as --only, with one id a line")
    add("--exclude", nargs="+", metavar="ID", help="leave out the items with these ids")
    add("--exclude-file", type=Path, metavar="FILE", help="as --exclude, with one id a line")
    add("--only-label", nargs="+", metavar="NAME", help="only items with any of these labels")
    add("--all-labels", nargs="+", metavar="NAME", help="only items with all of these labels")


def _run_search(args: argparse.Namespace) -> None:
    from jaxhash.base.archive import kind_of, with_article
    from jaxhash.store.stored import open_as

    if args.asymmetric:
        refuse_unused(given(args, ["radius"]), "with --asymmetric, since it counts bits")
    inputs = [args.database, args.queries, args.labels, args.query_labels, args.query_model]
    inputs += [args.only_file, args.exclude_file]
    for output in filter(None, (args.out, args.sheet)):
        check_output(output, inputs)
    kind = kind_of(path := args.database)
    if not (args.queries and kind == "collection"):
        refuse_unused(given(args, ["query_model"]), "without a collection and --queries")
    if kind != "collection":
        refuse_unused(given(args, ["weight"]), "without a collection")
        refuse_unused(given(args, ["within"]), "on codes: use --radius")
    if kind in ("collection", "index"):
        _check_stored_flags(args, with_article(kind))
        search = _search_collection if kind == "collection" else _search_index
        answers, labelled, asking = search(args, open_as(path, kind, given_method(args)))
    else:
        answers, labelled, asking = _search_codes_file(args)
    queries_labelled = asking is None or asking.labels is not None
    _write_table(args.out, answers, columns=4 + labelled * (1 + queries_labelled))
    if args.sheet:
        _draw_sheet(args, answers)


def _check_stored_flags(args: argparse.Namespace, what: str) -> None:
    """Refuse the flags that need a codes file as the database, where that is `what` instead."""
    for name, value in given(args, OF_EACH_SIDE).items():
        advice = f": for the queries, use {flag(f'query_{name}')}" if args.queries else ""
        refuse_unused({name: value}, f"on {what}{advice}")
    if not args.queries:
        refuse_unused(given(args, OF_THE_QUERIES + OF_BOTH_SIDES), f"on {what} without --queries")
        refuse_unused(given(args, ["rows"]), f"on {what} without --queries: use --like ID")
        if not args.like:
            raise InputError(f"{args.database} holds no queries: give --like or --queries")


def _search_collection(args: argparse.Namespace, collection: Any) -> _Found:
    from jaxhash.data.items import ANSWER_BYTES
    from jaxhash.store.collection import answers
    from jaxhash.store.stored import store_of

    refuse_unused(given(args, ["radius"]), "on a collection: use --within")
    refuse_unused(given(args, _FOR_CODES), "on a collection")
    state, k = store_of(collection).state, _result_count(args)
    options = _filter(args, state) | given(args, ["shortlist", "weight"])
    labelled, most = bool(state.label_names()), min(k, len(collection))
    if not args.queries:
        refuse_unused(given(args, ["within"]), "without --queries")
        ids = state.ids_from_text(args.like)
        state.check_results_fit(len(ids), most, ANSWER_BYTES)
        found = zip(*collection.like(ids, k, **options), strict=True)
        return answers(collection, ids, found), labelled, None
    reading = given(args, OF_BOTH_SIDES) | {x: getattr(args, y) for x, y in _FOR_FEATURES.items()}
    model = load_model(args, args.query_model) if args.query_model else collection.model
    with aliasing(_FOR_FEATURES):
        dataset = read_features(None, args.queries, model, reading)
    queries = dataset.select(_query_rows(args, dataset, len(dataset.features)))
    is_padded = model.feature_names or queries.first_index is not None
    if queries.features.shape[1] != model.dimensions and not is_padded:
        say(
            "for queries from another view, give --query-model, and --query-key to name their array"
        )
    if args.query_model and collection.detail:
        say("queries from another model are ranked by the codes alone")
    if args.within is None:
        state.check_results_fit(len(queries.features), most, ANSWER_BYTES)
        results = [*zip(*collection.search(queries, k, model=model, **options), strict=True)]
    else:
        near = collection.within(queries, args.within, model=model, **options)
        results = [(distances[: args.k], ids[: args.k]) for distances, ids in near]
        state.check_results_fit(1, sum(len(ids) for _, ids in results), ANSWER_BYTES)
    return answers(collection, queries, results), labelled, dataset


def _search_index(args: argparse.Namespace, store: Any) -> _Found:
    from jaxhash.store.code_index import check_suits

    if asking := args.queries and read_code_file(args, args.queries, store.bits, "query_"):
        check_suits(store, asking, args.queries)
    return _search_codes(args, store, asking)


def _search_codes_file(args: argparse.Namespace) -> _Found:
    from jaxhash.store.code_index import from_codes

    are_chosen = bool(args.rows or args.like)
    asking, codes, query_rows, rows = read_code_pair(args, twin=not are_chosen)
    if query_rows is None and not are_chosen:
        raise InputError(f"{args.database} holds no queries: give --rows, --like or --queries")
    return _search_codes(args, from_codes(codes, rows), asking, are_stored=asking is codes)


def _search_codes(
    args: argparse.Namespace, store: Any, asking: Any, are_stored: bool = False
) -> _Found:
    from jaxhash.base.checks import as_count
    from jaxhash.store.code_index import CodeQueries, code_answers
    from jaxhash.store.records import Filter

    state, values = store.state, real_values(args, asking)
    if asking is None:
        queries = CodeQueries.of_stored(state, state.ids_from_text(args.like))
    else:
        rows = _query_rows(args, asking, len(asking.codes))
        queries = CodeQueries.of_rows(asking, rows, values, are_stored)
    radius = None if args.radius is None else as_count(args.radius, "--radius", 0)
    k = None if args.k is None and radius is not None else _result_count(args)
    found = code_answers(
        store, queries, k, Filter.of(**_filter(args, state)), radius, args.shortlist
    )
    return found, bool(state.header.about.get("labelled")), asking


def _result_count(args: argparse.Namespace) -> int:
    from jaxhash.base.checks import as_count

    return _RESULTS if args.k is None else as_count(args.k, "-k")


def _query_rows(args: argparse.Namespace, data: Any, count: int) -> Any:
    """Those that `--rows` or `--like` chooses from a file, or else its query rows, or all."""
    import numpy as np

    from jaxhash.data.items import rows_named

    if args.like:
        return rows_named(args.like, data.ids, count)
    if outside := [row for row in args.rows or () if not 0 <= row < count]:
        raise InputError(f"there is no row {outside[0]}: they run from 0 to {count - 1}")
    return (
        np.array(args.rows) if args.rows else data.split.query if data.split else np.arange(count)
    )


def _filter(args: argparse.Namespace, state: Any) -> Any:
    from jaxhash.store.stored import typed_filter

    allowed, excluded = (
        given_ids(*pair) if any(pair) else None
        for pair in ((args.only, args.only_file), (args.exclude, args.exclude_file))
    )
    return typed_filter(state, say, allowed, args.only_label, excluded, args.all_labels)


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


SEARCH = Command(
    "search",
    "find each query's nearest items in a collection, an index or a codes file",
    _add_search_arguments,
    _run_search,
    {"model": "query_model"},
)
