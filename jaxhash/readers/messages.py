"""Wording that the readers share, and the boundary at which a parser's failure becomes ours."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from jaxhash.base.errors import InputError, Message, message

USE_NPY = message(
    "save the features as a .npy file, which is memory-mapped, and pass {labels:FILE}"
)
PICKLED = "holds Python objects, which are unsafe to unpickle: save plain numbers or strings"
RUN_FEATURES = "run `jaxhash features` first, and pass the .npz file that it writes"
EMBED_TEXT = "to search by text, embed it first, for instance with sentence-transformers"
IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".jp2", ".png", ".bmp", ".gif", ".tif", ".tiff"),
    *(".webp", ".avif", ".heic", ".heif", ".pbm", ".pgm", ".ppm"),
)


class EmptyError(InputError):
    """The file has no rows. Among shards, it is passed over."""


class OfFeatures(Message):
    """A note about the features. Of several views, each has its own."""


class Source(Message):
    """A note that says which arrays gave the labels or the ids."""


class Unread(Message):
    """A note about what was not read, which a caller that reads it elsewhere leaves out."""


def reworded(note: str, start: str = "", names: Mapping[str, str] | None = None) -> Message:
    """The same kind of note, after `start`, and with other `names` for its arguments."""
    kind = type(note) if isinstance(note, Message) else Message
    return kind(start, Message(note).renamed(names or {}))


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Put the file's name in front of any error."""
    try:
        yield
    except InputError as error:  # an empty file of labels does not make its features' file empty
        kind = InputError if isinstance(error, EmptyError) else type(error)
        raise kind(Message(file, ": ", error)) from error.__cause__
    except OSError as error:
        raise InputError(f"{file}: {error.strerror or error}") from error


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Report any failure as damage to `what`: parsers raise every type of error on bad bytes."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{what} is damaged, or too large for memory: " + USE_NPY) from error
    except Exception as error:
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"cannot read {what}, which may be truncated or damaged: {cause}"
        ) from error


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names, leaving out the middle of a long list.

    >>> listing(range(100), most=4)
    '0, 1, 2, ..., 99'
    """
    texts = [str(name) for name in names]
    return ", ".join(texts if len(texts) <= most else [*texts[: most - 1], "...", texts[-1]])


def dimensions(shape: Iterable[int]) -> str:
    """Write a shape as `2,173 x 128`."""
    return " x ".join(f"{length:,}" for length in shape)
