"""`s2d-open` on several views: learn from which rows belong together, with no labels.

Canonical correlation analysis finds the directions in which the views agree, and ITQ rotates them.
Descent on a contrastive loss then teaches each row to find its partner in the other view.
"""

from functools import partial
from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxhash.base.arrays import Scalar, dot
from jaxhash.base.compiling import jit
from jaxhash.base.draws import ModelDraw
from jaxhash.base.per_view import by_view, directions
from jaxhash.methods._s2d.losses import pair_loss
from jaxhash.methods._s2d.metric import MOST_AXES, ROTATED_ROWS, at_unit_size, itq_rotation
from jaxhash.methods.define import define_method
from jaxhash.methods.descent import Draws, adam, descend, draw_on_host, floats_drawn
from jaxhash.methods.functions import linear_hash
from jaxhash.methods.memory import Memory, for_layer
from jaxhash.methods.method import Trained
from jaxhash.methods.options import LEARNING_RATE, NOISE, Option, Settings
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers.eigen import eigh
from jaxhash.solvers.subspace import centre, principal_axes

_SAMPLE = 100_000  # pairs: the default number of steps visits each five times
_SHRINKAGE = 0.1
_SHARPNESS = 10.0
_GAINS = 1.0, 4.0  # of the tanh that stands in for the sign, at the first and the last step

# The options of s2d-open, with one view or several
Shrinkage = Annotated[
    float | None,
    Option("how far the within-class scatter is drawn towards the identity", positive=True),
]
LearningRate = Annotated[float, Option(LEARNING_RATE, (1e-4, 3e-3), positive=True)]
Noise = Annotated[float, Option(NOISE, (0.1, 1.5))]
Steps = Annotated[int, Option("the number of gradient steps")]


def _memory(data: TrainingSet, bits: int, settings: Settings) -> Memory:
    copies = 4 * min(len(data), _SAMPLE) * data.features.shape[1]
    return Memory(fixed=for_layer(data).fixed + copies + 2 * floats_drawn(settings["steps"]))


@define_method(
    "S2D-open",
    {"learning_rate": None},
    name="s2d-open",
    version="1",
    linear=True,
    views=None,
    supervised=False,
    streams=True,
    memory=_memory,
)
def pairs(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    shrinkage: Shrinkage = None,
    learning_rate: LearningRate = 0.01,
    noise: Noise = 0.3,
    steps: Steps = 1000,
) -> Trained:
    sample, shrinkage = data.subset(data.sample(_SAMPLE, ModelDraw.METRIC)), shrinkage or _SHRINKAGE
    rows, means, bases = zip(
        *(_centred(x.device_features, x.normalize, shrinkage) for x in sample.views), strict=True
    )
    shape = len(sample), sample.features.shape[1]
    draws = draw_on_host(data.generator(ModelDraw.PAIRS), shape, 2 * steps)
    start = _correlated(key, rows, bases, bits)
    projections, losses = _descended(rows, start, draws, learning_rate, noise)
    functions = tuple(map(linear_hash, data.scalings, means, projections))
    return Trained(functions, history={"shrinkage": shrinkage, "kept": True, "loss": losses})


@jit
def _centred(features: Array, normalize: Any, shrinkage: Scalar) -> tuple[Array, Array, Array]:
    """The centred rows, their mean before that, and the basis that whitens them."""
    centred, mean = centre(features, normalize)
    rows = at_unit_size(centred)
    values, vectors = (x[..., :MOST_AXES] for x in principal_axes(rows))
    return rows, mean, vectors * lax.rsqrt(values + shrinkage * values.mean() + 1e-30)


@partial(jit, static_argnames="bits")
def _correlated(
    key: Array, views: tuple[Array, ...], bases: tuple[Array, ...], bits: int
) -> tuple[Array, ...]:
    """Each view's most correlated directions, weighted by their correlation and rotated by ITQ."""
    joined = jnp.hstack([at_unit_size(x) for x in map(dot, views, bases)])
    widths = [basis.shape[1] for basis in bases]
    across = dot(joined.T, joined) * (1 - block_diag(*(jnp.ones((x, x), "f4") for x in widths)))
    values, vectors = eigh(across / len(joined))
    count = min(bits, *widths)
    top = vectors[:, -count:] * jnp.abs(values[-count:])
    rotation = itq_rotation(key, dot(joined[:ROTATED_ROWS], top), bits)
    return tuple(map(dot, bases, (part.T for part in by_view(dot(top, rotation).T, widths))))


@jit
def _descended(
    views: tuple[Array, ...], start: tuple[Array, ...], draws: Draws, rate: Scalar, noise: Scalar
) -> tuple[tuple[Array, ...], Array]:
    """The projections after descent, and the losses. A step takes two of the drawn batches."""
    batches = [numbers.reshape(len(numbers) // 2, -1) for numbers in draws[:2]]
    steps, widths = len(batches[0]), [rows.shape[1] for rows in views]
    sizes = [jnp.mean(dot(x[:ROTATED_ROWS], y) ** 2) for x, y in zip(views, start, strict=True)]
    start = tuple(x * lax.rsqrt(size + 1e-30) for x, size in zip(start, sizes, strict=True))

    def loss(
        projections: tuple[Array, ...], numbers: Array, noise_rows: Array, gain: Array
    ) -> Array:
        noises = by_view(noise * draws.table[noise_rows], widths)
        codes = [
            jnp.tanh(gain * at_unit_size(dot(rows[numbers] + added, projection)))
            for rows, added, projection in zip(views, noises, projections, strict=True)
        ]
        ways = directions(codes) if len(codes) > 2 else [codes]  # the loss goes both ways
        same = numbers[:, None] == numbers[None]
        return jnp.stack([pair_loss(jnp.stack(x), same, _SHARPNESS) for x in ways]).mean()

    return descend(loss, start, adam(steps, rate, 0.0), [*batches, jnp.linspace(*_GAINS, steps)])
