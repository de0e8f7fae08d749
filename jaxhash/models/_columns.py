"""Named feature columns, which must mean at `encode` what they meant at `fit`."""

from collections.abc import Sequence
from typing import Any

from jaxhash.base.errors import InputError


def column_names(features: Any) -> tuple[str, ...] | None:
    """Those of a data frame, if they are all text."""
    columns = getattr(features, "column_names", None) or getattr(features, "columns", None)
    if columns is None or not all(isinstance(name, str) for name in columns):
        return None
    return tuple(columns)


def column_order(wanted: Sequence[str] | None, given: Sequence[str] | None) -> list[int] | None:
    """Where each of the model's columns is among those given, or None if they are in place.

    Where either side has no names, columns go by position.
    """
    if wanted is None or given is None or tuple(wanted) == tuple(given):
        return None
    places: dict[str, list[int]] = {}
    for place, name in enumerate(given):
        places.setdefault(name, []).append(place)
    loosely = {name.strip().casefold(): found for name, found in places.items()}
    found = [places.get(name) or loosely.get(name.strip().casefold(), []) for name in wanted]
    if missing := [name for name, matches in zip(wanted, found, strict=True) if not matches]:
        more = f" and {len(missing) - 1:,} more" if len(missing) > 1 else ""
        raise InputError(
            f"the model was fitted with the column {missing[0]!r}{more}, which these features "
            "lack: rename their columns, or give them with no names to take them in order"
        )
    order = [matches[0] for matches in found]
    for name, matches in zip(wanted, found, strict=True):
        if len(matches) > 1 or (len(set(order)) < len(order) and order.count(matches[0]) > 1):
            raise InputError(f"the columns cannot be matched to the model's: {name!r} repeats")
    return order
