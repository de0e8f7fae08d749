"""A flat binary index for faiss, and a line of JSON for each of its rows."""

import json
from pathlib import Path

import numpy as np

from jaxhash.base.extras import require
from jaxhash.base.files import replacing
from jaxhash.data.export._items import Items


def write_faiss(items: Items, path: Path, lines_path: Path) -> None:
    """faiss counts in whole bytes, and the zero padding adds nothing to a distance."""
    faiss = require("faiss", "faiss")
    index = faiss.IndexBinaryFlat(8 * items.codes.shape[1])
    index.add(np.ascontiguousarray(items.codes))
    with replacing(path) as file, replacing(lines_path) as lines:
        file.write(faiss.serialize_index_binary(index).data)
        for name, labels in zip(items.ids, items.labels, strict=True):
            lines.write(json.dumps({"id": name, "labels": list(labels)}).encode() + b"\n")
