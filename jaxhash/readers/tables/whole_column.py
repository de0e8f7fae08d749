"""Finding the one column that holds all of an item's features: a vector, or a code as a word."""

import re

from jaxhash.base.errors import (
    InputError,
    message,
)
from jaxhash.readers.keys import Role, parse_key
from jaxhash.readers.options import Options
from jaxhash.readers.tables import columns, names
from jaxhash.readers.tables.numbers import elements, is_vector
from jaxhash.readers.tables.table import Table

_LONG_WORD = re.compile(r"""(0?[xb]|\\+x|-)?['"]?[\da-f]{8,}['"]?""", re.IGNORECASE)
_OPENING = re.compile(r"[\[{]\s*[-+]?[\d.][-+\d.eE]*")
_FEWEST_BITS = 8


def holds_vectors(table: Table, index: int) -> bool:
    """Whether most of the column's cells are vectors."""
    cells = table.column(index)[:9]
    return 2 * sum(map(is_vector, cells)) > len(cells)


def whole_column(table: Table, options: Options) -> int | None:
    """Give the column, or None if each feature, bit or byte has its own."""
    if options.features is not None:
        chosen = names.select(table.names, options.features, "features")
        return chosen[0] if len(chosen) == 1 and options.codes else None
    taken = columns.selected(table, options.labels, "labels") + table.labels
    taken += columns.selected(table, options.ids, "ids")
    free = [i for i in range(len(table.names)) if i not in taken and table.column(i)]
    if cut := [i for i in free if all(map(_OPENING.fullmatch, table.column(i)))]:
        raise InputError(
            f"a vector starts in {columns.titles(table, cut[:1])} and runs on into the next: "
            "put each vector in double quotes, or separate the cells with tabs"
        )
    taken = columns.named_labels(table, free)
    free = [i for i in free if i not in taken and not columns.is_split(table, i)]
    found = _vectors(table, free) or (_words(table, free) if options.codes else [])
    if len(found) > 1:
        raise InputError(
            message(
                "the {} could be in {}: choose with {features}",
                "codes" if options.codes else "features",
                columns.titles(table, found),
            )
        )
    return found[0] if found else None


def _vectors(table: Table, free: list[int]) -> list[int]:
    """Find the vectors that are named like features, or outnumber the plain columns."""
    found = [i for i in free if holds_vectors(table, i)]
    if not found:
        return []
    named = [i for i in found if parse_key(table.names[i]).role is Role.FEATURES]
    plain = sum(not (columns.is_text(table, i) or columns.is_evident_id(table, i)) for i in free)
    return named or [i for i in found if _outweighs(table.column(i), plain)]


def _outweighs(cells: list[str], plain: int) -> bool:
    """Whether the vectors are the features. Integers beside plain features are class lists."""
    values = [value for cell in cells[:9] for value in elements(cell)]
    real = not all(value.lstrip("-").removesuffix(".0").isdecimal() for value in values)
    return not plain or (real and len(elements(cells[0])) > plain)


def _words(table: Table, free: list[int]) -> list[int]:
    named = [i for i in free if names.is_code_name(table.names[i])]
    free = [i for i in free if i in named or not columns.is_evident_id(table, i)]
    if sum(not columns.is_text(table, i) for i in free if i not in named) >= _FEWEST_BITS:
        return []
    words = [i for i in free if all(map(_LONG_WORD.fullmatch, table.column(i)))]
    if not named and len(words) > 1 and not any(columns.is_text(table, i) for i in words):
        return []  # a long code, as several integers
    return [i for i in named if i in words] or named or words or (free if len(free) == 1 else [])
