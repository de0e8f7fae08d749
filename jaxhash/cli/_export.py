"""jaxhash export"""

import argparse
import shlex
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_output
from jaxhash.cli._stored_rows import add_reading, read_items, refuse_reading

SUMMARY = "write a collection, an index or codes for faiss, pgvector or LanceDB"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a collection, an index, codes from jaxhash encode, or another program's codes",
    )
    add("--to", required=True, choices=("faiss", "pgvector", "lancedb"), help="the store")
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
    from jaxhash import export

    if args.table is not None and args.to != "pgvector":
        raise InputError("--table has no effect without --to pgvector")
    path, out = args.source.expanduser(), args.out.expanduser()
    for suffix in ("", ".jsonl", ".sql"):
        check_output(Path(f"{out}{suffix}"), [path, args.labels])
    source, count, bits = _read(args, path)
    files = export(source, out, args.to, table="codes" if args.table is None else args.table)
    print(f"wrote {' and '.join(map(str, files))}: {count:,} codes of {bits} bits")
    if args.to == "pgvector":
        rows, script = (shlex.quote(str(file)) for file in files)
        print(f"load them: psql DATABASE -f {script} < {rows}")


def _read(args: argparse.Namespace, path: Path) -> tuple[Any, int, int]:
    """What the file holds, with its number of items and its code length."""
    from jaxhash import Collection
    from jaxhash.base.archive import kind_of, with_article
    from jaxhash.store.code_catalogue import CodeCatalogue

    if (kind := kind_of(path)) in ("index", "collection"):
        refuse_reading(args, f"on {with_article(kind)}")
        held: Any = (CodeCatalogue if kind == "index" else Collection).load(path)
        return held, len(held), (held if kind == "index" else held.model).bits
    codes, rows = read_items(args, path)
    if args.all_rows and codes.split is None:
        raise InputError("--all-rows has no effect on codes with no split")
    return codes.select(rows), len(rows), codes.bits
