"""Features and labels, read from the files that people have."""

from jaxhash.data._dataset import Dataset, Split
from jaxhash.data._readers.load import load_dataset

__all__ = ["Dataset", "Split", "load_dataset"]
