"""What the features were, which must be the same at `encode` as at `fit`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhash.base.checks import as_features
from jaxhash.base.errors import InputError
from jaxhash.data import Dataset, FeatureSource
from jaxhash.data.views import column_names


def matched_columns(
    features: Any, wanted: Sequence[str] | None
) -> tuple[np.ndarray, list[int] | None]:
    """The features as a matrix, and `column_order` of its columns."""
    order = column_order(wanted, column_names(features))
    if isinstance(features, Dataset):
        return as_features(features.features), order
    if order is not None and hasattr(features, "iloc"):  # the others may hold text
        return as_features(features.iloc[:, order]), None
    return as_features(features), order


def check_source(wanted: FeatureSource | None, features: Any) -> None:
    """Refuse the features of another network or image size, if both sides record theirs."""
    given = features.feature_source if isinstance(features, Dataset) else None
    if wanted and given and (wanted.sha256, wanted.image_size) != (given.sha256, given.image_size):
        other = " with other weights" if wanted[:2] == given[:2] else ""
        raise InputError(
            f"the model was trained on features from {wanted.network} at {wanted.image_size} "
            f"pixels, and these are from {given.network} at {given.image_size} pixels{other}: "
            "compute them again in the same way, or train a model on these"
        )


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
