"""The small types that everything uses: data sets, labels, splits, views and codes."""

from typing import TYPE_CHECKING

import jaxhash
from jaxhash.data.dataset import Dataset, FeatureSource, Split
from jaxhash.data.items import Item

if TYPE_CHECKING:
    from jaxhash import load_dataset

__all__ = ["Dataset", "FeatureSource", "Item", "Split", "load_dataset"]


def __getattr__(name: str) -> object:
    """`load_dataset` is public here too. It is in `readers`, which the core does not import."""
    if name != "load_dataset":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return jaxhash.load_dataset
