"""Packed codes, exact search, and the metrics."""

from jaxhash.retrieval._search import search
from jaxhash.retrieval.asymmetric import asymmetric_mean_average_precision, asymmetric_search
from jaxhash.retrieval.bits import pack, unpack
from jaxhash.retrieval.metrics import (
    RadiusCurve,
    average_precisions,
    mean_average_precision,
    ndcg,
    precision_at_k,
    precision_recall_by_radius,
    precision_within_radius,
    recall_at_k,
)

__all__ = [
    "RadiusCurve",
    "asymmetric_mean_average_precision",
    "asymmetric_search",
    "average_precisions",
    "mean_average_precision",
    "ndcg",
    "pack",
    "precision_at_k",
    "precision_recall_by_radius",
    "precision_within_radius",
    "recall_at_k",
    "search",
    "unpack",
]
