"""Choosing, among a file's arrays, the features, labels, ids, class names and row numbers."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxhash.base.errors import InputError, Keyword, message
from jaxhash.data.labels import Labels
from jaxhash.readers.entry import Entry
from jaxhash.readers.keys import PARTS, Role, parse_key
from jaxhash.readers.messages import Source, Unread, dimensions, listing
from jaxhash.readers.options import NONE
from jaxhash.readers.stored_labels import as_text
from jaxhash.readers.stored_split import EVERY_PART, VALIDATION


@dataclass(eq=False)
class Family:
    """The arrays that hold one thing for each part of a split, such as `I_tr` and `I_te`."""

    stem: str
    role: Role
    parts: dict[str, Entry] = field(default_factory=dict)

    @property
    def first(self) -> Entry:
        return next(iter(self.parts.values()))

    @property
    def is_matrix(self) -> bool:
        return self.first.dtype.kind in "biuf" and sum(n > 1 for n in self.first.shape) > 1


def group(entries: Iterable[Entry]) -> list[Family]:
    """Gather the arrays whose keys differ only in the part. Single values are left out."""
    families: list[Family] = []
    entries = (entry for entry in entries if entry.shape)
    order = list(dict.fromkeys(PARTS.values()))
    for entry in sorted(entries, key=lambda entry: order.index(parse_key(entry.key).part)):
        stem, part, role = parse_key(entry.key)
        family = next((f for f in families if f.stem == stem and part not in f.parts), None)
        if family is None:
            families.append(family := Family(stem, role))
        family.parts[part] = entry
    return families


def candidates(families: list[Family], wanted: str | None, what: str) -> list[Family]:
    """Find what could be the "labels" or the "ids": the `wanted` key, or any that are named so."""
    if wanted is not None:
        return [] if wanted == NONE else [_named_family(families, wanted, what)]
    if what == "ids":
        return with_role(families, Role.IDS)
    labels, ys = with_role(families, Role.LABELS), with_role(families, Role.Y)
    longest = max((max(family.first.shape) for family in labels + ys), default=0)
    lengths = {longest, *(length for family in ys for length in family.first.shape)}
    # Any other list of text names the classes, whatever it is called.
    kept = [x for x in labels if x.first.dtype.kind not in "SU" or max(x.first.shape) in lengths]
    return kept or ys


def choose_labels(families: list[Family], wanted: str | None) -> Family | None:
    """Find the labels, or None if nothing is named like them."""
    found = candidates(families, wanted, "labels")
    return _only(found, "labels") if found else None


def choose_features(
    families: list[Family], wanted: str | None, labels: Family | None, codes: bool
) -> Family:
    """Find the features: by their name, or as the only matrix. Codes may be a vector."""
    if wanted is not None:
        return _named_family(families, wanted, "features")
    rest = [family for family in families if family is not labels]
    known = [f for f in with_role(rest, Role.FEATURES) if f.first.dtype.kind not in "SU"]
    matrices = [family for family in known if family.is_matrix]
    found = (
        [family for family in matrices if len(family.first.shape) == 2]
        or matrices
        or [f for f in with_role(rest, Role.UNKNOWN, Role.TEXT) if f.is_matrix]
        or known
        or (_words(rest) if codes else [])
    )
    if not found:
        raise InputError(
            message("found no features in {}: name them with {features}", contents(families))
        )
    return _only(found, "features")


def _named_family(families: list[Family], wanted: str, option: str) -> Family:
    """Find the family with this key or stem. A struct's name and the case may be left out."""
    key, stem = wanted.replace("/", ".").strip("."), parse_key(wanted.replace("/", ".")).stem
    matches = (
        [f for f in families if any(entry.key == key for entry in f.parts.values())]
        or [family for family in families if family.stem == stem]
        or [family for family in families if family.stem.endswith(f".{stem}")]
    )
    if not matches:
        raise InputError(
            message("{} is not among the arrays: {}", Keyword(option, wanted), contents(families))
        )
    return _only(matches, option)


def with_role(families: list[Family], *roles: Role) -> list[Family]:
    """Select the families whose names say that they hold one of these."""
    return [family for family in families if family.role in roles]


def contents(families: list[Family]) -> str:
    """List the arrays with their shapes."""
    return listing((entry for family in families for entry in family.parts.values()), most=24)


