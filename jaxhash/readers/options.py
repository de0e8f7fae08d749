"""What the user said about a file, to settle what it leaves open."""

import os
from dataclasses import dataclass
from pathlib import Path

from jaxhash.base.errors import InputError, Keyword, message
from jaxhash.base.files import PathLike

NONE = "none"
OF_LABELS = ("label_separator", "unlabelled")
NO_LABELS = "when no labels are read"
_ARRAY_SUFFIXES = (".npy", ".npz", ".ivecs", ".mat", "-ubyte")
_LABEL_SUFFIXES = (*_ARRAY_SUFFIXES, ".txt", ".csv", ".tsv", ".gz", ".bz2", ".parquet", ".arff")


@dataclass(frozen=True)
class Options:
    """The keywords of `load_dataset`. None leaves the choice to the reader."""

    features: str | None = None
    labels: str | None = None
    ids: str | None = None
    groups: str | None = None
    items: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    label_separator: str | None = None
    unlabelled: str | None = None
    marker_is_open: bool = False  # whether the caller will settle what -1 means
    codes: bool = False  # whether the features are codes, which may be one integer or string each
    shard_parts: list[str] | None = None  # collects a split column that goes on in other files

    def __post_init__(self) -> None:
        if self.items not in (None, "rows", "columns"):
            raise InputError(message("{items} must be 'rows' or 'columns', not {!r}", self.items))
        if self.decimal not in (None, ".", ","):
            raise InputError(message("{decimal} must be '.' or ',', not {!r}", self.decimal))
        for name, value in vars(self).items():
            if value == "" and name != "unlabelled":
                raise InputError(message("{} is empty", Keyword(name)))


def label_file(labels: PathLike | None) -> Path | None:
    """The file, if `labels` is one's name rather than a key or columns. It need not exist."""
    if labels is None or labels == NONE:
        return None
    path = Path(labels).expanduser()
    is_named_as_file = not isinstance(labels, str) or labels.lower().endswith(_LABEL_SUFFIXES)
    return path if is_named_as_file or os.path.isfile(path) else None


def character(value: str | None, option: str) -> str | None:
    """Give the one character that an option names."""
    if value is None:
        return None
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value)
    if len(value) != 1 or value in '"\r\n':
        raise InputError(
            message("{} must be one character, 'tab' or 'space', not {!r}", Keyword(option), value)
        )
    return value
