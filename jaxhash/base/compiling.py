"""`jit`, the one way in which our programs are compiled, and the bound on how many are kept."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import jax

from jaxhash.base.cache import trim_cache
from jaxhash.base.checks import is_traced
from jaxhash.base.devices import default_device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

SHORT_FIT = 20_000  # rows, up to which compiling a fit takes longer than running it
_LESS_OPTIMISATION = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
# A GPU's compiler would time several kernels for each product and take the quickest. They round
# differently, so the same seed could give another model in the next process.
_NO_AUTOTUNING = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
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


def usual_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` with JAX's default rules of promotion, and with products in full float32.

    These hold only while it runs. So they reach a user's method or loss, and no other code.
    """

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*arguments, **keywords)

    return wrapped


def jit(function: Callable[..., Any], **options: Any) -> jax.stages.Wrapped:
    """`jax.jit`, under the `usual_settings`, and with the compiler options that suit the work."""

    @wraps(function)
    def traced(*arguments: Any, **keywords: Any) -> Any:
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            _PROGRAMS.have_grown = True
        return usual_settings(function)(*arguments, **keywords)

    full = jax.jit(traced, **options)

    @cache
    def outermost(platform: str, is_short: bool) -> Any:
        chosen = _compiler_options(platform, is_short)
        return jax.jit(traced, compiler_options=chosen, **options) if chosen else full

    @wraps(function)
    @usual_settings  # here too, or a caller with other settings would compile it again
    def call(*arguments: Any, **keywords: Any) -> Any:
        if is_traced():  # only the outermost program may have compiler options
            return full(*arguments, **keywords)
        if _PROGRAMS.have_grown:
            _PROGRAMS.make_room()
        return outermost(default_device().platform, _SHORT_WORK.get())(*arguments, **keywords)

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


def _compiler_options(platform: str, is_short: bool) -> dict[str, Any]:
    by_platform: dict[str, Any] = {"gpu": _NO_AUTOTUNING, "cpu": is_short and _LESS_OPTIMISATION}
    return {
        x: value for x, value in (by_platform.get(platform) or {}).items() if _is_known(x, value)
    }


@cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this release of XLA has the compiler option."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Stopwatch:
    """A block whose `seconds` leave out JAX's tracing and compiling."""

    def __enter__(self) -> "Stopwatch":
        self._start, self._spans = time.time(), list[tuple[float, float]]()
        jax.monitoring.register_event_time_span_listener(self._note)
        return self

    def _note(self, event: str, start_time: float, end_time: float, **_: object) -> None:
        """A span ends after those within it, which it then replaces."""
        if event.startswith("/jax/core/compile/"):
            self._spans = [x for x in self._spans if x[0] < start_time] + [(start_time, end_time)]

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_event_time_span_listener(self._note)
        compiling = sum(end - start for start, end in self._spans)
        self.seconds = max(time.time() - self._start - compiling, 0.0)
