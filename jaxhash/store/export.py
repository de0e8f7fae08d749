"""The files that other programs load: faiss, pgvector, LanceDB and ONNX Runtime."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.archive import kind_of
from jaxhash.base.arrays import are_equal, unpack_bits
from jaxhash.base.errors import InputError, message, require
from jaxhash.base.files import PathLike, check_output, replacing
from jaxhash.base.memory import check_fits
from jaxhash.base.scaling import unit_rows
from jaxhash.base.text import repeated
from jaxhash.data.codes import Codes
from jaxhash.methods.method import Method
from jaxhash.models.embedding import embed as embed_rows
from jaxhash.models.embedding import joined
from jaxhash.models.model import Geometry, Model, check_is_model
from jaxhash.models.model_file import load
from jaxhash.models.onnx_file import write_onnx
from jaxhash.store.collection import Collection
from jaxhash.store.index import Index
from jaxhash.store.records import Records
from jaxhash.store.state import Store
from jaxhash.store.stored import Held, open_stored, store_of

_BESIDE = {"faiss": ".jsonl", "pgvector": ".sql", "lancedb": "", "onnx": ""}
_IN_COPY = str.maketrans({"\\": r"\\", "\t": r"\t", "\n": r"\n", "\r": r"\r"})
_IN_ARRAY = str.maketrans({"\\": r"\\", '"': r"\""})
_LONGEST_NAME = 63  # bytes, beyond which PostgreSQL cuts a name short
_MOST_DIMENSIONS = 16_000
_INDEXED = {"vector": 2000, "halfvec": 4000}  # the most values that HNSW takes in each type
_ROWS_AT_ONCE = 2**14
_NO_FEATURES = message(
    "{embed} needs the items' features, which only a collection with a detail of 1 or more keeps: "
    "make one, or compute the vectors from the model and the features"
)
_OTHER_SCALING = message(
    "since its switch of model, the collection keeps the features in a scaling that cannot be "
    "converted to the present model's: for {embed}, add the features to a new collection"
)
# The rows come from psql's standard input, so the script holds no path and both files can move.
_SCRIPT = r"""-- Load with: psql DATABASE -f THIS_FILE < THE_COPY_FILE
\set ON_ERROR_STOP on
SET client_encoding = 'UTF8';
BEGIN;
CREATE EXTENSION IF NOT EXISTS vector;
CREATE TABLE {table} (id text PRIMARY KEY, labels text[] NOT NULL, code bit({bits}) NOT NULL{more});
\copy {table} FROM pstdin
COMMIT;
"""
_BY_CODE = """
-- The ten nearest to a code, which is written from its first bit to its last:
-- SELECT id, labels, code <~> B'{example}' AS distance FROM {table} ORDER BY distance LIMIT 10;
"""
_BY_INNER_PRODUCT = """
-- The ten nearest to $1, a vector from jaxhash.embed. <#> is the inner product, negated:
-- SELECT id, labels FROM {table} ORDER BY {column} <#> $1::{kind} LIMIT 10;
"""
_HNSW = """-- For faster, approximate answers:
-- CREATE INDEX ON {table} USING hnsw ({column} {kind}_ip_ops);
-- That index gives at most hnsw.ef_search rows, before any WHERE, unless you also run:
-- SET hnsw.iterative_scan = strict_order;
"""


class Exported(NamedTuple):
    """Packed codes, with the first bit lowest, and what is written beside them."""

    codes: np.ndarray
    bits: int
    records: Records
    vectors: Iterable[np.ndarray] | None = None  # a chunk of items at a time
    dimensions: int = 0
    embedded: bool = False  # whether the vectors are `embed`'s, and not the features


def export(
    source: Collection | Index | Codes | Model | PathLike,
    path: PathLike,
    to: str,
    *,
    table: str = "codes",
    embed: bool = False,
) -> list[Path]:
    """Write items for faiss, pgvector or LanceDB, with their ids and labels as text.

    From a collection, pgvector and LanceDB also get each item's features, as it kept them.

    Or write a model for ONNX Runtime. Its input `features` is float32 `(rows, model.dimensions)`,
    and its outputs are the `codes` of `encode` and the `vectors` of `embed`.

    Args:
        source: a collection, an index, codes, or the path of a file that holds one of them.
            For ONNX, a model or a collection, or the path of one.
        path: the file to write: a faiss index, rows for PostgreSQL's COPY, Parquet or ONNX.
        to: "faiss", "pgvector", "lancedb" or "onnx".
        table: the name of the PostgreSQL table.
        embed: whether to write a collection's items as `embed`'s vectors, to search by inner
            product. faiss gets them in place of the codes, and the others in place of the features.

    Returns:
        The files written: `path`, and beside it faiss's `.jsonl` or PostgreSQL's `.sql` script.

    Raises:
        InputError: the store is unknown, or cannot hold some id or label, or `embed` is given for
            a source that keeps no features, or the model cannot be converted.
        MissingExtraError: the `faiss`, `parquet` or `onnx` extra is needed, and is not installed.

    >>> import tempfile
    >>> index = Index(8)
    >>> _ = index.add(np.uint8([[1], [3]]), ids=[10, 30])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rows, script = export(index, f"{folder}/codes.copy", to="pgvector")
    ...     rows.read_text().split()
    ['10', '{}', '10000000', '30', '{}', '11000000']
    """
    if to not in _BESIDE:
        raise InputError(f"the store must be one of {', '.join(_BESIDE)}, not {to!r}")
    out = Path(path).expanduser()
    files = list(dict.fromkeys([out, Path(f"{out}{_BESIDE[to]}")]))
    for file in files:
        check_output(file, [source] if isinstance(source, str | os.PathLike) else [])
    if to == "onnx":
        write_onnx(model_of(source), out)
        return files
    if isinstance(source, Model):
        raise InputError(message("a model holds no items for {}: export it with {to:onnx}", to))
    items = _exported(source, embed)
    if to == "faiss":
        write_faiss(items, *files)
    elif to == "pgvector":
        write_pgvector(items, files[0], files[1], table)
    else:
        write_lancedb(items, out)
    return files


def model_of(source: Any, method: Method | None = None) -> Model:
    """That of a model or a collection, or of the file of either. `method` is as in `load`."""
    if isinstance(source, str | os.PathLike):
        source = (Collection.load if kind_of(source) == "collection" else load)(source, method)
    model = source.model if isinstance(source, Collection) else source
    check_is_model(model)
    return model


def _exported(source: Held | Index | Codes | PathLike, embed: bool) -> Exported:
    if isinstance(source, Index):
        source = source._store
    held = source if isinstance(source, Collection | Store | Codes) else open_stored(source)
    if embed and not (isinstance(held, Collection) and held.detail):
        raise InputError(_NO_FEATURES)
    if isinstance(held, Codes):
        records = Records.of_codes(held, np.arange(len(held.codes)))
        return Exported(held.codes, held.bits or 8 * held.codes.shape[1], records)
    with store_of(held).reading() as state:
        places = state.listed()
        items = Exported(state.codes_at(places), state.header.bits, state.records(places))
    if not (isinstance(held, Collection) and held.detail):
        return items
    model, kept = held.model, held._search.restored(state.rows, places)
    if not embed:
        return items._replace(vectors=(rows for rows, _ in kept), dimensions=model.dimensions)
    width = embed_rows(model, np.empty((0, model.dimensions))).shape[1]
    old, new = held._search.geometry, Geometry.of(model)
    if not are_equal(old.normalize, new.normalize):
        if unit_rows(old.normalize):
            raise InputError(_OTHER_SCALING)
        kept = ((new.scaled(old.unscaled(rows)), codes) for rows, codes in kept)
    vectors = (joined(model, new, *chunk) for chunk in kept)
    return items._replace(vectors=vectors, dimensions=width, embedded=True)


def _checked_text(
    records: Records, store: str, *, takes_nul: bool
) -> tuple[list[str], list[tuple[str, ...]]]:
    """The ids and the labels as text. Any that the store would reject or change is refused."""
    ids, each = records.as_text()
    unfit = re.compile("[\ud800-\udfff]" if takes_nul else "[\0\ud800-\udfff]")
    for name, labels in zip(ids, each, strict=True):
        for text in (name, *labels):
            if found := unfit.search(text):
                what = "a NUL character" if found[0] == "\0" else "bytes that are not Unicode"
                kind = "id" if text == name else "label"
                raise InputError(f"{store} cannot hold {what}, as in the {kind} {text!r}")
    return ids, each


def write_faiss(items: Exported, path: Path, lines_path: Path) -> None:
    """faiss counts in whole bytes, and the zero padding adds nothing to a distance."""
    faiss = require("faiss", "faiss")
    if items.embedded:
        check_fits(  # the index, and two copies as it is serialised
            3 * 4 * len(items.codes) * items.dimensions,
            "the faiss index",
            "export to another store",
        )
        index, serialise = faiss.IndexFlatIP(items.dimensions), faiss.serialize_index
        for vectors in items.vectors or ():
            index.add(vectors)
    else:
        index = faiss.IndexBinaryFlat(8 * items.codes.shape[1])
        serialise = faiss.serialize_index_binary
        index.add(np.ascontiguousarray(items.codes))
    with replacing(path) as file, replacing(lines_path) as lines:
        file.write(serialise(index).data)
        for name, labels in zip(*items.records.as_text(), strict=True):
            lines.write(json.dumps({"id": name, "labels": list(labels)}).encode() + b"\n")


def write_lancedb(items: Exported, path: Path) -> None:
    """LanceDB takes a fixed-size list of bytes as a binary vector."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    ids, labels = _checked_text(items.records, "Parquet", takes_nul=True)

    def fixed_size(rows: np.ndarray) -> Any:
        return arrow.FixedSizeListArray.from_arrays(arrow.array(rows.ravel()), rows.shape[1])

    def part(rows: slice, vectors: np.ndarray | None) -> Any:
        columns = {
            "id": arrow.array(ids[rows], arrow.string()),
            "labels": arrow.array(labels[rows], arrow.list_(arrow.string())),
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


def write_pgvector(items: Exported, path: Path, script_path: Path, table: str) -> None:
    ids, labels = _checked_text(items.records, "PostgreSQL", takes_nul=False)
    if twice := repeated(ids):
        raise InputError(f"the id {twice[0]!r} is repeated, and ids are the table's primary key")
    example = next(_bit_strings(items), "0" * items.bits)
    names = {"table": _identifier(table), "bits": items.bits}
    columns: list[Iterable[str]] = [
        (name.translate(_IN_COPY) for name in ids),
        (_array(each).translate(_IN_COPY) for each in labels),
        _bit_strings(items),
    ]
    more = "" if items.vectors is None else f", embedding vector({items.dimensions}) NOT NULL"
    kind = next((x for x, most in _INDEXED.items() if items.dimensions <= most), None)
    column = f"(embedding::halfvec({items.dimensions}))" if kind == "halfvec" else "embedding"
    names |= {"kind": kind or "vector", "column": column}
    script = _SCRIPT + (_BY_INNER_PRODUCT + _HNSW * bool(kind) if items.embedded else _BY_CODE)
    script = script.format(**names, example=example, more=more)
    if items.vectors is not None:
        if items.dimensions > _MOST_DIMENSIONS:
            raise InputError(f"pgvector holds at most {_MOST_DIMENSIONS:,} features in a vector")
        form = f"[{','.join(['%.9g'] * items.dimensions)}]"  # nine digits keep a float32 exactly
        columns.append(form % tuple(row) for chunk in items.vectors for row in chunk.tolist())
    with replacing(path) as file, replacing(script_path) as script_file:
        script_file.write(script.encode())
        for fields in zip(*columns, strict=True):
            file.write("\t".join(fields).encode() + b"\n")


def _bit_strings(items: Exported) -> Iterator[str]:
    """Bit by bit, since `bit(n)` of our bytes would keep the padding and drop real bits."""
    for start in range(0, len(items.codes), _ROWS_AT_ONCE):
        block = items.codes[start : start + _ROWS_AT_ONCE]
        digits = unpack_bits(block, items.bits) + ord("0")
        yield from (row.tobytes().decode() for row in digits)


def _array(texts: Sequence[str]) -> str:
    return "{" + ",".join(f'"{text.translate(_IN_ARRAY)}"' for text in texts) + "}"


def _identifier(name: str) -> str:
    if not name.isprintable() or not 0 < len(name.encode()) <= _LONGEST_NAME:
        raise InputError(
            f"a table's name must be 1 to {_LONGEST_NAME} bytes of printable text, not {name!r}"
        )
    return '"' + name.replace('"', '""') + '"'
