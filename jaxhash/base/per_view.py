"""Values that exist once for each view, where items have several sets of features.

With one view such a value stands alone. With several it is a plain tuple, so it is still a pytree.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias, TypeVar

Value = TypeVar("Value")

PerView: TypeAlias = Value | tuple[Value, ...]


def each_view(value: Any) -> tuple[Any, ...]:
    return value if type(value) is tuple else (value,)


def from_views(values: Sequence[Any]) -> Any:
    """The inverse of `each_view`."""
    return values[0] if len(values) == 1 else tuple(values)


def map_views(function: Callable[..., Any], *values: Any) -> Any:
    """`function` of each view's values. If the first is a tuple, the others must be too."""
    return tuple(map(function, *values)) if type(values[0]) is tuple else function(*values)


def by_view(features: Any, widths: Sequence[int]) -> Any:
    """Features whose views lie side by side, taken apart without a copy."""
    if len(widths) < 2:
        return features
    return tuple(features[:, start:end] for start, end in pairwise([0, *accumulate(widths)]))


def directions(views: Sequence[Value], fixed: Value | None = None) -> list[tuple[Value, Value]]:
    """Pairs of queries and a database, by which training judges a model.

    Each view searches the next, or itself if it is alone, and also any `fixed` codes.
    """
    pairs = list(zip(views, [*views[1:], views[0]], strict=True))
    return pairs if fixed is None else pairs + [(view, fixed) for view in views]
