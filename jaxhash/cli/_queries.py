"""What `jaxhash search` asks with, and of which database."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxhash.base.errors import InputError
from jaxhash.cli._code_files import read_code_files, read_index_queries
from jaxhash.cli._databases import CodesDatabase, Database, IndexDatabase, item_of
from jaxhash.cli._ids import some
from jaxhash.cli._index_file import Item, check_suits


class Queries(NamedTuple):
    items: list[Item]
    codes: Any
    values: Any
    labelled: bool
    keys: list[int] | None  # if they are the database's own, so that none is its own neighbour


def read_search(args: argparse.Namespace) -> tuple[Queries, Database]:
    from jaxhash.retrieval.catalogue import is_index

    return _of_index(args) if is_index(args.database.expanduser()) else _of_codes(args)


def _of_codes(args: argparse.Namespace) -> tuple[Queries, Database]:
    queries, codes, stored, rows = read_code_files(args, twin=not (args.rows or args.like))
    if stored is None and not (args.rows or args.like):
        raise InputError(f"{args.database} holds no queries: give --rows, --like or --queries")
    return _chosen(args, queries, stored, own=queries is codes), CodesDatabase(codes, rows)


def _of_index(args: argparse.Namespace) -> tuple[Queries, Database]:
    from jaxhash.retrieval.catalogue import Catalogue

    catalogue = Catalogue.load(args.database.expanduser())
    database, queries = IndexDatabase(catalogue), read_index_queries(args, catalogue.bits)
    if queries is not None:
        check_suits(catalogue, queries, args.queries)
        stored = queries.split.query if queries.split else range(len(queries.codes))
        return _chosen(args, queries, stored, own=False), database
    if args.rows:
        raise InputError("--rows has no effect on an index without --queries: use --like ID")
    if not args.like:
        raise InputError(f"{args.database} holds no queries: give --like or --queries")
    items = database.describe(database.keys)
    places = _places(args.like, [item.name for item in items])
    asking, keys = [items[place] for place in places], database.keys[places].tolist()
    return Queries(asking, database.codes[places], None, database.labelled, keys), database


def _chosen(args: argparse.Namespace, codes: Any, stored: Any, own: bool) -> Queries:
    count = len(codes.codes)
    if args.like:
        rows = _places(args.like, [codes.name(row) for row in range(count)])
    else:
        rows = list(args.rows or stored)
    if outside := [row for row in rows if not 0 <= row < count]:
        raise InputError(f"there is no row {outside[0]}: they run from 0 to {count - 1}")
    items = [item_of(codes, row) for row in rows]
    values = codes.values[rows] if args.asymmetric else None
    labelled = codes.labels is not None
    return Queries(items, codes.codes[rows], values, labelled, rows if own else None)


def _places(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Every place of each wanted id, since a codes file may repeat one."""
    places: dict[str, list[int]] = {name: [] for name in wanted}
    for place, name in enumerate(names):
        if name in places:
            places[name].append(place)
    if unknown := [name for name, found in places.items() if not found]:
        raise InputError(f"there is no item with the id {some(unknown)} to ask with")
    return [place for name in wanted for place in places[name]]
