"""Iterative quantisation (Gong and Lazebnik, 2011): rotate PCA towards the cube's corners."""

from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.methods._baselines import pca_rr
from jaxhash.methods.contract import ROW_OPTIONS, Method, Trained, count, for_linear
from jaxhash.methods.functions import LinearHash, linear_hash
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers.subspace import centre, rotate


def train(key: Array, data: TrainingSet, bits: int, *, iterations: int, normalize: bool) -> Trained:
    centred, mean = centre(data.device_features, normalize)
    directions, rotation = pca_rr.start(key, centred, bits)
    rotation, errors = rotate(dot(centred, directions), rotation, iterations)
    function = linear_hash(normalize, mean, dot(directions, rotation))
    return Trained(function, history={"objective": errors})


METHOD = Method(
    "PCA-ITQ",
    train,
    LinearHash,
    for_linear,
    {"iterations": count(50), **ROW_OPTIONS},
    supervised=False,
)
