"""`jit`, the one way in which our programs are compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar, cast

import jax

from jaxhash.base.checks import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

SHORT_FIT = 20_000  # rows, up to which compiling a fit takes longer than running it
_LESS_OPTIMISATION = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_SHORT_WORK = ContextVar("short_work", default=False)
_JIT_METHODS = ("lower", "trace", "eval_shape", "clear_cache")


def usual_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` under JAX's default rules of promotion, which hold only while it runs."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return wrapped


def jit(function: Callable[..., Any], **options: Any) -> jax.stages.Wrapped:
    """`jax.jit`, under JAX's default promotion, and with less optimisation in `short_work`."""
    traced = usual_promotion(function)
    full = jax.jit(traced, **options)

    @cache
    def light() -> Any:
        settings = _light_options()
        return jax.jit(traced, compiler_options=settings, **options) if settings else full

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # JAX takes compiler options only for the outermost program.
        is_light = _SHORT_WORK.get() and not is_traced(arguments, keywords)
        return (light() if is_light else full)(*arguments, **keywords)

    vars(call).update({name: getattr(full, name) for name in _JIT_METHODS})
    return cast(jax.stages.Wrapped, call)


@contextmanager
def short_work(is_short: bool = True) -> Iterator[None]:
    """A block whose programs would take longer to compile than to run.

    On a CPU they then compile in half the time, and run up to a third slower.
    """
    token = _SHORT_WORK.set(is_short)
    try:
        yield
    finally:
        _SHORT_WORK.reset(token)


def _light_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _LESS_OPTIMISATION.items() if _is_known(name, value)}


@cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this release of XLA has the compiler option."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
