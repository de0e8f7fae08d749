"""What the name of a column says, and the columns that an option names."""

import re
from fnmatch import fnmatchcase

from jaxhash.base.errors import (
    InputError,
    Keyword,
    message,
)
from jaxhash.readers.keys import words_of
from jaxhash.readers.messages import listing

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
_SPLIT = re.compile(r"split|set|subset|partition")


def is_label_name(name: str) -> bool:
    """`label`, `Class ID`, `y`."""
    return _matches(_LABEL, name)


def is_one_of_labels(name: str) -> bool:
    """`label_cat`, `class3`: one of several 0/1 columns, perhaps."""
    return _matches(_ONE_OF_LABELS, name) and not is_label_name(name)


def is_id_name(name: str) -> bool:
    """`id`, `image_id`, `File name`."""
    return _matches(_ID, name) and not is_label_name(name)


def is_row_number_name(name: str) -> bool:
    """`index`, `No.`, `Unnamed: 0`."""
    return name == "#" or _matches(_ROW_NUMBER, name)


def is_split_name(name: str) -> bool:
    """`split`, `subset`."""
    return _matches(_SPLIT, name)


def is_code_name(name: str) -> bool:
    """`code`, `pHash`, `hash_hex`."""
    return _matches(_CODE, name) and not is_one_of_labels(name)


def is_known_name(name: str) -> bool:
    """Whether this cell is much likelier to be a heading than a value."""
    return is_label_name(name) or name.lower() in _HEADINGS


def select(names: list[str], wanted: str, option: str) -> list[int]:
    """Find columns by name, number, range or pattern, in any letter case.

    >>> select(["id", "F1", "F2", "cat", "dog"], "f*, 4:dog", "features")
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
