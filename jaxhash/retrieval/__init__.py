"""Packed codes, exact search, and the metrics."""

from jaxhash.retrieval._asymmetric import asymmetric_mean_average_precision, asymmetric_search
from jaxhash.retrieval._bits import pack, unpack
from jaxhash.retrieval._index.index import Index
from jaxhash.retrieval._metrics import (
    RadiusCurve,
    mean_average_precision,
    precision_at_k,
    precision_recall_by_radius,
    precision_within_radius,
)
from jaxhash.retrieval._search import search

__all__ = [
    "Index",
    "RadiusCurve",
    "asymmetric_mean_average_precision",
    "asymmetric_search",
    "mean_average_precision",
    "pack",
    "precision_at_k",
    "precision_recall_by_radius",
    "precision_within_radius",
    "search",
    "unpack",
]
