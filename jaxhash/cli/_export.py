"""jaxhash export"""

import argparse
import shlex
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_output
from jaxhash.cli._index_file import contents
from jaxhash.cli._stored_rows import add_reading, read_items, refuse_reading

SUMMARY = "write codes, ids and labels for faiss, pgvector or LanceDB"

_BESIDE = {"faiss": ".jsonl", "pgvector": ".sql", "lancedb": None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        type=Path,
        metavar="CODES",
        help="from jaxhash encode or jaxhash index, or another program's codes",
    )
    add("--to", required=True, choices=_BESIDE, help="the store")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="a faiss index, with its ids and labels in FILE.jsonl; a COPY file, with its script "
        "in FILE.sql; or a Parquet file",
    )
    add("--table", metavar="NAME", help="the PostgreSQL table to create (default: codes)")
    add_reading(parser)


def run(args: argparse.Namespace) -> None:
    from jaxhash.data.export import write_faiss, write_lancedb, write_pgvector

    if args.table is not None and args.to != "pgvector":
        raise InputError("--table has no effect without --to pgvector")
    source, out = args.source.expanduser(), args.out.expanduser()
    beside = Path(f"{out}{_BESIDE[args.to] or ''}")
    for output in (out, beside):
        check_output(output, [source, args.labels])
    items = _read(args, source)
    if args.to == "faiss":
        write_faiss(items, out, beside)
    elif args.to == "pgvector":
        write_pgvector(items, out, beside, "codes" if args.table is None else args.table)
    else:
        write_lancedb(items, out)
    written = out if beside == out else f"{out} and {beside}"
    print(f"wrote {written}: {len(items.ids):,} codes of {items.bits} bits")
    if args.to == "pgvector":
        print(f"load them: psql DATABASE -f {shlex.quote(str(beside))} < {shlex.quote(str(out))}")


def _read(args: argparse.Namespace, path: Path) -> Any:
    from jaxhash.data.export import Items
    from jaxhash.retrieval.catalogue import Catalogue, is_index

    if is_index(path):
        refuse_reading(args, "on an index")
        catalogue = Catalogue.load(path)
        packed, _, items = contents(catalogue)
        return Items(packed, catalogue.bits, [x.name for x in items], [x.classes for x in items])
    codes, rows = read_items(args, path)
    if args.all_rows and codes.split is None:
        raise InputError("--all-rows has no effect on codes with no split")
    names, classes = list(map(codes.name, rows)), list(map(codes.class_names, rows))
    return Items(codes.codes[rows], codes.bits, names, classes)
