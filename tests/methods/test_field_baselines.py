"""KSH, LFH, FSSH, SCDH, SCM and four losses, against their definitions in float64."""

import jax
import numpy as np
import pytest
from scipy import linalg, special

import jaxhash
from jaxhash.base.compiling import jit
from jaxhash.methods import registry, s2dhmlr
from jaxhash.methods._baselines import dpsh, dtsh, fssh, greedyhash, hashnet, ksh, lfh, scdh, scm
from tests.support import blobs, small, tags, two_views

NAMES = ("ksh", "lfh", "fssh", "scdh", "dpsh", "dtsh", "hashnet", "greedyhash")
KEY, BITS = jax.random.key(0), 12
LABELLED = tags()[1].any(1)
X, Y = (x[LABELLED].astype("f8") for x in tags())
X -= X.mean(0)
SHARED = Y @ Y.T > 0
UNIT = Y / np.linalg.norm(Y, axis=1, keepdims=True)
COSINES = 2 * UNIT @ UNIT.T - 1
U = np.random.default_rng(0).normal(size=(len(Y), BITS))


def single(*arrays):
    return [jax.device_put(x.astype("f4")) for x in arrays]


def test_they_are_compared_only_on_request():
    assert not {*NAMES, "scm"} & {*registry.usually_compared(1), *registry.usually_compared(2)}


def test_ksh_starts_each_bit_from_the_generalised_eigenvector_and_improves_it():
    projection, errors = ksh.learn_projection(*single(X, Y), BITS, 0.0, 0)
    residual = BITS * np.where(SHARED, 1.0, -1.0)
    for column, error in zip(np.asarray(projection).T, errors, strict=True):
        top = linalg.eigh(X.T @ residual @ X, X.T @ X)[1][:, -1] * len(X) ** 0.5
        np.testing.assert_allclose(X @ column, np.sign(top @ X.T @ X @ column) * X @ top, atol=0.01)
        residual -= np.outer(*2 * [np.sign(X @ column)])
        assert error == pytest.approx(np.mean(residual**2) / BITS**2, 1e-3)
    improved = ksh.learn_projection(*single(X, Y), BITS, 0.0, 50)[1]
    assert improved[0] < errors[0] and improved[-1] < errors[-1]


def test_lfh_takes_the_papers_step_which_raises_each_rows_posterior():
    beta, fixed, similar = 2.5, U[:BITS], SHARED[:, :BITS]
    moved = np.asarray(jit(lfh.update)(*single(U, Y), np.arange(BITS), beta))
    gradient = (similar - special.expit(U @ fixed.T / 2)) @ fixed - U / beta
    expected = U + gradient @ np.linalg.inv(fixed.T @ fixed / 8 + np.eye(BITS) / beta)
    np.testing.assert_allclose(moved, np.vstack([fixed, expected[BITS:]]), atol=1e-4)

    def posterior(rows):
        theta = rows @ fixed.T / 2
        return (similar * theta - np.logaddexp(0, theta)).sum(1) - (rows**2).sum(1) / (2 * beta)

    assert (posterior(moved) > posterior(U))[BITS:].all()


def test_fssh_follows_the_closed_forms_with_more_bits_than_classes():
    mu, theta, inv, eye = 30.0, 0.01, np.linalg.inv, np.eye(BITS)
    A, G, W = X.T @ COSINES @ Y, U[:4], np.zeros((10, BITS))
    for _ in range(5):
        B = np.sign(mu * Y @ G + theta * X @ W)
        G = inv(Y.T @ Y) @ (mu * Y.T @ B + A.T @ W) @ inv(mu * eye + W.T @ X.T @ X @ W)
        W = inv(X.T @ X) @ (theta * X.T @ B + A @ G) @ inv(theta * eye + G.T @ Y.T @ Y @ G)
    ours = fssh.learn_factors(*single(U[:4]), s2dhmlr.prepare(*single(X, Y)), 5, mu, theta)
    np.testing.assert_allclose(ours, [Y @ G, X @ W], atol=1e-3)


@pytest.mark.parametrize("rank", [3, BITS])
def test_scdh_finds_the_nearest_balanced_and_uncorrelated_matrix(rank):
    target = 5 + U[:, :rank] @ U[:rank]
    Z = np.asarray(jit(scdh.nearest_uncorrelated)(KEY, *single(target)), "f8")
    np.testing.assert_allclose(Z.mean(0), 0, atol=1e-5)
    np.testing.assert_allclose(Z.T @ Z / len(Z), np.eye(BITS), atol=1e-5)
    most = len(Z) ** 0.5 * np.linalg.norm(target - target.mean(0), "nuc")
    assert np.sum(Z * target) == pytest.approx(most, 1e-5)


