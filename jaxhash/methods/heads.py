"""`define_head`: a small network on fixed features, trained on a deep method's loss.

The deep methods were published as whole networks on images, and a head keeps only the loss. Its
hidden layer is as wide as the kernel map, so that encoding costs what the kernel methods' does.
The steps, batches and input noise are those of `s2d-refine`.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import dot, map_blocks
from jaxhash.base.compiling import jit
from jaxhash.base.errors import InputError
from jaxhash.base.label_matrix import LabelMatrix, as_dense
from jaxhash.methods import contract, descent, provenance
from jaxhash.methods.contract import Count, MemoryEstimate, Method, NonNegative, Positive, Trained
from jaxhash.methods.define import Ranges, check_title, define_method, name_of, options_of, traits
from jaxhash.methods.functions import Head, LinearHash
from jaxhash.methods.training_set import TrainingSet

Start = Callable[[Array, int, int], object]  # arrays, from a key, the classes and the bits

_SEARCH = {"learning_rate": (3e-4, 1e-2), "weight_decay": (0.01, 3), "noise": (0.1, 1.5)}
_SUPPLIED = ("parameters", "constants", "progress")


class _Loss(NamedTuple):
    function: Callable[..., Array]
    parameters: Start | None
    constants: Start | None
    batch_norm: bool


def define_head(
    title: str | None = None,
    search: Ranges | None = None,
    *,
    parameters: Start | None = None,
    constants: Start | None = None,
    batch_norm: bool = False,
) -> Callable[[Callable[..., Array]], Method]:
    """Make a loss into a method. jaxhash supplies the network and the training.

    The loss takes a batch's `outputs` `(256, bits)` and its 0/1 float32 `labels` `(256, classes)`,
    and returns one number. Its keywords with defaults are its options, and the method also has
    those of every head: `learning_rate`, `weight_decay`, `noise`, `hidden` and `steps`. If the loss
    has an argument called `progress`, that rises from 0 to 1 over the training.

    Args:
        title: its name in tables. By default, the function's name.
        search: as in `define_method`. It may also replace the ranges of every head's options.
        parameters: a function of `(key, classes, bits)` that gives arrays. The loss gets them as
            its argument `parameters`, and they are trained along with the network.
        constants: the same for arrays that are not trained, as the argument `constants`.
        batch_norm: whether each output is standardised over the batch.

    Returns:
        The decorator, which gives a `Method`.

    >>> import jaxhash
    >>> @define_head(title="Inner products", search={"scale": (0.5, 2.0)})
    ... def my_loss(outputs, labels, *, scale=1.0):
    ...     agreement = jnp.tanh(outputs) @ jnp.tanh(outputs).T / outputs.shape[1]
    ...     return jnp.mean((scale * agreement - labels @ labels.T) ** 2)
    >>> jaxhash.fit(0, jaxhash.load_dataset("digits"), bits=12, method=my_loss, hidden=32)
    Model(method='my_loss', bits=12, dimensions=64)
    """
    check_title(title, "define_head")

    def decorate(function: Callable[..., Array]) -> Method:
        name, loss = name_of(function), _Loss(function, parameters, constants, batch_norm)
        takes, ranges = inspect.signature(function).parameters, dict(search or {})
        for argument, start in (("parameters", parameters), ("constants", constants)):
            if (argument in takes) != (start is not None):
                raise InputError(
                    f"{name} must have an argument called {argument} if, and only if, "
                    f"define_head is given {argument}"
                )
        shared = {option: ranges.pop(option) for option in _HEAD_OPTIONS if option in ranges}
        train = traits(at_scale=True, estimate_memory=_estimate_memory)(partial(_train, loss))
        method = define_method(title or name, _SEARCH | shared)(train)
        own = options_of(function, "outputs, labels", ranges, method.options, _SUPPLIED)
        provenance.notice_logs(function)
        first = {option: method.options[option] for option in _HEAD_OPTIONS[:2]}
        return replace(
            method, name=name, definition=function, options=first | own | dict(method.options)
        )

    return decorate


_HEAD_OPTIONS = ("learning_rate", "weight_decay", "noise", "hidden", "steps")


def _train(
    loss: _Loss,
    key: Array,
    features: Array,
    labels: LabelMatrix,
    bits: int,
    *,
    learning_rate: Positive = 3e-3,
    weight_decay: NonNegative = 0.1,
    noise: NonNegative = 0.3,
    hidden: Count = 1000,
    steps: Count | None = None,
    **options: Any,
) -> Trained:
    # A real number changes without a new compilation. Any other option may steer the loss's code.
    numbers = {name: value for name, value in options.items() if isinstance(value, float)}
    others = tuple((name, value) for name, value in options.items() if name not in numbers)
    sizes = bits, hidden, steps or descent.default_steps(len(features))
    rates = learning_rate, weight_decay, noise
    head, losses = _descend(loss, others, sizes, key, features, labels, rates, numbers)
    return Trained(head, history={"loss": losses})


@partial(jit, static_argnames=("loss", "others", "sizes"))
def _descend(
    loss: _Loss,
    others: tuple[tuple[str, Any], ...],
    sizes: tuple[int, int, int],
    key: Array,
    features: Array,
    labels: LabelMatrix,
    rates: tuple[Array, Array, Array],
    numbers: dict[str, Array],
) -> tuple[Head, Array]:
    """The trained head, and the loss at each step."""
    (bits, hidden, steps), (learning_rate, weight_decay, noise) = sizes, rates
    mean = features.mean(0)
    scale = lax.rsqrt(jnp.maximum(jnp.mean((features - mean) ** 2), 1e-30))
    first, second, batches = jax.random.split(key, 3)
    normal = jax.nn.initializers.lecun_normal()
    weights = normal(first, (len(mean), hidden)), normal(second, (hidden, bits))
    layers = weights[0], jnp.zeros(hidden), weights[1], jnp.zeros(bits)
    constants, parameters = (
        start and start(jax.random.fold_in(key, number), labels.shape[1], bits)
        for number, start in ((3, loss.constants), (4, loss.parameters))
    )
    draws = descent.draw(batches, features.shape, steps)
    noise *= descent.regularisation(hidden, len(features))
    batch = descent.with_noise(scale * (features - mean), noise, draws.table)

    def batch_loss(unknowns: Any, rows: Array, noise_rows: Array, progress: Array) -> Array:
        layers, parameters = unknowns
        noisy = batch(rows, noise_rows)
        outputs = dot(jax.nn.relu(dot(noisy, layers[0]) + layers[1]), layers[2]) + layers[3]
        outputs = jax.nn.standardize(outputs, 0) if loss.batch_norm else outputs
        supplied = dict(zip(_SUPPLIED, (parameters, constants, progress), strict=True))
        return _call(loss.function, outputs, labels[rows], supplied, numbers | dict(others))

    optimiser = descent.adam(steps, learning_rate, weight_decay)
    inputs = draws.rows, draws.noise, jnp.linspace(0, 1, steps)
    (layers, _), losses = descent.descend(batch_loss, (layers, parameters), optimiser, inputs)
    head = Head(LinearHash.of(scale * layers[0], mean, layers[1]), *layers[2:])
    return _standardised(head, features) if loss.batch_norm else head, losses


def _call(
    loss: Any, outputs: Array, labels: LabelMatrix, supplied: dict[str, Any], options: Any
) -> Array:
    takes = inspect.signature(loss).parameters
    labels = labels if getattr(loss, "_traits", {}).get("at_scale") else as_dense(labels)
    try:
        value = loss(outputs, labels, **options, **{x: supplied[x] for x in supplied if x in takes})
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{name_of(loss)} runs under jax.jit, so it must use jax.numpy, and cannot branch on "
            f"an array or a real-valued option: {str(error).splitlines()[0]}"
        ) from error
    if not isinstance(value, Array) or value.shape != ():
        found = f"the shape {value.shape}" if hasattr(value, "shape") else repr(value)
        raise InputError(f"{name_of(loss)} must return one number, such as a mean, not {found}")
    return value


def _standardised(head: Head, features: Array) -> Head:
    """Batch normalisation as it is used after training, with the statistics of all the rows."""
    outputs = map_blocks(lambda rows: head(rows), features, len(head.projection))
    scale = lax.rsqrt(outputs.var(0) + 1e-5)
    return Head(head.hidden, scale * head.projection, scale * (head.intercept - outputs.mean(0)))


def _estimate_memory(data: TrainingSet, bits: int, settings: contract.Settings) -> MemoryEstimate:
    layer = contract.for_linear(data, bits, settings, units=settings["hidden"])
    draws = descent.floats_drawn(settings["steps"])
    return layer.plus(*contract.for_labels(data)).plus(fixed=draws)
