"""jaxhash index"""

import argparse
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.cli._changes import add_changes, asks_for_change, describe, ids_to_remove, taking_turns
from jaxhash.cli._stored_rows import add_reading, read_items, refuse_reading

SUMMARY = "make, change or describe an index, which holds codes only"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    help = "the index file, which is made if it is missing; with no other flag, it is described"
    parser.add_argument("index", type=Path, metavar="INDEX", help=help)
    add_changes(parser, "CODES", "files from jaxhash encode, or another program's codes")
    add_reading(parser)


def run(args: argparse.Namespace) -> None:
    from jaxhash.store.code_catalogue import CodeCatalogue

    path = args.index.expanduser()
    if not args.add:
        refuse_reading(args, "without --add")
    if not asks_for_change(args, path, "index"):
        catalogue = CodeCatalogue.load(path)
        describe(catalogue, model=catalogue.about.get("model"))
        return
    with taking_turns(path):
        catalogue, report = _changed(args, CodeCatalogue.load(path) if path.exists() else None)
        catalogue.save(path)
    print(*report, f"wrote {path}: {len(catalogue):,} codes of {catalogue.bits} bits", sep="\n")


def _changed(args: argparse.Namespace, catalogue: Any) -> tuple[Any, list[str]]:
    """The index with every change made in memory, and a line about each."""
    from jaxhash.store.code_catalogue import CodeCatalogue

    report, any_split = [], False
    if args.remove or args.remove_file:
        catalogue.delete(ids := ids_to_remove(args, catalogue))
        report.append(f"removed {len(ids):,}")
    for source in args.add or ():
        first = catalogue is None
        codes, rows = read_items(args, source, None if first else catalogue.bits)
        any_split |= codes.split is not None
        catalogue = CodeCatalogue(codes.bits) if first else catalogue
        keys = catalogue.add_rows(codes, rows, source, first)
        report.append(f"added {len(rows):,} from {source}")
        if codes.ids is None and len(rows):
            span = "by their rows" if first else f"{keys[0]} to {keys[-1]}"
            report[-1] += f", which has no ids: they are numbered {span}"
    if args.all_rows and not any_split:
        raise InputError("--all-rows has no effect on codes with no split")
    return catalogue, report
