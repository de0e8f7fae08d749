"""The queries or the database: what the user said of that side, and reading it from a file.

One file may hold both sides, and several views of each.
"""

import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError, Keyword, message, refuse_unused
from jaxhash.data.codes import Codes, read_codes_file
from jaxhash.data.dataset import Dataset
from jaxhash.data.labels import as_labels
from jaxhash.readers.assemble import assemble
from jaxhash.readers.entry import Entry
from jaxhash.readers.families import (
    Family,
    ambiguous,
    candidates,
    choose_features,
    group,
    with_role,
)
from jaxhash.readers.formats import MATLAB, Format, detect, idle_options, opened
from jaxhash.readers.keys import WHOLE, Role, parse_key
from jaxhash.readers.label_files import with_column, with_labels
from jaxhash.readers.load import load, summarise
from jaxhash.readers.messages import OfFeatures, Source, Unread, listing, naming
from jaxhash.readers.options import NONE, Options, label_file
from jaxhash.readers.stored_labels import without_marker

_OF_ONE_SIDE = ("key", "labels", "ids", "form", "threshold", "bit_order")
_WITH_KEYS = (*MATLAB, Format.NPZ, Format.HDF5, Format.PYTORCH, Format.SAFETENSORS)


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


def _format_of(path: Path) -> Format:
    with naming(str(path)):
        return detect(path)


def is_ours(path: Path) -> bool:
    """Whether jaxhash wrote this file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "format_version.npy" in archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile, NotImplementedError):
        return False  # the general reader will say what is wrong


def with_own_reading(*sides: Side) -> list[Side]:
    """Leave each side the options that suit it, and refuse one that suits none."""
    for name in sides[0].reading:
        if not any(_suits(side, name) for side in sides):
            files = " or ".join(dict.fromkeys(str(side.path) for side in sides))
            cause = "jaxhash wrote" if name == "items" else "is not a table that it applies to"
            refuse_unused({name: sides[0].reading[name]}, f"on {files}, which {cause}")
    return [
        replace(side, reading={name: x for name, x in side.reading.items() if _suits(side, name)})
        for side in sides
    ]


def _suits(side: Side, option: str) -> bool:
    kind = _format_of(side.path)
    of_labels = _format_of(file) if (file := label_file(side.labels)) else kind
    if option == "items":
        return not is_ours(side.path)
    return option not in idle_options(kind, of_labels)


def has_keys(path: Path) -> bool:
    """Whether the file is one of named arrays."""
    return _format_of(path) in _WITH_KEYS


def query_twin(path: Path, key: str | None) -> str | None:
    """What `key` is for the queries: `I_te` for `I_db`, a stem for itself, or else "none"."""
    if key in (None, NONE) or label_file(key):
        return NONE
    with naming(str(path)), opened(path, detect(path), "features") as entries:
        families = group(entries)
    if (entry := _exactly(families, key)) is None:
        return key
    twin = next(f for f in families if entry in f.parts.values()).parts.get("query")
    return twin.key if twin and twin is not entry else NONE


def read_own_codes(side: Side) -> Codes:
    """A file that jaxhash wrote. The side may give it other labels, or name a class to drop."""
    codes, marker = read_codes_file(side.path), side.reading.get("unlabelled")
    if side.labels:
        data = load(side.path, side.labels, features="codes", codes=True, **side.reading)
        labels = None if data.labels is None else as_labels(data.labels).values()
        return replace(codes, labels=labels, classes=data.classes)
    if marker is None or codes.labels is None:
        return codes
    notes: list[str] = []
    with naming(str(side.path)):
        kept = without_marker(as_labels(codes.labels).named(codes.classes), str(marker), notes)
    labels, classes = kept.for_dataset()
    return replace(codes, labels=labels, classes=classes, notes=tuple(notes))


def load_side(side: Side, *, alone: bool, taken: str | None = None) -> tuple[Dataset, bool]:
    """Read the side, and say whether it came from one array, without the rest of its split.

    It does so if its key is exact, or if it is to be read `alone`. The other side has the array
    that is `taken`.
    """
    keywords: dict[str, Any] = {"features": side.key, "labels": side.labels, "ids": side.ids}
    if (alone or side.key) and has_keys(side.path):
        kind = detect(side.path)
        with naming(str(side.path)), opened(side.path, kind, "features") as entries:
            families = group(entries)
            if (codes := _exactly(families, side.key)) or alone:
                codes = codes or _codes(families, side, taken)
                return _read_alone(families, codes, side, kind in MATLAB), True
    return load(side.path, codes=True, **keywords, **side.reading), False


def _exactly(families: list[Family], key: str | None) -> Entry | None:
    """The array with this key. A struct's name and the case may be left out."""
    wanted = (key or "").replace("/", ".").strip(".")
    entries = [entry for family in families for entry in family.parts.values()]
    matches = [entry for entry in entries if entry.key == wanted]
    if not matches and parse_key(wanted).part != WHOLE:
        matches = [x for x in entries if f".{x.key.lower()}".endswith(f".{wanted.lower()}")]
    return matches[0] if len(matches) == 1 else None


