import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.base.archive import fingerprint
from jaxhash.models.compatible import code_space
from tests.support import blobs, small


@pytest.mark.parametrize(
    ("method", "options"),
    [("s2dhmlr", {}), ("pca-rr", {"normalize": False}), ("pca-rr", {"standardize": True})],
)
@pytest.mark.slow
def test_a_model_can_be_differentiated_and_updated(method, options):
    features, labels = blobs()
    model = jaxhash.fit(0, features, labels, **small(method, **options))
    rows = np.vstack([features[:7], np.zeros_like(features[:1])])

    def loss(model):
        return (jaxhash.project(model, rows) ** 2).mean()

    def moved(by):
        return jax.tree.map(lambda leaf, slope: leaf + by * slope, model, gradient)

    gradient = jax.jit(jax.grad(loss))(model)
    slope = sum(float((leaf**2).sum()) for leaf in jax.tree.leaves(gradient))
    step = 1e-3 / slope**0.5
    assert (loss(moved(step)) - loss(moved(-step))) / (2 * step) == pytest.approx(slope, rel=0.02)
    assert code_space(moved(0)) == fingerprint(*jax.tree.leaves(model.function))
