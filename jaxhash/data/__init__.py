"""The small types that everything uses: data sets, labels, splits, views and codes."""

from jaxhash.data.dataset import Dataset, FeatureSource, Split
from jaxhash.data.items import Item

__all__ = ["Dataset", "FeatureSource", "Item", "Split"]
