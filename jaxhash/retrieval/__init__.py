"""Packed codes, exact search, and the metrics."""

from typing import TYPE_CHECKING

import jaxhash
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

if TYPE_CHECKING:
    from jaxhash import Index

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


def __getattr__(name: str) -> object:
    """`Index` is public here too. It is in `store`, which the core does not import."""
    if name != "Index":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return jaxhash.Index
