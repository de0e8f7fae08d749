"""`jit`, the one way in which our programs are compiled, and the bound on how many are kept."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import jax

from jaxhash.base.cache import trim_cache
from jaxhash.base.checks import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

SHORT_FIT = 20_000  # rows, up to which compiling a fit takes longer than running it
_LESS_OPTIMISATION = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_SHORT_WORK = ContextVar("short_work", default=False)
_JIT_METHODS = ("lower", "trace", "eval_shape", "clear_cache")
_MOST_MAPPINGS = 65_530  # Linux's default limit. We keep to it elsewhere too, to bound memory.
_MAPPINGS_OF_A_PROGRAM = 30  # a rough figure, for systems that do not list them


class _Programs:
    """The process's compiled programs, whoever made them.

    Each holds memory mappings for as long as JAX keeps it, and LLVM ends a process that runs out.
    """

    have_grown = False  # since they were last counted
    _lasting = 0  # mappings that releasing the programs did not free

    def make_room(self) -> None:
        """Release all programs once they fill half of the room. Those in use compile again."""
        self.have_grown = False
        used, limit = _mappings()
        self._lasting = min(self._lasting, used)
        if used - self._lasting > min(limit - self._lasting, _MOST_MAPPINGS) / 2:
            jax.clear_caches()
            self._lasting = _mappings()[0]
            trim_cache()


_PROGRAMS = _Programs()


def _mappings() -> tuple[int, int]:
    """How many memory mappings the process has, and how many it may have."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used, int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        programs = jax.local_devices()[0].client.live_executables()
        return _MAPPINGS_OF_A_PROGRAM * len(programs), _MOST_MAPPINGS


def usual_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` under JAX's default rules of promotion, which hold only while it runs."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return wrapped


def jit(function: Callable[..., Any], **options: Any) -> jax.stages.Wrapped:
    """`jax.jit`, under JAX's default promotion, and with less optimisation in `short_work`."""

    @wraps(function)
    def traced(*arguments: Any, **keywords: Any) -> Any:
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            _PROGRAMS.have_grown = True
        return usual_promotion(function)(*arguments, **keywords)

    full = jax.jit(traced, **options)

    @cache
    def light() -> Any:
        settings = _light_options()
        return jax.jit(traced, compiler_options=settings, **options) if settings else full

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _PROGRAMS.have_grown and not is_traced(arguments, keywords):
            _PROGRAMS.make_room()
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
    _PROGRAMS.make_room()  # every fit passes here, also one that compiles nothing through `jit`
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