def _words(families: list[Family]) -> list[Family]:
    """Select the arrays that could hold a code in each integer or string."""
    exact = [family for family in families if family.first.dtype.kind in "iuSU"]
    named_so = [family for family in exact if re.search("code|hash|bits|hex", family.stem)]
    return named_so or with_role(exact, Role.FEATURES, Role.UNKNOWN)


def _only(found: list[Family], what: str) -> Family:
    if len(found) > 1:
        raise ambiguous(what, [family.first for family in found])
    return found[0]


def ambiguous(what: str, entries: list[Entry]) -> InputError:
    """The error for an argument that has to say which of these arrays is meant."""
    template = "the {} could be any of {}: choose with {}, as in {}"
    example = Keyword(what, entries[0].key)
    return InputError(message(template, what, listing(entries), Keyword(what), example))


def item_ids(
    families: list[Family],
    wanted: str | None,
    counts: Mapping[str, int],
    notes: list[str],
    what: str = "ids",
) -> tuple[np.ndarray | None, list[Entry]]:
    """Read each row's id or group, and say from which arrays."""
    found = candidates(families, wanted, what)
    fitting = [
        family
        for family in found
        if all(
            part in family.parts and _is_list(family.parts[part], n) for part, n in counts.items()
        )
    ]
    if wanted and found and not fitting:
        raise InputError(
            message(
                "{} ({}) does not have one value for each item",
                Keyword(what, found[0].first.key),
                dimensions(found[0].first.shape),
            )
        )
    if len(fitting) > 1:
        notes.append(
            message("the ids could be {}: choose with {ids}", listing(f.first.key for f in fitting))
        )
    if len(fitting) != 1:
        return None, []
    entries = [fitting[0].parts[part] for part in counts]
    notes.append(Source(f"{what} from {listing(entry.key for entry in entries)}"))
    return np.concatenate([names_of(entry) for entry in entries]), entries


def class_names(families: list[Family], labels: Labels, matlab: bool) -> tuple[str, ...] | None:
    """Read the names of the labels' columns, or of the ids 0, 1, ..., if some array fits."""
    for family in with_role(families, Role.CLASSES):
        count = max(family.first.shape)
        if (ids := labels.ids) is None:
            fits = labels.classes == count
        elif ids.dtype.kind == "i":
            from_zero = ids.min() == 0 or (ids.min() > 0 and not matlab)
            fits = from_zero and ids.max() < count
        else:
            fits = False
        if fits and _is_list(family.first, count):
            return tuple(names_of(family.first).tolist())
    return None


def index_entries(families: list[Family]) -> dict[str, Entry]:
    """Find the arrays of row numbers, by part."""
    found = [
        family
        for family in with_role(families, Role.INDEX, Role.UNKNOWN)
        if ("query" in family.parts or (family.role is Role.INDEX and VALIDATION in family.parts))
        and not family.is_matrix
        and (family.role is Role.INDEX or not family.stem)
    ]
    found = [family for family in found if "query" in family.parts] or found
    if len(found) != 1:
        return {}
    return {part: entry for part, entry in found[0].parts.items() if part in EVERY_PART}


def unused_notes(
    families: list[Family], used: Sequence[Entry], features: Entry, *, has_classes: bool
) -> list[str]:
    """Point out the other views of the items, and list whatever else was left unread."""
    notes: list[str] = []
    rest: list[Entry] = []
    for family in families:
        unread = [entry for entry in family.parts.values() if entry not in used]
        if len(unread) == len(family.parts) and _is_view(family, features):
            keys = listing(entry.key for entry in unread)
            notes.append(
                Unread(
                    message(
                        "a second view is in {}: pick it with {}",
                        keys,
                        Keyword("features", unread[0].key),
                    )
                )
            )
        elif not (has_classes and family.role is Role.CLASSES):
            rest += unread
    return [*notes, Unread(f"not used: {listing(rest)}")] if rest else notes


def _is_view(family: Family, features: Entry) -> bool:
    return (
        family.role in (Role.FEATURES, Role.TEXT, Role.Y)
        and family.is_matrix
        and any(set(entry.shape) & set(features.shape) for entry in family.parts.values())
    )


def _is_list(entry: Entry, count: int) -> bool:
    return entry.dtype.kind in "iufSU" and entry.shape in ((count,), (count, 1), (1, count))


def names_of(entry: Entry) -> np.ndarray:
    values = entry.read().ravel()
    if values.dtype.kind == "f" and np.isfinite(values).all() and (values % 1 == 0).all():
        values = values.astype(np.int64)
    return as_text(values)
