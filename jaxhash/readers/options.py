"""What the user said about a file, to settle what it leaves open."""

from dataclasses import dataclass

from jaxhash.base.errors import InputError

NONE = "none"


@dataclass(frozen=True)
class Options:
    """The keywords of `load_dataset`. None leaves the choice to the reader."""

    features: str | None = None
    labels: str | None = None
    ids: str | None = None
    items: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    label_separator: str | None = None
    unlabelled: str | None = None
    codes: bool = False  # whether the features are codes, which may be one integer or string each

    def __post_init__(self) -> None:
        if self.items not in (None, "rows", "columns"):
            raise InputError(f"--items must be 'rows' or 'columns', not {self.items!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        for name, value in vars(self).items():
            if value == "":
                raise InputError(f"--{name.replace('_', '-')} is empty")

    def refuse(self, names: list[str], reason: str) -> None:
        """Raise if one of these options is given, since it would be ignored."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} has no effect, as {reason}: omit it")


def character(value: str | None, option: str) -> str | None:
    """Give the one character that an option names."""
    if value is None:
        return None
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value)
    if len(value) != 1 or value in '"\r\n':
        raise InputError(f"{option} must be one character, 'tab' or 'space', not {value!r}")
    return value
