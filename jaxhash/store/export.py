"""From anything that holds codes to the files that a vector store loads."""

from pathlib import Path

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike, check_output
from jaxhash.data.codes import Codes, items_of
from jaxhash.store.code_catalogue import CodeCatalogue
from jaxhash.store.collection import Collection, exported
from jaxhash.store.export_files import Items, write_faiss, write_lancedb, write_pgvector
from jaxhash.store.index import Index
from jaxhash.store.stored import open_stored

_BESIDE = {"faiss": ".jsonl", "pgvector": ".sql", "lancedb": ""}


def export(
    source: Collection | Index | Codes | PathLike, path: PathLike, to: str, *, table: str = "codes"
) -> list[Path]:
    """Write items for faiss, pgvector or LanceDB, with their ids and labels as text.

    From a collection, pgvector and LanceDB also get each item's vector, as the collection kept it.

    Args:
        source: a collection, an index, codes, or the path of a file that holds one of them.
        path: the file to write: a faiss index, rows for PostgreSQL's COPY, or a Parquet file.
        to: "faiss", "pgvector" or "lancedb".
        table: the name of the PostgreSQL table.

    Returns:
        The files written: `path`, and beside it faiss's `.jsonl` or PostgreSQL's `.sql` script.

    Raises:
        InputError: the store is unknown, or cannot hold some id or label.
        MissingExtraError: the `faiss` or `parquet` extra is needed, and is not installed.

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
        check_output(file, [] if isinstance(source, Collection | Index | Codes) else [source])
    items = _items(source)
    if to == "faiss":
        write_faiss(items, *files)
    elif to == "pgvector":
        write_pgvector(items, files[0], files[1], table)
    else:
        write_lancedb(items, out)
    return files


def _items(source: Collection | Index | Codes | PathLike) -> Items:
    if not isinstance(source, Collection | Index | Codes):
        return _items(open_stored(source))
    if isinstance(source, Collection):
        return exported(source)
    if isinstance(source, Codes):
        bits = source.bits or 8 * source.codes.shape[1]
        return Items.of(source.codes, bits, items_of(source, np.arange(len(source.codes))))
    catalogue = source if isinstance(source, CodeCatalogue) else CodeCatalogue.of_index(source)
    return Items.of(catalogue.codes()[0], catalogue.bits, catalogue.describe())