def _codes(families: list[Family], side: Side, taken: str | None) -> Entry:
    """The side's part of the family that its key names, or of the only one with codes."""
    wanted = ("query", WHOLE) if side.is_queries else ("database", "train", WHOLE)
    if side.key is None:
        used = _exactly(families, taken), _exactly(families, side.labels)
        entries = [x for f in families for part, x in f.parts.items() if part in wanted]
        families = group(entry for entry in entries if entry not in used)
    family = choose_features(families, side.key, None, True)
    if part := next((part for part in wanted if part in family.parts), None):
        return family.parts[part]
    raise InputError(
        message("name one of {} in full with {features}", listing(family.parts.values()))
    )


def _beside(families: list[Family], codes: Entry, side: Side, what: str) -> Entry | None:
    """The labels or the ids that go with these codes."""
    key = side.labels if what == "labels" else side.ids
    if key == NONE or label_file(key):
        return None
    if entry := _exactly(families, key):
        return entry
    among = candidates(families, key or None, what)
    own = parse_key(codes.key).part
    usual = ["query"] if side.is_queries else ["database", "train"]
    for part in [own, WHOLE] if own != WHOLE else [*usual, WHOLE]:
        found = [f.parts[part] for f in among if part in f.parts and f.parts[part] is not codes]
        found = [entry for entry in found if (set(entry.shape) & set(codes.shape)) - {1}] or [
            entry for entry in found if part == own != WHOLE
        ]
        if len(found) == 1:
            return found[0]
        if found and (key or what == "labels"):
            raise ambiguous(what, found)
    if key:
        raise InputError(message("{} names no array that fits {}", Keyword(what, key), codes))
    return None


def _read_alone(families: list[Family], codes: Entry, side: Side, matlab: bool) -> Dataset:
    chosen = {"codes": codes} | {
        what: entry for what in ("labels", "ids") if (entry := _beside(families, codes, side, what))
    }
    roles = [Role.CLASSES, *([Role.INDEX, Role.UNKNOWN] if _has_all_rows(families, codes) else [])]
    companions = [
        entry
        for family in with_role(families, *roles)
        for entry in family.parts.values()
        if entry not in chosen.values() and (family.role is not Role.UNKNOWN or not family.stem)
    ]
    keys: dict[str, Any] = {what: what if what in chosen else NONE for what in ("labels", "ids")}
    options = Options(features="codes", codes=True, **keys, **side.reading)  # type: ignore[arg-type]
    sources = ", ".join(f"{what} from {entry}" for what, entry in chosen.items())
    with naming(f"with {sources}"):
        entries = [replace(entry, key=what) for what, entry in chosen.items()]
        dataset = assemble([*entries, *companions], options, matlab=matlab)
        # `sources` says where the arrays came from, under their own keys.
        notes = [x for x in dataset.notes if not isinstance(x, OfFeatures | Source | Unread)]
        dataset = replace(dataset, notes=tuple(notes))
        if file := label_file(side.labels):
            dataset = with_labels(dataset, file, options)
        if file := label_file(side.ids):
            dataset = with_column(dataset, "ids", file, options.encoding)
    notes = list(dataset.notes)
    family = next(family for family in families if codes in family.parts.values())
    if not side.is_queries and (stored := family.parts.get("database", codes)) is not codes:
        notes.append(Unread(f"not used: {stored.key}, since the database is named as {codes.key}"))
    return replace(dataset, notes=(sources, *notes, *summarise(dataset)))


def _has_all_rows(families: list[Family], codes: Entry) -> bool:
    """Whether the file's row numbers can refer to this array, which is then no part of a split."""
    views = with_role(families, Role.FEATURES, Role.TEXT, Role.UNKNOWN)
    alike = [x for f in views if f.stem for x in f.parts.values() if x.dtype == codes.dtype]
    return parse_key(codes.key).part == WHOLE and not any(
        x.shape[1:] == codes.shape[1:] and x.shape != codes.shape for x in alike
    )
