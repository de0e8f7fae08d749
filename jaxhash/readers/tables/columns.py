"""Choosing, among a table's columns, the features, the labels, the ids and the split.

The options decide first, and then the columns' names and their first rows. One column may hold all
of an item's features, as a vector, or as a code in one word.
"""

import re
from fnmatch import fnmatchcase
from typing import NamedTuple

from jaxhash.base.errors import InputError, Keyword, message
from jaxhash.data.items import MISSING
from jaxhash.readers.keys import PARTS, Role, parse_key, words_of
from jaxhash.readers.messages import EMBED_TEXT, listing
from jaxhash.readers.options import NONE, Options
from jaxhash.readers.tables.numbers import (
    either_number,
    elements,
    is_number,
    is_quantity,
    is_vector,
)
from jaxhash.readers.tables.table import Table

_LONG_WORD = re.compile(r"""(0?[xb]|\\+x|-)?['"]?[\da-f]{8,}['"]?""", re.IGNORECASE)
_OPENING = re.compile(r"[\[{]\s*[-+]?[\d.][-+\d.eE]*")
_FEWEST_BITS = 8
_LABEL_WORD = "labels?|class|classes|targets?|category|categories|tags?"
_LABEL = re.compile(rf"((true|class) ?)?({_LABEL_WORD})( ?(ids?|names?|index|idx))?|gnd|gt|y")
_ONE_OF_LABELS = re.compile(rf"({_LABEL_WORD}|y)( .+|\d+)")
_ID = re.compile(
    r"(.+ )?(id|uid|uuid|path|file|filename|filepath|name|url)|id .+|(image|img|item|sample|row)id"
)
_ROW_NUMBER = re.compile(
    r"(row |sample |image )?(index|idx|number|no|nr)|row|unnamed 0( \d+)?|index level \d"
)
_CODE = re.compile(
    r"(.+ )?(codes?|\w*hash(es|code)?|bits|bitstring|hex)|(\w*hash)\d\d+|fingerprint"
)
_HEADINGS = ("id", "filename", "code", "codes", "hash", "phash", "bits", "hex", "embedding")
_PROSE = re.compile(r"(.+ )?(text|sentence|description|content|body|caption|review|question)")
_WORDS_OF_PROSE = 4  # in a cell, on average
_SPLIT = re.compile(r"split|set|subset|partition")


class UnclearLabelsError(InputError):
    """Several columns could be the labels, or one that need not be."""


class ColumnRoles(NamedTuple):
    """Column numbers, from 0. `ids`, `groups` and `split` have one at most."""

    features: list[int]
    labels: list[int]
    ids: list[int]
    groups: list[int]
    split: list[int]


def choose_columns(table: Table, options: Options, whole: int | None = None) -> ColumnRoles:
    """Follow the options, and settle the rest from the names and the first rows.

    `whole` is a column already known to hold all of each item's features.
    """
    features = table.features or _selected(table, options.features, "features")
    features = features if whole is None else [whole]
    labels = _selected(table, options.labels, "labels")
    if options.labels is None:
        labels = _without(table.labels, features)
    ids, groups = (_one_column(table, getattr(options, x), x) for x in ("ids", "groups"))
    if set(features) & set(groups):
        raise InputError(message("{features} includes the groups: {}", titles(table, groups)))
    if shared := set(features) & {*labels, *ids}:
        raise InputError(
            message("{features} includes the labels or ids: {}", titles(table, sorted(shared)))
        )

    free = _without(list(range(len(table.names))), features, labels, ids, groups, table.labels)
    free = [index for index in free if table.names[index] or table.column(index)]
    split = [index for index in free if _is_split(table, index)][:1]
    like_labels = [] if table.labels else named_labels(table, free)
    like_ids = id_columns(table, _without(free, split, like_labels))
    if table.labels:  # the other attributes may be any words, `name` and `class` among them
        like_ids = [index for index in like_ids if not _repeats(table, index)]
    free = _without(free, split, like_labels, like_ids)
    if options.labels is None and not table.labels:
        labels = settle_labels(table, like_labels) or _unnamed_labels(table, free)
    if options.ids is None:
        ids = like_ids[:1]
    features = features or [i for i in _without(free, labels) if not _is_remark(table, i)]
    if not features and any(is_prose(table, index) for index in range(len(table.names))):
        raise InputError(f"the table has text, and no column of features: {EMBED_TEXT}")
    if not features:
        raise InputError(
            message("no column is left for the features: check {delimiter} and {features}")
        )
    return ColumnRoles(features, labels, ids, groups, split)


