"""What `jaxhash search` found, as a table or a contact sheet."""

from pathlib import Path
from typing import Any, NamedTuple

from jaxhash.base.errors import InputError
from jaxhash.base.files import write_text
from jaxhash.base.text import csv_table, plain_table
from jaxhash.cli._flags import say
from jaxhash.cli._index_file import Item

_SHEET_ROWS = 50


class Answer(NamedTuple):
    query: Item
    neighbours: list[Item]
    distances: list[float]


def write_table(
    path: Path | None, answers: list[Answer], labelled: bool, queries_labelled: bool
) -> None:
    """As CSV, or with no path, printed."""
    rows: list[list[Any]] = [["query", "rank", "neighbour", "distance", "labels", "relevant"]]
    for query, neighbours, distances in answers:
        for rank, (found, distance) in enumerate(zip(neighbours, distances, strict=True), 1):
            relevant = {True: "yes", False: "no", None: ""}[_relevant(query, found)]
            rows.append([query.name, rank, found.name, distance, ";".join(found.classes), relevant])
    rows = [row[: 4 + labelled * (1 + queries_labelled)] for row in rows]
    if lonely := sum(not answer.neighbours for answer in answers):
        say(f"no neighbour was found for {lonely:,} of the {len(answers):,} queries")
    if path:
        write_text(path, csv_table(rows))
        print(f"wrote {path}: {len(rows) - 1:,} neighbours")
    else:
        print(plain_table(rows))


def draw_sheet(
    path: Path, answers: list[Answer], root: Path | None, query_root: Path | None
) -> None:
    """A root that is given takes the place of the items' own."""
    from jaxhash.images.contact_sheet import Tile, write_contact_sheet

    rows = [
        [Tile(_image(query, query_root), query.name)]
        + [
            Tile(_image(x, root), f"{x.name}\ndistance {distance}", _relevant(query, x))
            for x, distance in zip(neighbours, distances, strict=True)
        ]
        for query, neighbours, distances in answers[:_SHEET_ROWS]
    ]
    if len(answers) > _SHEET_ROWS:
        say(f"the sheet shows the first {_SHEET_ROWS} queries: choose others with --rows")
    if missing := write_contact_sheet(path, rows):
        say(f"{len(missing)} images could not be read, such as {missing[0]}: see --images")
    print(f"wrote {path}")


def _image(item: Item, root: Path | None) -> Path:
    if not (folder := root or item.image_root):
        raise InputError("a sheet needs codes of images: use jaxhash features, or give --images")
    return Path(folder, item.name)


def _relevant(query: Item, found: Item) -> bool | None:
    if not (query.classes and found.classes):
        return None
    return not set(query.classes).isdisjoint(found.classes)
