"""Iterative quantisation (Gong and Lazebnik, 2011): rotate PCA towards the cube's corners."""

from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.methods._baselines import pca_rr
from jaxhash.methods.define import define_method
from jaxhash.methods.functions import LinearHash
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Iterations
from jaxhash.solvers.subspace import centre, rotate


@define_method("PCA-ITQ", version="1", name="pca-itq", linear=True, supervised=False)
def pca_itq(
    key: Array, features: Array, labels: None, bits: int, *, iterations: Iterations = 50
) -> Trained:
    centred, mean = centre(features)
    directions, rotation = pca_rr.start(key, centred, bits)
    rotation, errors = rotate(dot(centred, directions), rotation, iterations)
    return Trained(LinearHash.of(dot(directions, rotation), mean), history={"objective": errors})
