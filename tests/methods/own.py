"""Methods as a user would write them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxhash
from jaxhash.methods import s2dhmlr


def regress(key, features, labels, bits, ridge):
    """The mean, and the ridge regression of random class codewords on the features."""
    codes = labels @ jax.random.rademacher(key, (labels.shape[1], bits), float)
    centred = features - features.mean(0)
    gram = centred.T @ centred + ridge * jnp.eye(features.shape[1])
    return features.mean(0), jnp.linalg.solve(gram, centred.T @ codes)


@jaxhash.define_method(title="Linear", search={"ridge": (1e-4, 10.0)})
def linear(key, features, labels, bits, *, ridge=0.1, balance=True):
    mean, projection = regress(key, features, labels, bits, ridge)
    return jaxhash.LinearHash.of(projection, mean if balance else 0.0)


class Squashed(NamedTuple):
    mean: jax.Array
    layers: dict
    unused: None = None

    def __call__(self, rows):
        return jnp.tanh((rows - self.mean) @ self.layers["all"][0])


@jaxhash.define_method(title="Own type", search={"ridge": (1e-4, 10.0)})
def own_type(key, features, labels, bits, *, ridge=0.1):
    mean, projection = regress(key, features, labels, bits, ridge)
    return Squashed(mean, {"all": [projection]})


@jaxhash.define_method(search={"lam": (1e-5, 10.0)}, kernel=True)
def on_kernel(key, kernel_map, problem, bits, *, lam=0.01):
    state, info = s2dhmlr.run(key, problem, s2dhmlr.Hyperparameters(lam=lam), bits)
    function = jaxhash.KernelHash(kernel_map, state.projection, state.intercept)
    return jaxhash.Trained(jax.jit(lambda x: x)(function), state.codes, info._asdict())


@jaxhash.define_head(
    search={"scale": (1.0, 10.0)},
    parameters=lambda key, classes, bits: jnp.zeros((bits, classes)),
)
def classifying(outputs, labels, parameters, progress, *, scale=2.0, squash=True):
    codes = jnp.tanh((1 + progress) * outputs) if squash else outputs
    return -jnp.mean(labels * jax.nn.log_softmax(scale * codes @ parameters))
