"""The factorised kernel matrix, and the one cache through which a training set's fits share it."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhash.base.arrays import are_equal, even_blocks, padded_size
from jaxhash.base.blocks import streaming
from jaxhash.base.checks import for_device
from jaxhash.base.compiling import jit, short_work
from jaxhash.base.devices import default_device, entries_at_once, is_cpu
from jaxhash.base.draws import ModelDraw
from jaxhash.base.memory import free_on_device
from jaxhash.base.per_view import from_views
from jaxhash.base.progress import finished, tracked
from jaxhash.base.sharding import Layout
from jaxhash.methods import _anchors, s2dhmlr
from jaxhash.methods.options import Option, Settings, options_of
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers import kernel
from jaxhash.solvers.kernel import KernelMap

_MOST_AT_ONCE, _BLOCK_ROWS = 100_000, 4096  # the second is for a CPU
_CACHED_SHARE = 1 / 8  # of the free memory, which earlier matrices keep while a new one is made


class KernelOptions(NamedTuple):
    """All that decides a training set's kernel matrix, beside the scaling of its rows."""

    anchors: Annotated[int, Option("the points that the kernel compares each row with")] = 1000
    width: Annotated[
        float,
        Option("the kernel's width, in mean squared distances; moving narrows it", positive=True),
    ] = 1.0
    move_anchors: Annotated[
        bool, Option("whether anchors move to class-wise means, in a narrower kernel")
    ] = True
    sigma: Annotated[
        float | None, Option("σ, for a squared width of `width · 2 σ²` on any data", positive=True)
    ] = None

    @classmethod
    def among(cls, settings: Settings) -> "KernelOptions":
        """Anchors move by their labels, so only supervised methods have that option."""
        given = {name: settings[name] for name in cls._fields if name in settings}
        return cls(**{"move_anchors": False} | given)


KERNEL_OPTIONS = options_of(KernelOptions, "", {}, {})


class _Kernel(NamedTuple):
    map: KernelMap
    problem: s2dhmlr.Problem
    others: dict[Hashable, Array]  # the kernel features of other rows, by those rows' name


def _cache(data: TrainingSet) -> dict[Hashable, _Kernel]:
    """The most recently used comes last."""
    return data.once("kernels", dict)


def holds_kernel(data: TrainingSet, options: KernelOptions) -> bool:
    return any((options, data.normalize, False, padded) in _cache(data) for padded in (True, False))


def kernel_problem(
    data: TrainingSet, options: KernelOptions, padded: bool = True
) -> tuple[Any, s2dhmlr.Problem]:
    """Each view's kernel map, and the problem with 0/1 labels.

    The rows are `padded` to a usual size, which saves compiling but needs `Problem.present`.
    """
    maps, problems, _ = zip(*(_kernel(view, options, padded) for view in data.views), strict=True)
    features, _, factorisations, *_ = map(from_views, zip(*problems, strict=True))
    problem = problems[0]._replace(features=features, feature_factorisation=factorisations)
    return from_views(maps), problem


def kept_features(
    data: TrainingSet, kernel_map: KernelMap, name: Hashable, rows: Callable[[], Any]
) -> Array | None:
    """The kernel features of some `rows`, if this map is in the cache and they fit beside it.

    They are kept with the map, under their `name`. The name None stands for the training rows.
    """
    if data.mesh is not None and data.mesh.is_multi_process:  # other hosts hold a part of them
        return None
    entry = next((x for x in reversed(_cache(data).values()) if are_equal(x.map, kernel_map)), None)
    if entry is None or not isinstance(entry.problem.features, Array):
        return None
    if name is not None and name not in entry.others:
        given = for_device(rows())
        if 8 * len(given) * sum(kernel_map.anchors.shape) > free_on_device(default_device()):
            return None
        entry.others[name] = kernel.apply(kernel_map, given)
    return entry.problem.features if name is None else entry.others[name]


def _kernel(data: TrainingSet, options: KernelOptions, padded: bool) -> _Kernel:
    cache, key = _cache(data), (options, data.normalize, data.streamed, padded)
    if key not in cache:
        room = 0 if data.streamed else _CACHED_SHARE * free_on_device(default_device())
        while sum(getattr(x, "nbytes", 1) for x in jax.tree.leaves([*cache.values()])) > room:
            del cache[next(iter(cache))]
        cache[key] = _Kernel(*_made(data, options, padded), {})
    cache[key] = cache.pop(key)
    return cache[key]


def _made(
    data: TrainingSet, options: KernelOptions, padded: bool
) -> tuple[KernelMap, s2dhmlr.Problem]:
    rows: Any = data.fetch(data.sample(options.anchors, ModelDraw.ANCHORS))
    with short_work():  # it looks at a sample
        kernel_map = data.broadcast(_kernel_map(data, rows, options))
    if options.sigma is not None:
        gamma = jnp.float32(1 / (2 * options.width * options.sigma**2))
        kernel_map = kernel.centre(kernel_map._replace(gamma=gamma), rows)[0]
    if data.mesh is not None:
        kernel_map = jax.device_get(kernel_map)  # so that JAX treats all hosts' copies as equal
    if data.streamed:
        with streaming():
            features, labels, numbers = data.matrices()
            values = kernel.apply_on_mesh(kernel_map, features, None)
            return _anchors.prepare(kernel_map, rows, values, labels, numbers)
    layout = data.padded if padded else data.layout
    given = _kernel_features(kernel_map, data, layout), data.place_labels(layout), layout.numbers()
    return finished(_anchors.prepare(kernel_map, rows, *given, layout.mesh), "factorising")


def _kernel_map(data: TrainingSet, first: np.ndarray, options: KernelOptions) -> KernelMap:
    """The anchors start at the `first` rows of the sample that moves them."""
    if not options.move_anchors or min(len(data), _anchors.MOST_TO_MOVE) <= options.anchors:
        return kernel.init(first, options.width, data.normalize)
    sample = data.subset(data.sample(_anchors.MOST_TO_MOVE, ModelDraw.ANCHORS))
    # Sets of rows that are padded alike share this program too.
    size = max(padded_size(len(sample)), min(data.padded.per_device, _anchors.MOST_TO_MOVE))
    layout = Layout(len(sample), None, size)
    given = layout.place(sample.features), sample.place_labels(layout)
    return _anchors.moved(*given, options.anchors, options.width, data.normalize)


def _kernel_features(kernel_map: KernelMap, data: TrainingSet, layout: Layout) -> Array:
    """V before centring. Many rows reach the device a block at a time, to avoid a whole copy."""
    size = _BLOCK_ROWS if is_cpu() else max(entries_at_once() // data.features.shape[1], 1)
    is_placed = layout.mesh is not None or isinstance(data.features, Array)
    if is_placed or len(data) <= max(size, _MOST_AT_ONCE):
        rows = layout.place(for_device(data.features))
        return kernel.apply_on_mesh(kernel_map, rows, layout.mesh)
    values = jnp.zeros((layout.per_device, len(kernel_map.anchors)), jnp.float32)
    count, size = even_blocks(len(data), size)
    for number in tracked(range(count), "kernel features", "blocks"):
        first = min(number * size, len(data) - size)
        block = jax.device_put(for_device(data.features[first : first + size]))
        values = _write_block(values.block_until_ready(), kernel_map, block, first)
    return values


@partial(jit, donate_argnames="values")
def _write_block(values: Array, kernel_map: KernelMap, features: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(values, kernel.apply(kernel_map, features), first, 0)