def named_labels(table: Table, among: list[int]) -> list[int]:
    """Find the columns that are named like labels."""
    found = [
        index
        for index in among
        if is_label_name(table.names[index])
        or (_is_one_of_labels(table.names[index]) and is_binary(table, index))
    ]
    return [index for index in found if not _is_coordinate(table, index)]


def settle_labels(table: Table, found: list[int]) -> list[int]:
    """Accept one column, or several that together make a 0/1 matrix."""
    matrix = all(is_binary(table, i) and not is_label_name(table.names[i]) for i in found)
    if len(found) > 1 and not matrix:
        raise _unclear(table, found)
    return found


def id_columns(table: Table, among: list[int]) -> list[int]:
    """Find every column that identifies rows, the most telling first."""
    named = [index for index in among if _is_named_id(table, index)]
    texts = [index for index in among if _is_text(table, index) and not _repeats(table, index)]
    texts = [index for index in texts if not any(value % 1 > 0 for value in _values(table, index))]
    counters = [index for index in among if _is_row_number(table, index)]
    return list(dict.fromkeys(named + texts + counters))


def _is_evident_id(table: Table, index: int) -> bool:
    """Whether the column is named like ids, or counts the rows."""
    return _is_named_id(table, index) or _is_row_number(table, index)


def _is_named_id(table: Table, index: int) -> bool:
    """A measurement may have such a name too, as `mean_free_path` does."""
    name = table.names[index]
    return is_id_name(name) and ("id" in words_of(name) or _is_discrete(table, index))


def is_binary(table: Table, index: int) -> bool:
    """Whether the column holds only 0, 1 and -1, blanks aside."""
    return _values(table, index) <= {0, 1, -1}


def titles(table: Table, indices: list[int]) -> str:
    """Name columns in a message."""
    plural = "s" if len(indices) > 1 else ""
    return f"column{plural} {listing(map(table.title, indices), most=8)}"


def _unnamed_labels(table: Table, free: list[int]) -> list[int]:
    """Accept a column of text if nothing else could be the labels."""
    texts = [index for index in free if _is_text(table, index)]
    discrete = [index for index in free if table.column(index) and _is_discrete(table, index)]
    if len(texts) == 1 and discrete == texts:
        return texts
    if discrete:
        raise _unclear(table, discrete)
    return []


def _unclear(table: Table, candidates: list[int]) -> InputError:
    example = table.title(candidates[-1])
    if len(candidates) > 1 and all(is_binary(table, index) for index in candidates):
        together = candidates[-1] - candidates[0] == len(candidates) - 1
        example = f"{table.title(candidates[0])}:{example}" if together else example
    return UnclearLabelsError(
        message(
            "the labels could be in {}: choose with {labels}, as in {}, or pass {labels:none}",
            titles(table, candidates),
            Keyword("labels", example),
        )
    )


def _selected(table: Table, wanted: str | None, option: str) -> list[int]:
    return [] if wanted is None or wanted == NONE else _select(table.names, wanted, option)


def _one_column(table: Table, wanted: str | None, option: str) -> list[int]:
    if len(found := _selected(table, wanted, option)) > 1:
        fault = "{} must name one column, not {}"
        raise InputError(message(fault, Keyword(option), titles(table, found)))
    return found


def _without(indices: list[int], *others: list[int]) -> list[int]:
    taken = set().union(*others)
    return [index for index in indices if index not in taken]


