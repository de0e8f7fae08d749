"""How our programs are compiled: under NumPy's promotion, and no harder than they repay."""

from collections.abc import Callable, Hashable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar, cast

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FEW_ROWS = 20_000  # up to which compiling a fit takes many times as long as running it
_LESS_EFFORT = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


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


def quickly_compiled(program: Callable[..., Any], *static: int) -> Callable[..., Any]:
    """A jitted `program` that compiles on a CPU in half the time, and runs up to a third slower.

    It is for calls from the host, as JAX takes compiler options only at the top level.
    `static` has the positions of the program's static arguments.
    """
    quick: Callable[..., Any] = _with_less_effort(cast(Hashable, program), static)
    return quick


@cache
def _with_less_effort(program: Any, static: tuple[int, ...]) -> Any:
    options = {name: value for name, value in _LESS_EFFORT.items() if _is_known(name, value)}
    if jax.default_backend() != "cpu" or not options:
        return program
    outer = wraps(program, updated=())(lambda *arguments: program(*arguments))
    return jax.jit(outer, static_argnums=static, compiler_options=options)


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go with its releases."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
