"""Our code broadcasts and promotes as NumPy does, however strict the caller's JAX settings are."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def usual_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` under JAX's default rules of promotion, which hold only while it runs."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return wrapped


def jit(function: Callable[..., Any], **options: Any) -> jax.stages.Wrapped:
    """`jax.jit`, of a function that is traced under those rules."""
    return jax.jit(usual_promotion(function), **options)
