"""A Parquet file that LanceDB makes a table of."""

from pathlib import Path

from jaxhash.base.extras import require
from jaxhash.base.files import replacing
from jaxhash.data.export._items import Items, check_text


def write_lancedb(items: Items, path: Path) -> None:
    """LanceDB takes a fixed-size list of bytes as a binary vector."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    check_text(items, "Parquet", takes_nul=True)
    flat = arrow.array(items.codes.ravel(), arrow.uint8())
    columns = {
        "id": arrow.array(items.ids, arrow.string()),
        "labels": arrow.array(items.labels, arrow.list_(arrow.string())),
        "code": arrow.FixedSizeListArray.from_arrays(flat, items.codes.shape[1]),
    }
    with replacing(path) as file:
        parquet.write_table(arrow.table(columns, metadata={"bits": str(items.bits)}), file)
