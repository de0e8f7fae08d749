import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_sylvester
from sklearn.datasets import load_digits

from jaxhash.solvers import dcc, kernel, ridge, sylvester
from tests import reference
from tests.support import blobs

pytestmark = pytest.mark.device


def test_sylvester_matches_scipy():
    a, b, c = (np.random.default_rng(0).normal(size=shape) for shape in ((6, 9), (4, 9), (6, 4)))
    ours = sylvester.solve(sylvester.decompose(a @ a.T), sylvester.decompose(b @ b.T), c, 0.3)
    expected = solve_sylvester(a @ a.T, b @ b.T + 0.3 * np.eye(4), c)
    np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_decompose_can_be_mapped_and_differentiated():
    matrices = np.float32([[[3, 0], [0, 1]], [[1, 0], [0, 2]]])
    largest = jax.vmap(jax.value_and_grad(lambda x: sylvester.decompose(x).values[-1]))
    values, gradients = largest(matrices)
    np.testing.assert_allclose(values, [3, 2])
    np.testing.assert_allclose(gradients, [[[1, 0], [0, 0]], [[0, 0], [0, 1]]], atol=1e-6)


@pytest.mark.parametrize(("bits", "classes"), [(12, 4), (70, 2), (65, 80), (1, 3)])
def test_dcc_matches_plain_loops_and_ends_where_no_flip_helps(bits, classes):
    generator = np.random.default_rng(0)
    codes = generator.choice([-1.0, 1.0], (50, bits))
    weights, target = generator.normal(size=(bits, classes)), generator.normal(size=(50, bits))
    expected = reference.dcc(codes.T, weights, target.T, sweeps=40).T
    ours = np.asarray(dcc.solve(codes, weights, target, sweeps=40), float)
    np.testing.assert_array_equal(ours, expected)

    def cost(codes):
        return np.sum((codes @ weights) ** 2, 1) - 2 * np.sum(codes * target, 1)

    for flip in 1 - 2 * np.eye(bits):
        assert (cost(ours * flip) >= cost(ours) - 1e-6).all()


def test_kernel_features_match_the_formula():
    features, _ = blobs(1500)  # more than a block
    kernel_map, values = kernel.centre(kernel.init(features[:40], width=2.0), features)
    expected = reference.kernel_features(features, features[:40], width=2.0).T
    np.testing.assert_allclose(values, expected - expected.mean(0), atol=2e-6)
    np.testing.assert_allclose(kernel.apply(kernel_map, features), values, atol=1e-6)


@pytest.mark.parametrize("width", [4.0, 16.0])
def test_a_tiny_ridge_is_right_in_float32_where_a_plain_solve_is_not(width):
    features, labels = load_digits(return_X_y=True)
    features = features @ np.linalg.svd(features, full_matrices=False)[2][:8].T
    _, values = kernel.centre(kernel.init(features[:300], width), features)
    targets = np.eye(10, dtype="f4")[labels] - 0.1
    exact = np.asarray(values, float)
    fitted = exact @ np.linalg.solve(exact.T @ exact + 1e-6 * np.eye(300), exact.T @ targets)

    def error(projection):
        return np.linalg.norm(exact @ projection - fitted) / np.linalg.norm(fitted)

    plain = jnp.linalg.solve(values.T @ values + 1e-6 * jnp.eye(300), values.T @ targets)
    assert error(ridge.solve(ridge.factorise(values), values.T @ targets, 1e-6)) < 0.01
    assert error(plain) > 0.05
