"""Finding the one column in which a table of codes has each code as a word."""

import re

from jaxhash.base.errors import InputError
from jaxhash.data._readers.options import Options
from jaxhash.data._readers.tables import columns, names
from jaxhash.data._readers.tables.layout import Table

_LONG_WORD = re.compile(r"""(0?[xb]|\\+x|-)?['"]?[\da-f]{8,}['"]?""", re.IGNORECASE)
_FEWEST_BITS = 8


def code_column(table: Table, options: Options) -> int | None:
    """Give the column, or None if the codes take a column for each bit or byte."""
    if options.features is not None:
        chosen = names.select(table.names, options.features, "--features")
        return chosen[0] if len(chosen) == 1 else None
    taken = columns.selected(table, options.labels, "--labels")
    taken += columns.selected(table, options.ids, "--ids")
    free = [i for i in range(len(table.names)) if i not in taken and table.column(i)]
    taken = columns.named_labels(table, free)
    free = [i for i in free if i not in taken and not columns.is_split(table, i)]
    named = [i for i in free if names.is_code_name(table.names[i])]
    free = [i for i in free if i in named or not columns.is_evident_id(table, i)]
    if sum(not columns.is_text(table, i) for i in free if i not in named) >= _FEWEST_BITS:
        return None
    words = [i for i in free if all(map(_LONG_WORD.fullmatch, table.column(i)))]
    if not named and len(words) > 1 and not any(columns.is_text(table, i) for i in words):
        return None  # a long code, as several integers
    found = [i for i in named if i in words] or named or words or (free if len(free) == 1 else [])
    if len(found) > 1:
        raise InputError(
            f"the codes could be in {columns.titles(table, found)}: choose with --features"
        )
    return found[0] if found else None
