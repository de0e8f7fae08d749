"""The lines that tell the user what was loaded."""

import numpy as np
from scipy import sparse

from jaxhash.data._dataset import Dataset


def summarise(dataset: Dataset) -> list[str]:
    """Describe the features, the labels and the split."""
    count, width = dataset.features.shape
    mapped = ", memory-mapped" if isinstance(dataset.features, np.memmap) else ""
    lines = [f"{count:,} items with {width:,} features ({dataset.features.dtype.name}{mapped})"]
    lines += _label_lines(dataset.labels)
    if (split := dataset.split) is not None:
        lines.append(
            f"stored split: {len(split.train):,} training rows, {len(split.query):,} queries, "
            f"{len(split.database):,} in the database"
        )
    return lines


def _label_lines(labels: np.ndarray | sparse.csr_array | None) -> list[str]:
    if labels is None:
        return ["no labels: if there are some, name their key, columns or file with --labels"]
    if labels.ndim == 1:
        classes = np.unique(labels)
        return [f"{len(classes):,} classes, from {classes[0]} to {classes[-1]}"]
    counts = labels.sum(axis=1)
    lines = [f"{labels.shape[1]:,} classes, {counts.mean():.1f} labels an item"]
    if unlabelled := int((counts == 0).sum()):
        lines.append(f"{unlabelled:,} {'row has' if unlabelled == 1 else 'rows have'} no label")
    return lines
