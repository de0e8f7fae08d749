"""From the flags of `jaxhash search` to one search, of a collection or of codes.

Each gives the answers, and whether the items and the queries have labels.
"""

import argparse
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.text import some
from jaxhash.cli._code_files import read_code_files, read_index_queries, refuse_code_flags
from jaxhash.cli._flags import given_ids, say
from jaxhash.cli._one_file import OF_BOTH_SIDES
from jaxhash.cli._sources import read_features

Found = tuple[list[Any], bool, bool]

_RESULTS = 10


def search_collection(args: argparse.Namespace, kind: str | None) -> Found:
    from jaxhash import Collection, load
    from jaxhash.store.collection import answers, catalogue_of

    refuse_code_flags(args, "a collection")
    for name in ("asymmetric", "radius", "query_form", "query_threshold", "query_bit_order"):
        if getattr(args, name) is not None and getattr(args, name) is not False:
            raise InputError(f"--{name.replace('_', '-')} has no effect on a collection")
    collection = Collection.load(args.database.expanduser())
    catalogue = catalogue_of(collection)
    wanted, labelled = _filter(args, catalogue), bool(catalogue.label_names())
    settings = _result_count(args), wanted.ids, wanted.labels
    options = {} if args.shortlist is None else {"shortlist": args.shortlist}
    if not args.queries:
        ids = _stored_queries(args, catalogue, "a collection")
        return (
            answers(collection, ids, collection.like(ids, *settings, **options)),
            labelled,
            labelled,
        )
    reading = {name: getattr(args, name) for name in OF_BOTH_SIDES}
    reading |= {"features": args.query_key, "labels": args.query_labels, "ids": args.query_ids}
    model = load(args.query_model.expanduser()) if args.query_model else collection.model
    dataset = read_features(None, args.queries, model, reading)
    queries = dataset.select(_query_rows(args, dataset, len(dataset.features)))
    if queries.features.shape[1] != model.dimensions and not model.feature_names:
        say(
            "for queries from another view, give --query-model, and --query-key to name their array"
        )
    if args.query_model and collection.detail:
        say("queries from another model are ranked by the codes alone")
    results = collection.search(queries, *settings, model=model, **options)
    return answers(collection, queries, results), labelled, dataset.labels is not None


def search_codes(args: argparse.Namespace, kind: str | None) -> Found:
    from jaxhash.base.checks import as_count
    from jaxhash.data.codes import items_of
    from jaxhash.store.code_catalogue import CodeCatalogue, CodeQueries

    if kind == "index":
        catalogue, own = CodeCatalogue.load(args.database.expanduser()), False
        if asking := read_index_queries(args, catalogue.bits):
            catalogue.check_suits(asking, args.queries)
    else:
        asking, codes, stored, rows = read_code_files(args, twin=not (args.rows or args.like))
        if stored is None and not (args.rows or args.like):
            raise InputError(f"{args.database} holds no queries: give --rows, --like or --queries")
        catalogue, own = CodeCatalogue.of_rows(codes, rows), asking is codes
    if asking:
        rows = _query_rows(args, asking, len(asking.codes))
        values = asking.values[rows] if args.asymmetric else None
        queries = CodeQueries(
            items_of(asking, rows), asking.codes[rows], values, rows if own else None
        )
    else:
        ids = _stored_queries(args, catalogue, "an index")
        packed, keys = catalogue.codes(ids)
        queries = CodeQueries(catalogue.describe(ids), packed, None, keys)
    radius = None if args.radius is None else as_count(args.radius, "--radius", 0)
    k = None if args.k is None and radius is not None else _result_count(args)
    found = catalogue.answers(queries, k, _filter(args, catalogue), radius, args.shortlist)
    labelled = bool(catalogue.about.get("labelled"))
    return found, labelled, asking.labels is not None if asking else labelled


def _result_count(args: argparse.Namespace) -> int:
    from jaxhash.base.checks import as_count

    return _RESULTS if args.k is None else as_count(args.k, "-k")


def _stored_queries(args: argparse.Namespace, catalogue: Any, what: str) -> list[Any]:
    if args.rows:
        raise InputError(f"--rows has no effect on {what} without --queries: use --like ID")
    if not args.like:
        raise InputError(f"{args.database} holds no queries: give --like or --queries")
    return catalogue.ids_from_text(args.like)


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


def _filter(args: argparse.Namespace, catalogue: Any) -> Any:
    """A command is stricter than a call from Python, since a typing error is likelier."""
    from jaxhash.store.catalogue import Filter

    ids = None
    if args.only or args.only_file:
        names = given_ids(args.only, args.only_file)
        ids = catalogue.ids_from_text(names, skip_unknown=True)
        held = set(map(str, ids))
        if absent := [name for name in dict.fromkeys(names) if name not in held]:
            say(f"warning: the database has no item with the id {some(absent)}")
    if args.only_label:
        known = catalogue.label_names()
        if unknown := sorted(set(args.only_label).difference(known)):
            has = f"its labels are {some(known)}" if known else "it has no labels"
            raise InputError(f"no item of the database has the label {some(unknown)}: {has}")
    wanted = Filter.of(ids, args.only_label)
    if (ids is not None or args.only_label) and not len(catalogue.keys_passing(wanted)):
        raise InputError("no item of the database passes the filter")
    return wanted