def test_scdh_fits_the_similarities():
    product = jit(scdh.times_similarity)(*single(Y, U))
    np.testing.assert_allclose(product, COSINES @ U, atol=1e-3)
    features, labels = blobs()
    packed = jaxhash.Trainer(0, features, labels).fit(**small("scdh")).codes
    codes = 2.0 * np.unpackbits(packed, axis=1, bitorder="little")[:, :BITS] - 1
    similarity = np.where(labels[:, None] == labels, 1, -1)
    assert np.mean((similarity - codes @ codes.T / BITS) ** 2) < 0.55  # random codes give 1.08


def test_scm_takes_each_bit_from_the_generalised_eigenproblem():
    T = two_views(tags)[0]["text"][LABELLED].astype("f8")
    T -= T.mean(0)
    first, second = scm.scm(KEY, tuple(single(X, T)), *single(Y), BITS)
    C = BITS * X.T @ COSINES @ T
    for ours in zip(X.dot(first.projection).T, T.dot(second.projection).T, strict=True):
        values, vectors = linalg.eigh(C @ np.linalg.solve(T.T @ T, C.T), X.T @ X)
        w = vectors[:, -1] * np.sign(ours[0] @ X @ vectors[:, -1])
        v = np.linalg.solve(T.T @ T, C.T @ w) / values[-1] ** 0.5
        np.testing.assert_allclose(ours, [X @ w, T @ v], atol=1e-3)
        C -= np.outer(X.T @ np.sign(ours[0]), T.T @ np.sign(ours[1]))


def loss_of(method, outputs, labels, *others, **options):
    return jit(lambda *x: method(*x, **options))(*single(outputs, labels), *others)


def pair_losses(theta):
    return -np.where(SHARED, special.log_expit(theta), special.log_expit(-theta))


@pytest.mark.parametrize("size", [1, 10])  # at 10, inner products are in the hundreds
def test_dpsh_is_the_pairs_likelihood_and_the_distance_to_the_signs(size):
    u = size * U
    expected = pair_losses(u @ u.T / 2).mean() + np.mean((np.abs(u) - 1) ** 2)
    assert loss_of(dpsh.dpsh, u, Y) == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize(("progress", "stage"), [(0.0, 1), (0.35, 4), (1.0, 10)])
def test_hashnet_sharpens_by_stages_and_balances_the_pairs(progress, stage):
    codes = np.tanh(stage**0.5 * U)
    losses = pair_losses(0.1 * codes @ codes.T)
    expected = losses[SHARED].mean() + losses[~SHARED].mean()
    assert loss_of(hashnet.hashnet, U, Y, progress) == pytest.approx(expected, 1e-4)


def test_dtsh_is_the_mean_over_each_rows_triplets_or_a_fair_sample_of_them():
    def exact(rows):
        means = [
            np.logaddexp(0, 5 + np.subtract.outer(products[~similar], products[similar])).mean()
            for products, similar in zip(U[:rows] @ U[:rows].T, SHARED[:rows, :rows], strict=True)
            if not similar.all()
        ]
        return np.mean(means) + np.mean((np.abs(U[:rows]) - 1) ** 2)

    assert loss_of(dtsh.dtsh, U[:16], Y[:16]) == pytest.approx(exact(16), 1e-4)
    assert loss_of(dtsh.dtsh, U, Y) == pytest.approx(exact(len(U)), 0.05)
    assert loss_of(dtsh.dtsh, U[:16], np.ones((16, 4)), quantization=0) == 0  # no negatives


def test_greedyhash_classifies_the_signs_and_passes_their_gradient_straight_through():
    weights, targets = U[:BITS, :4], Y / Y.sum(1, keepdims=True)
    loss, gradient = jit(jax.value_and_grad(greedyhash.greedyhash))(*single(U, Y, weights))
    logs, gap = special.log_softmax(np.sign(U) @ weights, axis=1), U - np.sign(U)
    expected = -(targets * logs).sum(1).mean() + 0.1 * np.mean(np.abs(gap) ** 3)
    assert loss == pytest.approx(expected, 1e-4)
    through = (np.exp(logs) - targets) @ weights.T / len(U) + 0.3 * gap * np.abs(gap) / U.size
    np.testing.assert_allclose(gradient, through, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*NAMES, "scm"])
@pytest.mark.parametrize("rows", [np.arange(8), np.arange(301) % 24], ids=["few", "repeated"])
def test_more_bits_than_distinct_rows_with_a_singular_kernel_or_covariance(method, rows):
    features, labels = blobs(24, spread=0.2)
    features, labels = np.hstack([features, features])[rows], labels[rows]
    options = small(method, bits=48)
    if "anchors" in options:  # a wide kernel is badly conditioned
        options |= {"anchors": min(len(rows), 40), "width": 10.0, "lam": 1e-5}
    if method == "scm":
        models = jaxhash.fit_views(0, {"a": features, "b": -features}, labels, **options)
        codes = jaxhash.encode(models["a"], features), jaxhash.encode(models["b"], -features)
    else:
        codes = 2 * [jaxhash.encode(jaxhash.fit(0, features, labels, **options), features)]
    assert jaxhash.mean_average_precision(*codes, labels, labels) > 0.9
