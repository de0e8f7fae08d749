"""Derivatives in float32, against central differences of plain float64 NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhash.base.compiling import usual_settings
from jaxhash.base.label_matrix import LabelSets
from jaxhash.methods import s2dhmlr
from jaxhash.solvers import kernel, ridge, sylvester

CLASSES = np.arange(24) % 4  # balanced, so that the eigenvalues of Yᵀ Y are equal


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def check(ours, plain, *arguments):
    """Both modes of differentiation give the whole gradient of each argument."""
    probe = normal(*np.shape(plain(*arguments)), seed=9)

    @usual_settings
    def loss(*arguments):
        return jnp.sum(ours(*arguments) * probe.astype("f4"))

    def difference(place, step):
        def moved(by):
            return plain(*(x + by if i == place else x for i, x in enumerate(arguments)))

        return np.sum((moved(1e-6 * step) - moved(-1e-6 * step)) * probe) / 2e-6

    places = tuple(range(len(arguments)))
    both = jax.jit(lambda *x: (jax.grad(loss, places)(*x), jax.jacfwd(loss, places)(*x)))
    for place, found in enumerate(zip(*both(*map(np.float32, arguments)), strict=True)):
        steps = np.eye(np.size(arguments[place])).reshape(-1, *np.shape(arguments[place]))
        right = np.array([difference(place, step) for step in steps])
        for gradient in found:
            assert np.linalg.norm(np.ravel(gradient) - right) < 5e-3 * np.linalg.norm(right), place


def plain_sylvester(a, b, c, lam):
    system = np.kron(a + a.T, np.eye(len(b))) / 2 + np.kron(np.eye(len(a)), b + b.T) / 2
    return np.linalg.solve(system + lam * np.eye(c.size), c.ravel()).reshape(c.shape)


def plain_ridge(features, targets, lam):
    gram = features.T @ features + lam * np.eye(features.shape[1])
    return np.linalg.solve(gram, features.T @ targets)


def our_ridge(features, targets, lam):
    return ridge.solve(ridge.factorise(features), features.T @ targets, lam)


def our_sylvester(a, b, c, lam):
    return sylvester.solve(sylvester.decompose(a), sylvester.decompose(b), c, lam)


@pytest.mark.parametrize("values", [(1, 2, 3, 4), (2, 2, 2, 2.002), (0, 0, 1, 1), (0, 0, 0, 0)])
def test_sylvester(values):
    turn = np.linalg.qr(normal(4, 4))[0]
    check(our_sylvester, plain_sylvester, turn * values @ turn.T, np.eye(3), normal(4, 3), 0.5)


@pytest.mark.parametrize(
    "features",
    [normal(12, 6), np.eye(12, 6), normal(12, 2) @ normal(2, 6)],
    ids=["general", "equal values and rows of zeros", "low rank"],
)
def test_ridge(features):
    check(our_ridge, plain_ridge, features, normal(12, 2, seed=1), 1.0)


@pytest.mark.parametrize("form", ["dense", "dense, α = 0", "one label", "several", "signed"])
@pytest.mark.slow
def test_the_updates_and_the_objective(form):
    columns = np.stack([CLASSES, np.where(np.arange(24) % 3, -1, 4)], 1)
    columns = columns if form in ("several", "signed") else columns[:, :1]
    labels = (columns[:, :, None] == np.arange(5)).sum(1) * 1.0  # the last class may be empty
    labels = 2 * labels - 1 if form == "signed" else labels
    sets = None if "dense" in form else LabelSets(jnp.asarray(columns), 5, form == "signed")

    def ours(features, codes, alpha, lam, labels=sets):
        problem, hyper = s2dhmlr.prepare(features, labels), s2dhmlr.Hyperparameters(alpha, 0.5, lam)
        w = s2dhmlr.update_weights(problem, codes, hyper)
        p, b = s2dhmlr.update_projection(problem, codes, hyper)
        value = s2dhmlr.objective(problem, s2dhmlr.State(w, codes, p, b, features @ p + b), hyper)
        return jnp.concatenate([w.ravel(), p.ravel(), value[None] / 100])

    def plain(v, h, alpha, lam, y=labels):
        w = plain_sylvester(h.T @ h, alpha * y.T @ y, (1 + alpha) * h.T @ y, lam)
        p = plain_ridge(v, h - h.mean(0), lam)
        terms = y - h @ w, h - y @ w.T, w, h - v @ p - h.mean(0), p
        value = np.dot([1, alpha, lam, 0.5, 0.5 * lam], [np.sum(term**2) for term in terms])
        return np.concatenate([w.ravel(), p.ravel(), [value / 100]])

    codes = np.sign(normal(4, 6))[CLASSES]  # Hᵀ H is singular
    arguments = normal(24, 3), codes, 0.0 if "α" in form else 0.7, 0.5
    check(ours, plain, *arguments, *([labels] if sets is None else []))


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.slow
def test_kernel_features(normalize):
    def ours(features, width):
        found, values = kernel.centre(kernel.init(features[:4], width, normalize), features)
        return values + kernel.apply(found, features)

    def plain(features, width):
        rows = features / np.linalg.norm(features, axis=1, keepdims=True) ** normalize
        squares = ((rows[:, None] - rows[:4]) ** 2).sum(2)
        values = np.exp(-squares / (width * squares[:4].sum() / 12))
        return 2 * (values - values.mean(0))

    features = np.vstack([normal(6, 3), [[0, 2, 0], [1, -1, 1]]])
    if normalize:  # a row of zeros has no direction, and so no true derivative
        with_zeros = np.float32(np.vstack([np.zeros(3), features]))
        assert np.isfinite(jax.jit(jax.grad(lambda x: ours(x, 1.0)[0, 1]))(with_zeros)).all()
    else:
        features[0] = 0
    check(ours, plain, features, 1.5)


@pytest.mark.slow
def test_gradients_can_be_mapped():
    def loss(features, lam):
        gram = features.T @ features
        return our_sylvester(gram, gram, our_ridge(features, features, lam), lam)[0].sum()

    batch = np.float32([np.eye(5, 3), normal(5, 3)]), np.float32([0.5, 2])
    gradient = jax.jit(jax.grad(loss))
    singly = [gradient(*one) for one in zip(*batch, strict=True)]
    np.testing.assert_allclose(jax.vmap(gradient)(*batch), singly, atol=1e-5, equal_nan=False)
