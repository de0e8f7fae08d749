"""`define_head`: a small network on fixed features, trained on a deep method's loss.

The deep methods were published as whole networks on images, and a head keeps only the loss. Its
hidden layer is as wide as the kernel map, so that encoding costs what the kernel methods' does.
The steps, batches and input noise are those of `s2d-refine`.
"""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhash.base.arrays import dot, map_blocks
from jaxhash.base.compiling import jit
from jaxhash.base.errors import InputError, NumericalError
from jaxhash.base.label_matrix import LabelMatrix, as_dense
from jaxhash.methods import descent
from jaxhash.methods.define import check_title, define_method
from jaxhash.methods.functions import Head, LinearHash
from jaxhash.methods.memory import Memory, for_labels, for_layer
from jaxhash.methods.method import Method, Trained
from jaxhash.methods.options import (
    LEARNING_RATE,
    NOISE,
    Option,
    Ranges,
    Settings,
    Steps,
    name_of,
    options_of,
)
from jaxhash.methods.training_set import TrainingSet

Start = Callable[[Array, int, int], object]  # arrays, from a key, the classes and the bits

_SUPPLIED = ("parameters", "constants", "progress")


class _Loss(NamedTuple):
    function: Callable[..., Array]
    parameters: Start | None
    constants: Start | None
    batch_norm: bool
    sparse_labels: bool


def define_head(
    title: str | None = None,
    search: Ranges | None = None,
    *,
    version: str | None = None,
    parameters: Start | None = None,
    constants: Start | None = None,
    batch_norm: bool = False,
    sparse_labels: bool = False,
) -> Callable[[Callable[..., Array]], Method]:
    """Make a loss into a method. jaxhash supplies the network and the training.

    The loss takes a batch's `outputs` `(256, bits)` and its 0/1 float32 `labels` `(256, classes)`,
    and returns one number. Its keywords with defaults are its options, and the method also has
    those of every head: `learning_rate`, `weight_decay`, `noise`, `hidden` and `steps`. If the loss
    has an argument called `progress`, that rises from 0 to 1 over the training.

    Args:
        title: its name in tables. By default, the function's name.
        search: as in `define_method`. It may also replace the ranges of every head's options.
        version, sparse_labels: as in `define_method`.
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
        name, takes = name_of(function), inspect.signature(function).parameters
        for argument, start in (("parameters", parameters), ("constants", constants)):
            if (argument in takes) != (start is not None):
                raise InputError(
                    f"{name} must have an argument called {argument} if, and only if, "
                    f"define_head is given {argument}"
                )
        train = partial(_train, _Loss(function, parameters, constants, batch_norm, sparse_labels))
        define = define_method(
            title, version=version, name=name, memory=_memory, sparse_labels=True
        )
        head = define(train)
        options = options_of(function, "outputs, labels", search or {}, head.options, _SUPPLIED)
        return replace(head, definition=function, options=options)

    return decorate


def _train(
    loss: _Loss,
    key: Array,
    features: Array,
    labels: LabelMatrix,
    bits: int,
    *,
    learning_rate: Annotated[float, Option(LEARNING_RATE, (3e-4, 1e-2), positive=True)] = 3e-3,
    weight_decay: Annotated[float, Option("AdamW's weight decay", (0.01, 3))] = 0.1,
    noise: Annotated[float, Option(NOISE, (0.1, 1.5))] = 0.3,
    hidden: Annotated[int, Option("the units in the hidden layer")] = 1000,
    steps: Steps = None,
    **options: Any,
) -> Trained:
    # A real number changes without a new compilation. Any other option may steer the loss's code.
    numbers = {name: value for name, value in options.items() if isinstance(value, float)}
    others = tuple((name, value) for name, value in options.items() if name not in numbers)
    sizes = bits, hidden, steps or descent.default_steps(len(features))
    rates = learning_rate, weight_decay, noise
    program = _program_of(loss, dict(others), bits, key, labels, numbers)
    head, losses = _descend(loss, program, others, sizes, key, features, labels, rates, numbers)
    _check_gradient(name_of(loss.function), head, np.asarray(losses))
    return Trained(head, history={"loss": losses})


def _program_of(
    loss: _Loss, others: Settings, bits: int, key: Array, labels: LabelMatrix, numbers: Settings
) -> str:
    """A digest of what the loss computes now, from tracing it anew.

    JAX knows a function by its identity. So after an edit in a notebook to a constant or a helper
    of the loss, it would go on with the program that it compiled before.
    """

    def probe(
        key: Array, outputs: Array, labels: LabelMatrix, progress: Array, numbers: Any
    ) -> Any:
        def value(outputs: Array, parameters: Any) -> Array:
            supplied = parameters, constants, progress
            return _call(loss, outputs, labels, supplied, numbers | others)

        constants, parameters = _starts(loss, key, labels.shape[1], bits)
        return jax.value_and_grad(value, (0, 1))(outputs, parameters), constants, parameters

    def batch(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((descent.BATCH, array.shape[1]), array.dtype)

    outputs, labels = batch(np.empty((0, bits), np.float32)), jax.tree.map(batch, labels)
    text = jax.jit(probe).lower(key, outputs, labels, np.float32(0), numbers).as_text()
    return hashlib.sha256(text.encode()).hexdigest()


def _starts(loss: _Loss, key: Array, classes: int, bits: int) -> list[Any]:
    """The loss's constants, and its first parameters."""
    starts = (3, loss.constants), (4, loss.parameters)
    return [start and start(jax.random.fold_in(key, x), classes, bits) for x, start in starts]