def _values(table: Table, index: int) -> set[float]:
    if (values := table.plain[index]) is not None:
        return values
    cells = {cell for cell in table.column(index) if cell not in MISSING}
    return {either_number(cell) for cell in cells}


def _is_text(table: Table, index: int) -> bool:
    if table.plain[index] is not None:
        return False
    cells = [cell for cell in table.column(index) if cell not in MISSING]
    return 2 * sum(map(is_quantity, cells)) < len(cells)


def _is_discrete(table: Table, index: int) -> bool:
    """Whether the column has no fractions, and so could hold labels."""
    if _is_text(table, index):
        return True
    cells = table.column(index) if table.plain[index] is None else []
    has_units = any(is_quantity(cell) and not is_number(cell) for cell in cells)
    return not (has_units or any(value % 1 > 0 for value in _values(table, index)))


def _is_remark(table: Table, index: int) -> bool:
    """Whether the column has text, and not one number."""
    return _is_text(table, index) and not any(map(is_number, table.column(index)))


def is_prose(table: Table, index: int) -> bool:
    """Whether the column holds phrases or sentences, or is named as if it did."""
    words = [len(re.findall(r"(?<!\S)[^\W\d_]+\S?(?!\S)", cell)) for cell in table.column(index)]
    is_named = _matches(_PROSE, table.names[index]) and _is_text(table, index)
    return bool(words) and (is_named or sum(words) >= _WORDS_OF_PROSE * len(words))


def _is_coordinate(table: Table, index: int) -> bool:
    """Whether this is a `y` that stands beside an `x`, or has fractions."""
    lower = [name.lower() for name in table.names]
    return lower[index] == "y" and ("x" in lower or not _is_discrete(table, index))


def _repeats(table: Table, index: int) -> bool:
    return len(set(cells := table.column(index))) < len(cells)


def _is_split(table: Table, index: int) -> bool:
    named = _is_split_name(table.names[index])
    return named and all(cell.lower() in PARTS for cell in table.column(index))


def _is_row_number(table: Table, index: int) -> bool:
    if _is_row_number_name(table.names[index]) and _is_discrete(table, index):
        return True
    if index > 0:
        return False
    if any(table.names) and not table.names[0]:
        return True
    cells = table.column(0)
    counting = ([str(start + step) for step in range(len(cells))] for start in (0, 1))
    return len(cells) > 4 and cells in counting


def holds_vectors(table: Table, index: int) -> bool:
    """Whether most of the column's cells are vectors."""
    cells = table.column(index)[:9] if table.plain[index] is None else []
    return 2 * sum(map(is_vector, cells)) > len(cells)


def whole_column(table: Table, options: Options) -> int | None:
    """Give the column, or None if each feature, bit or byte has its own."""
    if table.features:
        return None
    if options.features is not None:
        chosen = _select(table.names, options.features, "features")
        return chosen[0] if len(chosen) == 1 and options.codes else None
    taken = _selected(table, options.labels, "labels") + table.labels
    taken += _selected(table, options.ids, "ids") + _selected(table, options.groups, "groups")
    free = [i for i in range(len(table.names)) if i not in taken and table.column(i)]
    if cut := [i for i in free if all(map(_OPENING.fullmatch, table.column(i)))]:
        raise InputError(
            f"a vector starts in {titles(table, cut[:1])} and runs on into the next: "
            "put each vector in double quotes, or separate the cells with tabs"
        )
    taken = named_labels(table, free)
    free = [i for i in free if i not in taken and not _is_split(table, i)]
    found = _vectors(table, free) or (_words(table, free) if options.codes else [])
    if len(found) > 1:
        raise InputError(
            message(
                "the {} could be in {}: choose with {features}",
                "codes" if options.codes else "features",
                titles(table, found),
            )
        )
    return found[0] if found else None


