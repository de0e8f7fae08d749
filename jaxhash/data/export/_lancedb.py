"""A Parquet file that LanceDB makes a table of."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.extras import require
from jaxhash.base.files import replacing
from jaxhash.data.export._items import Items, check_text


def write_lancedb(items: Items, path: Path) -> None:
    """LanceDB takes a fixed-size list of bytes as a binary vector."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    check_text(items, "Parquet", takes_nul=True)

    def fixed_size(rows: np.ndarray) -> Any:
        return arrow.FixedSizeListArray.from_arrays(arrow.array(rows.ravel()), rows.shape[1])

    def part(rows: slice, vectors: np.ndarray | None) -> Any:
        columns = {
            "id": arrow.array(items.ids[rows], arrow.string()),
            "labels": arrow.array(items.labels[rows], arrow.list_(arrow.string())),
            "code": fixed_size(items.codes[rows]),
            **({} if vectors is None else {"vector": fixed_size(vectors)}),
        }
        return arrow.table(columns, metadata={"bits": str(items.bits)})

    none = None if items.vectors is None else np.empty((0, items.dimensions), np.float32)
    schema, start = part(slice(0), none).schema, 0
    with replacing(path) as file, parquet.ParquetWriter(file, schema) as writer:
        if items.vectors is None:
            writer.write_table(part(slice(None), None))
        for vectors in items.vectors or ():
            writer.write_table(part(slice(start, start := start + len(vectors)), vectors))
