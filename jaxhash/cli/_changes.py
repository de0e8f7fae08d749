"""What `jaxhash index` and `jaxhash collection` share: changing and describing their files."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_output
from jaxhash.base.text import plain_table, some
from jaxhash.cli._flags import given_ids


def add_changes(parser: argparse.ArgumentParser, metavar: str, what_to_add: str) -> None:
    add = parser.add_argument
    add("--add", type=Path, nargs="+", action="extend", metavar=metavar, help=what_to_add)
    help = "the ids of items to remove, which is done before any are added"
    add("--remove", nargs="+", action="extend", metavar="ID", help=help)
    add("--remove-file", type=Path, metavar="FILE", help="as --remove, with one id a line")


def asks_for_change(args: argparse.Namespace, path: Path, kind: str) -> bool:
    """Whether the file is to be changed, or only described. It must be of this `kind`, or new."""
    from jaxhash.base.archive import kind_of, with_article

    removes = bool(args.remove or args.remove_file)
    if not path.exists():
        if removes or not args.add:
            raise InputError(f"there is no {kind} {path}: make it with --add")
    elif kind_of(path) not in (kind, None) or not _is_archive(path):
        raise InputError(
            f"{path} is not {with_article(kind)}: name that first, and other files after --add"
        )
    return removes or bool(args.add)


def _is_archive(path: Path) -> bool:
    """Whether it begins as our files do. If it is damaged, opening it will say so."""
    with path.open("rb") as file:
        return b"format_version.npy" in file.read(64)


@contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """Commands that change one file wait for each other, so that no change is lost."""
    from filelock import FileLock

    check_output(path, [])
    target = path.resolve()  # a link shares its file's lock
    with FileLock(target.with_name(f".{target.name[:200]}.lock")):
        yield


def ids_to_remove(args: argparse.Namespace, catalogue: Any) -> list[Any]:
    return catalogue.ids_from_text(given_ids(args.remove, args.remove_file))


def describe(catalogue: Any, **more: str | None) -> None:
    items = catalogue.describe()
    facts = {
        "items": f"{len(items):,}",
        "bits": str(catalogue.bits),
        "ids": some([item.id for item in items]),
        "labels": some(catalogue.label_names()),
        **more,
        "images": ", ".join(sorted({x.image_root for x in items if x.image_root})),
    }
    print(plain_table([[name, fact] for name, fact in facts.items() if fact]))
