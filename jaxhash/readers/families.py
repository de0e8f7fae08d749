"""Choosing, among a file's arrays, the features, the labels and the ids."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from jaxhash.base.errors import (
    InputError,
    Keyword,
    message,
)
from jaxhash.readers.entry import Entry
from jaxhash.readers.keys import PARTS, Role, parse_key
from jaxhash.readers.messages import listing
from jaxhash.readers.options import NONE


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
        return [] if wanted == NONE else [named_family(families, wanted, what)]
    if what == "ids":
        return with_role(families, Role.IDS)
    return with_role(families, Role.LABELS) or with_role(families, Role.Y)


def choose_labels(families: list[Family], wanted: str | None) -> Family | None:
    """Find the labels, or None if nothing is named like them."""
    found = candidates(families, wanted, "labels")
    return _only(found, "labels") if found else None


def choose_features(
    families: list[Family], wanted: str | None, labels: Family | None, codes: bool
) -> Family:
    """Find the features: by their name, or as the only matrix. Codes may be a vector."""
    if wanted is not None:
        return named_family(families, wanted, "features")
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


def named_family(families: list[Family], wanted: str, option: str) -> Family:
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
