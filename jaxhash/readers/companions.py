"""The arrays beside the features and labels: ids, class names, row numbers, and the rest."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxhash.base.errors import (
    InputError,
    Keyword,
    message,
)
from jaxhash.data.labels import Labels
from jaxhash.readers.entry import Entry
from jaxhash.readers.families import Family, candidates, with_role
from jaxhash.readers.keys import Role
from jaxhash.readers.labels import as_text
from jaxhash.readers.messages import Source, Unread, dimensions, listing
from jaxhash.readers.stored_split import EVERY_PART, VALIDATION


def item_ids(
    families: list[Family], wanted: str | None, counts: Mapping[str, int], notes: list[str]
) -> tuple[np.ndarray | None, list[Entry]]:
    """Read a name for each row, and say from which arrays."""
    found = candidates(families, wanted, "ids")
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
                Keyword("ids", found[0].first.key),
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
    notes.append(Source(f"ids from {listing(entry.key for entry in entries)}"))
    return np.concatenate([_names(entry) for entry in entries]), entries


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
            return tuple(_names(family.first).tolist())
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


def _names(entry: Entry) -> np.ndarray:
    values = entry.read().ravel()
    if values.dtype.kind == "f" and np.isfinite(values).all() and (values % 1 == 0).all():
        values = values.astype(np.int64)
    return as_text(values)
