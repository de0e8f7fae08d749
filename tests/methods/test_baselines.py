"""Each baseline against an independent reference, or by the property that defines it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import zscore
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge

import jaxhash
from jaxhash.base.arrays import random_codes
from jaxhash.base.compiling import jit
from jaxhash.methods._baselines import cosdish, dhn, dsh, mfh
from tests import reference
from tests.support import blobs, small

KEY = jax.random.key(0)
FEATURES, LABELS = blobs()
UNIT, ONE_HOT = reference.unit_rows(FEATURES), np.eye(4)[LABELS]


def train(method, **options):
    return jaxhash.Trainer(KEY, FEATURES, LABELS).fit(**small(method, **options))


def ridge(inputs, targets, lam):
    return np.linalg.solve(inputs.T @ inputs + lam * np.eye(inputs.shape[1]), inputs.T @ targets)


def kernel_ridge(anchors, targets):
    values = reference.kernel_features(FEATURES, anchors).T
    return Ridge(alpha=0.01).fit(values, targets).predict(values)


@pytest.mark.parametrize("method", ["sdh", "fsdh"])
def test_sdh_and_fsdh_follow_their_papers(method):
    fit = train(method, nu=0.01, iterations=2, move_anchors=False)
    anchors = fit.model.function.kernel.anchors
    codes = np.asarray(random_codes(KEY, jnp.arange(301), 12), float)
    for _ in range(2):
        pull = 0.01 * kernel_ridge(anchors, codes)
        if method == "sdh":
            weights = ridge(codes, ONE_HOT, 1)
            codes = reference.dcc(codes.T, weights, (ONE_HOT @ weights.T + pull).T, sweeps=10).T
        else:
            codes = reference.sgn(ONE_HOT @ ridge(ONE_HOT, codes, 1) + pull)
    ours = np.asarray(jaxhash.unpack(fit.codes, 12))
    assert np.mean(ours == codes) > 0.99  # rounding may tip a near tie, and that item's other bits
    expected = kernel_ridge(anchors, ours)
    np.testing.assert_allclose(jaxhash.project(fit.model, FEATURES), expected, atol=2e-3)


@pytest.mark.parametrize("method", ["pca-rr", "pca-itq"])
def test_the_projection_is_a_rotation_of_the_top_components(method):
    projection = np.asarray(train(method, bits=4).model.function.projection)
    top = PCA(4).fit(UNIT).components_
    np.testing.assert_allclose(projection @ projection.T, top.T @ top, atol=1e-4)


def test_itq_never_raises_the_quantisation_error():
    errors = train("pca-itq").history["objective"]
    assert (np.diff(errors) <= 1e-5 * errors[0]).all()
    assert errors[-1] < 0.99 * errors[0]


def test_sh_keeps_the_slowest_waves():
    projected = PCA().fit_transform(UNIT)
    projected -= projected.min(0)
    waves = sorted(
        (k * np.pi / z.max(), axis) for axis, z in enumerate(projected.T) for k in range(1, 13)
    )
    expected = np.stack([np.cos(omega * projected[:, axis]) for omega, axis in waves[:12]], axis=1)
    ours = jaxhash.project(train("sh").model, FEATURES)
    np.testing.assert_allclose(ours * np.sign(ours[0] * expected[0]), expected, atol=2e-3)


def test_mfh_alternates_the_exact_minimisers():
    X = PCA().fit_transform(UNIT).T
    start, (lam, mu, gamma) = np.random.default_rng(0).normal(size=(4, 10)), (2.0, 5.0, 0.1)
    V = start @ X
    for _ in range(6):
        U, P = ridge(V.T, X.T, gamma / lam).T, ridge(X.T, V.T, gamma / mu).T
        V = np.linalg.solve(lam * U.T @ U + (mu + gamma) * np.eye(4), lam * U.T @ X + mu * P @ X)
    _, ours, objectives = mfh.factorise(start, X @ X.T, lam, mu, gamma, 6, widths=(10,))
    np.testing.assert_allclose(ours, P, atol=1e-3)
    fit = lam * np.sum((X - U @ V) ** 2) + mu * np.sum((V - P @ X) ** 2)
    assert objectives[-1] == pytest.approx(fit + gamma * sum(np.sum(x**2) for x in (U, V, P)), 1e-3)
    assert (np.diff(objectives) < 0).all()


def test_cosdish_finds_a_planted_balanced_bit():
    planted, noise = np.resize([1, -1], 8), np.random.default_rng(0).normal(size=(8, 8)) / 10
    quadratic, linear = (noise + noise.T - np.outer(planted, planted)) * (1 - np.eye(8)), -planted
    balanced = [np.array(b) for b in itertools.product([-1, 1], repeat=8) if sum(b) == 0]
    best = min(balanced, key=lambda b: b @ quadratic @ b + linear @ b)
    np.testing.assert_array_equal(jit(cosdish.balanced_bit)(quadratic, 1.0 * linear), best)


def test_cosdish_codes_reproduce_the_similarities():
    codes = np.asarray(jaxhash.unpack(train("cosdish").codes, 12))
    agreement, similar = codes @ codes.T / 12, ONE_HOT @ ONE_HOT.T > 0
    assert agreement[similar].mean() > 0.9
    assert agreement[~similar].mean() < -0.15


def test_the_pair_losses_are_the_published_ones():
    outputs, similar = np.random.default_rng(0).normal(size=(5, 3)), np.eye(5) + np.eye(5)[::-1] > 0
    pairs, u = list(itertools.product(range(5), repeat=2)), np.tanh(outputs)
    terms = [np.log1p(np.exp(u[i] @ u[j] / 2)) - similar[i, j] * u[i] @ u[j] / 2 for i, j in pairs]
    expected = np.mean(terms) + 0.1 * np.log(np.cosh(abs(u) - 1)).mean()
    assert jit(dhn.loss)(outputs, similar, 0.1) == pytest.approx(expected, 1e-5)
    squares = {(i, j): np.sum((outputs[i] - outputs[j]) ** 2) for i, j in pairs}
    terms = [(D if similar[pair] else max(6 - D, 0)) / 2 for pair, D in squares.items()]
    expected = np.mean(terms) + 0.01 * abs(abs(outputs) - 1).sum(1).mean()
    assert jit(dsh.loss)(outputs, similar, 0.01) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("loss", [dhn.loss, dsh.loss])
def test_a_pair_loss_is_finite_at_inner_products_of_200(loss):
    outputs = 20.0 * np.array([[1], [1], [-1]]) * np.ones(400)
    value, gradient = jit(jax.value_and_grad(loss))(outputs, np.eye(3, dtype=bool), 0.1)
    assert np.isfinite(value) and np.isfinite(gradient).all()


def test_the_classifier_has_one_code_for_each_predicted_class():
    model = train("classifier", move_anchors=False).model
    predicted = kernel_ridge(model.function.scores.kernel.anchors, ONE_HOT).argmax(1)
    codes = jaxhash.encode(model, FEATURES)
    np.testing.assert_array_equal(
        reference.hamming(codes, codes) == 0, predicted[:, None] == predicted
    )


@pytest.mark.parametrize("method", ["sdh", "fsdh"])
def test_the_paper_preset_has_the_published_kernel(method):
    fit = train(method, preset="paper")
    squares = cdist(UNIT, np.asarray(fit.model.function.kernel.anchors), "sqeuclidean")
    values, codes = np.exp(-squares / (2 * 0.4**2)), np.asarray(jaxhash.unpack(fit.codes, 12))
    expected = Ridge(alpha=0.01).fit(values, codes).predict(values)
    np.testing.assert_allclose(jaxhash.project(fit.model, FEATURES), expected, atol=2e-3)


def test_cosdish_as_published_regresses_on_z_scores_with_no_intercept():
    fit, scores = train("cosdish", preset="paper"), zscore(FEATURES.astype(float))
    expected = scores @ ridge(scores, np.asarray(jaxhash.unpack(fit.codes, 12), float), 1)
    np.testing.assert_allclose(jaxhash.project(fit.model, FEATURES), expected, atol=2e-3)
