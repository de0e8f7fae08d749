"""Codes with their ids and labels, in the files that faiss, LanceDB and pgvector load."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.errors import InputError, require
from jaxhash.base.files import replacing
from jaxhash.data.items import Item

_IN_COPY = str.maketrans({"\\": r"\\", "\t": r"\t", "\n": r"\n", "\r": r"\r"})
_IN_ARRAY = str.maketrans({"\\": r"\\", '"': r"\""})
_LONGEST_NAME = 63  # bytes, beyond which PostgreSQL cuts a name short
_MOST_DIMENSIONS = 16_000
_ROWS_AT_ONCE = 2**14
# The rows come from psql's standard input, so the script holds no path and both files can move.
_SCRIPT = r"""-- Load with: psql DATABASE -f THIS_FILE < THE_COPY_FILE
\set ON_ERROR_STOP on
SET client_encoding = 'UTF8';
BEGIN;
CREATE EXTENSION IF NOT EXISTS vector;
CREATE TABLE {table} (id text PRIMARY KEY, labels text[] NOT NULL, code bit({bits}) NOT NULL{more});
\copy {table} FROM pstdin
COMMIT;

-- The ten nearest to a code, which is written from its first bit to its last:
-- SELECT id, labels, code <~> B'{example}' AS distance FROM {table} ORDER BY distance LIMIT 10;
-- For faster, approximate answers:
-- CREATE INDEX ON {table} USING hnsw (code bit_hamming_ops);
"""
_TWO_STAGES = """
-- The two-stage search of a jaxhash collection, where $1 is the query's code and $2 its vector:
-- WITH shortlist AS (SELECT id, embedding, code <~> $1::varbit AS hamming FROM {table}
--                    ORDER BY hamming FETCH FIRST 1500 ROWS WITH TIES)
-- SELECT id, (embedding <-> $2::vector) ^ 2 / 2 * (1 + 2 * hamming / {bits}) AS distance
-- FROM shortlist ORDER BY distance LIMIT 10;
"""


class Items(NamedTuple):
    """Packed codes, with the first bit lowest, and each one's id and class names."""

    codes: np.ndarray
    bits: int
    ids: Sequence[str]
    labels: Sequence[Sequence[str]]
    vectors: Iterable[np.ndarray] | None = None  # a chunk of items at a time
    dimensions: int = 0

    @classmethod
    def of(cls, codes: np.ndarray, bits: int, items: Sequence[Item], *vectors: Any) -> "Items":
        labels = [tuple(map(str, item.labels)) for item in items]
        return cls(codes, bits, [str(item.id) for item in items], labels, *vectors)


def check_text(items: Items, store: str, *, takes_nul: bool) -> None:
    """Refuse text that the store would reject or change."""
    unfit = re.compile("[\ud800-\udfff]" if takes_nul else "[\0\ud800-\udfff]")
    for name, labels in zip(items.ids, items.labels, strict=True):
        for text in (name, *labels):
            if found := unfit.search(text):
                what = "a NUL character" if found[0] == "\0" else "bytes that are not Unicode"
                kind = "id" if text == name else "label"
                raise InputError(f"{store} cannot hold {what}, as in the {kind} {text!r}")


def write_faiss(items: Items, path: Path, lines_path: Path) -> None:
    """faiss counts in whole bytes, and the zero padding adds nothing to a distance."""
    faiss = require("faiss", "faiss")
    index = faiss.IndexBinaryFlat(8 * items.codes.shape[1])
    index.add(np.ascontiguousarray(items.codes))
    with replacing(path) as file, replacing(lines_path) as lines:
        file.write(faiss.serialize_index_binary(index).data)
        for name, labels in zip(items.ids, items.labels, strict=True):
            lines.write(json.dumps({"id": name, "labels": list(labels)}).encode() + b"\n")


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


def write_pgvector(items: Items, path: Path, script_path: Path, table: str) -> None:
    check_text(items, "PostgreSQL", takes_nul=False)
    if repeated := [name for name, count in Counter(items.ids).items() if count > 1]:
        raise InputError(f"the id {repeated[0]!r} is repeated, and ids are the table's primary key")
    example = next(_bit_strings(items), "0" * items.bits)
    names = {"table": _identifier(table), "bits": items.bits}
    columns: list[Iterable[str]] = [
        (name.translate(_IN_COPY) for name in items.ids),
        (_array(labels).translate(_IN_COPY) for labels in items.labels),
        _bit_strings(items),
    ]
    more = "" if items.vectors is None else f", embedding vector({items.dimensions}) NOT NULL"
    script = _SCRIPT.format(**names, example=example, more=more)
    if items.vectors is not None:
        if items.dimensions > _MOST_DIMENSIONS:
            raise InputError(f"pgvector holds at most {_MOST_DIMENSIONS:,} features in a vector")
        script += _TWO_STAGES.format(**names)
        form = f"[{','.join(['%.5g'] * items.dimensions)}]"
        columns.append(form % tuple(row) for chunk in items.vectors for row in chunk.tolist())
    with replacing(path) as file, replacing(script_path) as script_file:
        script_file.write(script.encode())
        for fields in zip(*columns, strict=True):
            file.write("\t".join(fields).encode() + b"\n")


def _bit_strings(items: Items) -> Iterator[str]:
    """Bit by bit, since `bit(n)` of our bytes would keep the padding and drop real bits."""
    for start in range(0, len(items.codes), _ROWS_AT_ONCE):
        block = items.codes[start : start + _ROWS_AT_ONCE]
        digits = np.unpackbits(block, axis=1, count=items.bits, bitorder="little") + ord("0")
        yield from (row.tobytes().decode() for row in digits)


def _array(texts: Sequence[str]) -> str:
    return "{" + ",".join(f'"{text.translate(_IN_ARRAY)}"' for text in texts) + "}"


def _identifier(name: str) -> str:
    if not name.isprintable() or not 0 < len(name.encode()) <= _LONGEST_NAME:
        raise InputError(
            f"a table's name must be 1 to {_LONGEST_NAME} bytes of printable text, not {name!r}"
        )
    return '"' + name.replace('"', '""') + '"'
