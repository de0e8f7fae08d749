"""Packed codes, exact search, and the metrics."""

from jaxhash.retrieval._search import search
from jaxhash.retrieval.asymmetric import asymmetric_mean_average_precision, asymmetric_search
from jaxhash.retrieval.bits import pack, unpack
from jaxhash.retrieval.metrics import (
    RadiusCurve,
    mean_average_precision,
    precision_at_k,
    precision_recall_by_radius,
    precision_within_radius,
)

__all__ = [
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
