"""What the user said about the queries or the database, and the flags that say it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from jaxhash.base.errors import InputError, Message

_OF_ONE_SIDE = ("key", "labels", "ids", "form", "threshold", "bit_order")


@dataclass(frozen=True)
class Side:
    """What the user said of one side. None leaves the choice to the reader."""

    path: Path
    is_queries: bool = False
    key: str | None = None
    labels: str | None = None
    ids: str | None = None
    form: str | None = None
    threshold: float | None = None
    bit_order: str | None = None
    reading: dict[str, str] = field(default_factory=dict)  # other keywords of `load_dataset`

    @property
    def names(self) -> dict[str, str]:
        """What the user calls each of these fields, and `load_dataset`'s `features`."""
        names = {name: f"query_{name}" if self.is_queries else name for name in _OF_ONE_SIDE}
        return names | {"features": names["key"]}

    @contextmanager
    def advising(self) -> Iterator[None]:
        """Make any error name this side's arguments."""
        try:
            yield
        except InputError as error:
            raise type(error)(Message(error).renamed(self.names)) from error.__cause__