def _vectors(table: Table, free: list[int]) -> list[int]:
    """Find the vectors that are named like features, or outnumber the plain columns."""
    found = [i for i in free if holds_vectors(table, i)]
    if not found:
        return []
    named = [i for i in found if parse_key(table.names[i]).role is Role.FEATURES]
    plain = sum(not (_is_text(table, i) or _is_evident_id(table, i)) for i in free)
    return named or [i for i in found if _outweighs(table.column(i), plain)]


def _outweighs(cells: list[str], plain: int) -> bool:
    """Whether the vectors are the features. Integers beside plain features are class lists."""
    values = [value for cell in cells[:9] for value in elements(cell)]
    real = not all(value.lstrip("-").removesuffix(".0").isdecimal() for value in values)
    return not plain or (real and len(elements(cells[0])) > plain)


def _words(table: Table, free: list[int]) -> list[int]:
    named = [i for i in free if _is_code_name(table.names[i])]
    free = [i for i in free if i in named or not _is_evident_id(table, i)]
    if sum(not _is_text(table, i) for i in free if i not in named) >= _FEWEST_BITS:
        return []
    words = [i for i in free if all(map(_LONG_WORD.fullmatch, table.column(i)))]
    if not named and len(words) > 1 and not any(_is_text(table, i) for i in words):
        return []  # a long code, as several integers
    return [i for i in named if i in words] or named or words or (free if len(free) == 1 else [])


def is_label_name(name: str) -> bool:
    """`label`, `Class ID`, `y`."""
    return _matches(_LABEL, name)


def _is_one_of_labels(name: str) -> bool:
    """`label_cat`, `class3`: one of several 0/1 columns, perhaps."""
    return _matches(_ONE_OF_LABELS, name) and not is_label_name(name)


def is_id_name(name: str) -> bool:
    """`id`, `image_id`, `File name`."""
    return _matches(_ID, name) and not is_label_name(name)


def _is_row_number_name(name: str) -> bool:
    """`index`, `No.`, `Unnamed: 0`."""
    return name == "#" or _matches(_ROW_NUMBER, name)


def _is_split_name(name: str) -> bool:
    """`split`, `subset`."""
    return _matches(_SPLIT, name)


def _is_code_name(name: str) -> bool:
    """`code`, `pHash`, `hash_hex`."""
    return _matches(_CODE, name) and not _is_one_of_labels(name)


def is_known_name(name: str) -> bool:
    """Whether this cell is much likelier to be a heading than a value."""
    return is_label_name(name) or name.lower() in _HEADINGS


def _select(names: list[str], wanted: str, option: str) -> list[int]:
    """Find columns by name, number, range or pattern, in any letter case.

    >>> _select(["id", "F1", "F2", "cat", "dog"], "f*, 4:dog", "features")
    [1, 2, 3, 4]
    """
    pieces = [wanted] if _by_name(names, wanted) else wanted.split(",")
    found = [index for piece in pieces for index in _find(names, piece.strip(), option)]
    return list(dict.fromkeys(found))


def _find(names: list[str], piece: str, option: str) -> list[int]:
    if found := _by_name(names, piece):
        return found
    if piece.isdecimal() and 1 <= int(piece) <= len(names):
        return [int(piece) - 1]
    if piece.count(":") == 1:
        first, last = (end.strip() for end in piece.split(":"))
        start = _find(names, first, option)[0] if first else 0
        stop = _find(names, last, option)[-1] + 1 if last else len(names)
        found = list(range(start, stop))
    else:
        found = [i for i, name in enumerate(names) if fnmatchcase(name.lower(), piece.lower())]
    if not found:
        columns = listing(name or number for number, name in enumerate(names, 1))
        raise InputError(
            message("{} is not among the columns: {}", Keyword(option, piece), columns)
        )
    return found


def _by_name(names: list[str], wanted: str) -> list[int]:
    exact = [index for index, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]


def _matches(pattern: re.Pattern[str], name: str) -> bool:
    return any(pattern.fullmatch(" ".join(words_of(text))) for text in (name, name.lower()))
