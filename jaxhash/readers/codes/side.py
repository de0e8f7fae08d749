"""What the user said about the queries or the database, and the flags that say it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from jaxhash.base.errors import InputError

_OF_ONE_SIDE = re.compile(r"(?<!\S)--(features|labels|ids|form|threshold|bit-order)(?![\w-])")


@dataclass(frozen=True)
class Side:
    """The flags of one side. None leaves the choice to the reader."""

    path: Path
    is_queries: bool = False
    key: str | None = None
    labels: str | None = None
    ids: str | None = None
    form: str | None = None
    threshold: float | None = None
    bit_order: str | None = None
    reading: dict[str, str] = field(default_factory=dict)  # other keywords of `load_dataset`

    def flag(self, name: str) -> str:
        """This side's flag for a field, or for a keyword of `load_dataset`."""
        name = "key" if name == "features" else name.replace("_", "-")
        return f"--query-{name}" if self.is_queries else f"--{name}"

    def worded(self, message: str) -> str:
        """The message, advising this side's flags.

        >>> Side(Path(), is_queries=True).worded("pass --features or --labels")
        'pass --query-key or --query-labels'
        """
        return _OF_ONE_SIDE.sub(lambda match: self.flag(match[1]), message)

    @contextmanager
    def wording(self) -> Iterator[None]:
        """Make any error advise this side's flags."""
        try:
            yield
        except InputError as error:
            raise InputError(self.worded(str(error))) from error.__cause__
