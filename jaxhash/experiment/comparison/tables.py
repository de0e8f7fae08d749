"""Tables of results: written as Markdown, CSV and LaTeX, and joined side by side."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxhash.base.errors import InputError, message
from jaxhash.base.files import PathLike, check_writable, write_text
from jaxhash.base.text import (
    csv_table,
    latex_table,
    markdown,
    markdown_table,
    plain_table,
    printable,
)
from jaxhash.experiment.protocol import JsonFormat, Record

_STORED = JsonFormat("table", 1, "repeat its comparison, which needs no new fit", allows_nan=True)
_NAME = "table.json"


class Entry(NamedTuple):
    """A place in a table."""

    text: str = ""
    is_best: bool = False
    rivals_the_best: bool = False


class Column(NamedTuple):
    """Neighbours with the same title `above` share it."""

    heading: str
    entries: list[Entry]
    above: str = ""


class ResultTable(NamedTuple):
    """Results as formatted columns for people, and as plain numbers for CSV."""

    caption: str
    names: list[list[str]]  # what the header and each row begin with
    columns: list[Column]
    records: list[Record]
    key: str = ""  # what the bold type and the daggers mean


def side_by_side(tables: Sequence[tuple[str, ResultTable]], caption: str) -> ResultTable:
    """Each table's columns under its title. A row that one lacks is empty there."""
    header = tables[0][1].names[0]
    if any(table.names[0] != header for _, table in tables):
        raise InputError("a table of several views cannot be joined with one of a single view")
    rows = [*dict.fromkeys(tuple(row) for _, table in tables for row in table.names[1:])]
    columns = []
    for title, table in tables:
        for heading, entries, above in table.columns:
            by_row = dict(zip(map(tuple, table.names[1:]), entries, strict=True))
            above = ", ".join(filter(None, (title, above)))
            columns.append(Column(heading, [by_row.get(row, Entry()) for row in rows], above))
    records = [record for _, table in tables for record in table.records]
    key = max((table.key for _, table in tables), key=len)
    return ResultTable(caption, [header, *map(list, rows)], columns, records, key)


def write_table(stem: Path, table: ResultTable, label: str, after: str = "") -> str:
    """Write its three files, and give it as text. The Markdown ends with the text `after`."""
    header, *names = table.names
    columns = [*enumerate(table.columns, len(header))]
    places = {(row, at): x for at, y in columns for row, x in enumerate(y.entries, 1)}
    body = [
        [*name, *(places[row, at].text for at, _ in columns)] for row, name in enumerate(names, 1)
    ]
    best = {place for place, entry in places.items() if entry.is_best}
    rivals = {place for place, entry in places.items() if entry.rivals_the_best}
    flat = [[*header, *(", ".join(filter(None, (x.above, x.heading))) for _, x in columns)], *body]
    nested = [[*header, *(x.heading for _, x in columns)], *body]
    above, caption = [""] * len(header) + [x.above for _, x in columns], table.caption + table.key
    fields = [*dict.fromkeys(name for record in table.records for name in record)]
    texts = {
        ".md": f"{markdown(caption)}\n\n{markdown_table(flat, best, rivals)}\n{after}",
        ".csv": csv_table([fields, *([x.get(name) for name in fields] for x in table.records)]),
        ".tex": latex_table(nested, caption, label, best, rivals, above) + "\n",
    }
    for suffix, text in texts.items():
        write_text(stem.with_suffix(suffix), text)
    titles = [x if x != before else "" for before, x in zip(["", *above], above, strict=False)]
    written = printable(f"wrote {stem} as {', '.join(texts)}")
    shown = plain_table([titles, *nested] if any(above) else nested)
    return "\n".join([printable(table.caption), shown, written])


def keep_for_joining(folder: Path, table: ResultTable) -> None:
    _STORED.write(folder / _NAME, table._asdict())


def join_tables(folders: Mapping[str, PathLike], *, out: PathLike) -> str:
    """Put the tables of several comparisons side by side, as the paper's Table 1 does.

    Args:
        folders: the folder of each finished `compare_methods`, by its title in the table.
        out: the folder for `table.tex`, `table.md` and `table.csv`. They show the means with their
            marks of significance, and the CSV has the deviations too. The LaTeX label is made of
            the titles, as in `tab:cifar-10-coco`.

    Returns:
        The table, as text.

    Raises:
        InputError: a folder has no table, or `out` is itself a comparison's folder.

    >>> import jaxhash, tempfile
    >>> quick = {"methods": ["pca-rr"], "bits": [12], "seeds": 1, "progress": False}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = jaxhash.compare_methods("digits", out=f"{folder}/digits", **quick)
    ...     join_tables({"Digits": f"{folder}/digits"}, out=folder).splitlines()[1].split()
    ['Digits']
    """
    if not isinstance(folders, Mapping) or not folders:
        raise InputError('give the folders by their titles, as in {"COCO": "runs/compare-coco"}')
    folder = Path(out).expanduser()
    if (folder / "protocol.json").exists():
        raise InputError(message("{} has a comparison's own table: use another {out}", folder))
    tables = [(str(x), _stored(str(x), Path(y).expanduser())) for x, y in folders.items()]
    caption = " ".join(f"{title}: {table.caption}" for title, table in tables)
    check_writable(folder)
    label = slug(" ".join(title for title, _ in tables)) or "joined"
    return write_table(folder / "table", side_by_side(tables, caption), label)


def slug(title: str) -> str:
    return re.sub(r"\W+", "-", title.lower(), flags=re.ASCII).strip("-")


def _stored(title: str, folder: Path) -> ResultTable:
    def table(stored: Record) -> ResultTable:
        columns = [Column(x, [Entry(*each) for each in y], z) for x, y, z in stored["columns"]]
        records = [{"data": title, **record} for record in stored["records"]]
        return ResultTable(**stored)._replace(columns=columns, records=records)

    if (found := _STORED.read(folder / _NAME, table)) is None:
        raise InputError(
            f"{folder} has no {_NAME}: name one comparison's folder, or repeat that comparison"
        )
    return found
