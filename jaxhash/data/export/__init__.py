"""Codes with their ids and labels, in the files that vector stores load. One store a module."""

from jaxhash.data.export._faiss import write_faiss
from jaxhash.data.export._items import Items
from jaxhash.data.export._lancedb import write_lancedb
from jaxhash.data.export._pgvector import write_pgvector

__all__ = ["Items", "write_faiss", "write_lancedb", "write_pgvector"]
