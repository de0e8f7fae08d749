"""Several labels written as one piece of text, such as `cat;dog` or `['cat', 'dog']`."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from jaxhash.base.errors import InputError, Keyword, message

_ITEM = re.compile(r"""'[^']*'|"[^"]*"|[^,\s][^,]*""")
_BRACKETED = re.compile(r"([\[({].*[\])}])?")
_PRINTED_LIST = re.compile(r"""(\[(['"\d].*)?\])?""", re.DOTALL)
_FLAG = re.compile(r"[01](\.0?)?|-1")


class UnclearSeparatorError(InputError):
    """A comma or a space may separate labels, or be a part of one."""


def are_printed_lists(cells: Collection[str]) -> bool:
    """Whether all are lists as Python prints them, which no class is called."""
    return any(cells) and all(map(_PRINTED_LIST.fullmatch, cells))


def split_tags(
    cells: Sequence[str], source: str, separator: str | None = None
) -> tuple[list[list[str]], str] | None:
    """Each cell's labels and what separates them, or None if each cell is one class.

    `source` names the column, whose heading may say that it holds several.

    >>> split_tags(["a;b", "b"], "tags"), split_tags(["red oak", "elm"], "tree")
    (([['a', 'b'], ['b']], ';'), None)
    """
    bracketed = all(map(_BRACKETED.fullmatch, cells))
    if bracketed:
        cells = [cell[1:-1].strip() for cell in cells]
    has_quotes = any(cell[:1] in ("'", '"') or ',"' in cell for cell in cells)
    quoted = bracketed and separator is None and has_quotes
    separator = "," if quoted else separator or _separator(set(cells), source, bracketed)
    if separator is None and not bracketed:
        return None
    pieces = (_ITEM.findall(cell) if quoted else cell.split(separator or ",") for cell in cells)
    return [[name.strip(" '\"") for name in row] for row in pieces], separator or ","


def are_flags(lists: list[list[str]]) -> bool:
    """Whether each cell is a whole row of a 0/1 matrix, as in `[0, 1, 0]`."""
    same_length = len({len(row) for row in lists}) == 1 and len(lists[0]) > 1
    return same_length and all(_FLAG.fullmatch(name) for row in lists for name in row)


def _separator(cells: set[str], source: str, bracketed: bool) -> str | None:
    """Find what separates labels. Commas and spaces also occur inside the names of classes."""
    marks = [mark for mark in ";|, " if any(mark in cell for cell in cells)]
    if not marks:
        return None
    mark = marks[0]
    example = min(cell for cell in cells if mark in cell)
    pieces = Counter(piece.strip() for cell in cells for piece in set(cell.split(mark)))
    numbers = all(piece.lstrip("-").removesuffix(".").isdecimal() for piece in pieces if piece)
    listed = mark == "," and max(pieces.values()) > 1 and _commas_separate(cells, source)
    if marks[:2] != [";", "|"]:
        if mark in ";|" or numbers or listed or (mark == "," and bracketed):
            return mark
        alone = any(piece in cells for cell in cells if " " in cell for piece in cell.split())
        if mark == " " and not alone:
            return None
    raise UnclearSeparatorError(
        message(
            "{!r} in {} could be one class or several: pass {} or {label_separator:none}",
            example[:60],
            source,
            Keyword("label_separator", "space" if mark == " " else mark),
        )
    )


def _commas_separate(cells: set[str], source: str) -> bool:
    """Whether the pieces combine freely, as tags do and the halves of `oak, red` do not."""
    lists = [[piece.strip() for piece in cell.split(",")] for cell in cells if cell]
    joined = {piece for row in lists if len(row) > 1 for piece in row}
    leading = {row[0] for row in lists}
    free = {row[0] for row in lists if len(row) == 1} & joined
    free |= {piece for row in lists for piece in row[1:]} & leading
    heading = source.lower()
    if heading.endswith("tags"):
        return True
    if heading.endswith(("labels", "classes", "categories")) or not any(", " in x for x in cells):
        return bool(free)
    return 2 * len(free) > len(joined)