def _check_gradient(name: str, head: Head, losses: np.ndarray) -> None:
    """A gradient that is NaN spoils the next loss. One that is zero leaves the biases at zero."""
    biases = np.asarray(head.hidden.intercept)
    if not np.isfinite(losses[0]):
        raise NumericalError(f"the loss {name} is {losses[0]} on the first batch")
    if not np.isfinite(biases).all():
        step = np.isfinite(np.append(losses, np.nan)).argmin()
        raise NumericalError(
            f"the gradient of the loss {name} is NaN or infinite at step {step:,}: the usual "
            "causes are a norm, a root or a logarithm of zero, and too high a learning_rate"
        )
    if not biases.any():
        raise NumericalError(
            f"the gradient of the loss {name} is zero, so nothing is learned: a sign, a rounding "
            "or a comparison has none, so use a smooth stand-in such as tanh"
        )


@partial(jit, static_argnames=("loss", "program", "others", "sizes"))
def _descend(
    loss: _Loss,
    program: str,
    others: tuple[tuple[str, Any], ...],
    sizes: tuple[int, int, int],
    key: Array,
    features: Array,
    labels: LabelMatrix,
    rates: tuple[Array, Array, Array],
    numbers: dict[str, Array],
) -> tuple[Head, Array]:
    """The trained head, and the loss at each step. Another `program` compiles anew."""
    (bits, hidden, steps), (learning_rate, weight_decay, noise) = sizes, rates
    mean = features.mean(0)
    scale = lax.rsqrt(jnp.maximum(jnp.mean((features - mean) ** 2), 1e-30))
    first, second, batches = jax.random.split(key, 3)
    normal = jax.nn.initializers.lecun_normal()
    weights = normal(first, (len(mean), hidden)), normal(second, (hidden, bits))
    layers = weights[0], jnp.zeros(hidden), weights[1], jnp.zeros(bits)
    constants, parameters = _starts(loss, key, labels.shape[1], bits)
    draws = descent.draw(batches, features.shape, steps)
    noise *= descent.regularisation(hidden, len(features))
    batch = descent.with_noise(scale * (features - mean), noise, draws.table)

    def batch_loss(unknowns: Any, rows: Array, noise_rows: Array, progress: Array) -> Array:
        layers, parameters = unknowns
        noisy = batch(rows, noise_rows)
        outputs = dot(jax.nn.relu(dot(noisy, layers[0]) + layers[1]), layers[2]) + layers[3]
        outputs = jax.nn.standardize(outputs, 0) if loss.batch_norm else outputs
        supplied = parameters, constants, progress
        return _call(loss, outputs, labels[rows], supplied, numbers | dict(others))

    optimiser = descent.adam(steps, learning_rate, weight_decay)
    inputs = draws.rows, draws.noise, jnp.linspace(0, 1, steps)
    (layers, _), losses = descent.descend(batch_loss, (layers, parameters), optimiser, inputs)
    head = Head(LinearHash.of(scale * layers[0], mean, layers[1]), *layers[2:])
    return _standardised(head, features) if loss.batch_norm else head, losses


def _call(
    loss: _Loss, outputs: Array, labels: LabelMatrix, supplied: tuple[Any, ...], options: Settings
) -> Array:
    takes, name = inspect.signature(loss.function).parameters, name_of(loss.function)
    wanted = {x: value for x, value in zip(_SUPPLIED, supplied, strict=True) if x in takes}
    labels = labels if loss.sparse_labels else as_dense(labels)
    try:
        value = loss.function(outputs, labels, **options, **wanted)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{name} runs under jax.jit, so it must use jax.numpy, and cannot branch on "
            f"an array or a real-valued option: {str(error).splitlines()[0]}"
        ) from error
    if not isinstance(value, Array) or value.shape != ():
        found = f"the shape {value.shape}" if hasattr(value, "shape") else repr(value)
        raise InputError(f"{name} must return one number, such as a mean, not {found}")
    return value


def _standardised(head: Head, features: Array) -> Head:
    """Batch normalisation as it is used after training, with the statistics of all the rows."""
    outputs = map_blocks(lambda rows: head(rows), features, len(head.projection))
    scale = lax.rsqrt(outputs.var(0) + 1e-5)
    return Head(head.hidden, scale * head.projection, scale * (head.intercept - outputs.mean(0)))


def _memory(data: TrainingSet, bits: int, settings: Settings) -> Memory:
    draws = Memory(fixed=descent.floats_drawn(settings["steps"]))
    return for_layer(data, settings["hidden"]) + for_labels(data) + draws
