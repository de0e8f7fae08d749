"""jaxhash index"""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_output
from jaxhash.base.text import plain_table
from jaxhash.cli._ids import given_ids, some
from jaxhash.cli._index_file import add_rows, contents
from jaxhash.cli._stored_rows import add_reading, read_items, refuse_reading

SUMMARY = "build, extend, prune or describe an index file"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("index", type=Path, metavar="INDEX", help="the index file; alone, it is described")
    add(
        "--add",
        type=Path,
        nargs="+",
        action="extend",
        metavar="CODES",
        help="files from jaxhash encode, or another program's codes; a missing INDEX is made",
    )
    add(
        "--remove",
        nargs="+",
        action="extend",
        metavar="ID",
        help="items to remove, before any are added",
    )
    add("--remove-file", type=Path, metavar="FILE", help="as --remove, with one id a line")
    add_reading(parser)


def run(args: argparse.Namespace) -> None:
    from filelock import FileLock

    path = args.index.expanduser()
    if not args.add:
        refuse_reading(args, "without --add")
    _check_path(path, may_be_new=bool(args.add))
    if not (args.add or args.remove or args.remove_file):
        _describe(path)
        return
    check_output(path, [])
    target = path.resolve()  # so that a link stays one, and shares its file's lock
    with FileLock(target.with_name(f".{target.name[:200]}.lock")):
        catalogue, report = _updated(args, path)
        catalogue.save(target)
    print(*report, f"wrote {path}: {len(catalogue):,} codes of {catalogue.bits} bits", sep="\n")


def _check_path(path: Path, may_be_new: bool) -> None:
    from jaxhash.retrieval.catalogue import is_index

    if not path.exists():
        if not may_be_new:
            raise InputError(f"there is no index {path}: make it with --add CODES")
    elif not is_index(path):
        raise InputError(f"{path} is not an index: name the index first, and codes after --add")


def _updated(args: argparse.Namespace, path: Path) -> tuple[Any, list[str]]:
    """The index with every change made in memory, and a line about each."""
    from jaxhash.retrieval.catalogue import Catalogue

    catalogue: Any = Catalogue.load(path) if path.exists() else None
    report, any_split = [], False
    if args.remove or args.remove_file:
        _check_path(path, may_be_new=False)
        count = _remove(catalogue, given_ids(args.remove, args.remove_file))
        report.append(f"removed {count:,}")
    for source in args.add or ():
        first = catalogue is None
        codes, rows = read_items(args, source, None if first else catalogue.bits)
        any_split |= codes.split is not None
        catalogue = Catalogue(codes.bits) if first else catalogue
        numbers = add_rows(catalogue, codes, rows, source, first=first)
        report.append(f"added {len(rows):,} from {source}")
        if codes.ids is None and len(rows):
            span = "by their rows" if first else f"{numbers[0]} to {numbers[-1]}"
            report[-1] += f", which has no ids: they are numbered {span}"
    if args.all_rows and not any_split:
        raise InputError("--all-rows has no effect on codes with no split")
    return catalogue, report


def _remove(catalogue: Any, names: list[str]) -> int:
    _, numbers, items = contents(catalogue)
    places = {item.name: place for place, item in enumerate(items)}
    if unknown := [name for name in names if name not in places]:
        raise InputError(f"the index has no item with the id {some(unknown)}")
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(f"the ids to remove repeat {some(repeated)}")
    catalogue.remove(numbers[[places[name] for name in names]])
    return len(names)


def _describe(path: Path) -> None:
    from jaxhash.retrieval.catalogue import Catalogue

    catalogue = Catalogue.load(path)
    items = contents(catalogue)[2]
    classes = sorted({name for item in items for name in item.classes})
    facts = {
        "items": f"{len(items):,}",
        "bits": str(catalogue.bits),
        "ids": some([item.name for item in items]),
        "labels": some(classes),
        "model": catalogue.about.get("model"),
        "images": catalogue.about.get("image_root"),
    }
    print(plain_table([[name, fact] for name, fact in facts.items() if fact]))
