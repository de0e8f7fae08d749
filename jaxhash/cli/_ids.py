"""Users' own ids, as they name them to a command."""

from collections.abc import Sequence
from pathlib import Path

from jaxhash.base.errors import InputError


def given_ids(inline: Sequence[str] | None, path: Path | None) -> list[str]:
    """Those on the command line, and then the file's: one a line, but for empty lines."""
    if path is None:
        return list(inline or ())
    try:
        lines = path.expanduser().read_text(encoding="utf-8-sig").split("\n")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text, with one id a line") from None
    return [*(inline or ()), *filter(None, lines)]


def some(names: Sequence[str]) -> str:
    """The first few, for a message.

    >>> some(["007", "a", "b", "c", "d"])
    "'007', 'a', 'b' and 2 more"
    """
    more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return ", ".join(map(repr, names[:3])) + more
