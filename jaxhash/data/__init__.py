"""Features and labels, read from the files that people have."""

from jaxhash.data._dataset import Dataset, FeatureSource, Split
from jaxhash.data._readers.load import load_dataset
from jaxhash.data.items import Item

__all__ = ["Dataset", "FeatureSource", "Item", "Split", "load_dataset"]
