from functools import partial

import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.methods import _anchors, boosting, s2dhmlr
from jaxhash.solvers import kernel
from tests import reference
from tests.support import blobs, compilations, small, tags

pytestmark = pytest.mark.device

KEY = jax.random.key(0)
HYPER = s2dhmlr.Hyperparameters(alpha=2.5, beta=0.05, lam=0.3)


@pytest.fixture(params=["single", "signed", "several"])
def problem(request):
    features, labels = tags() if request.param == "several" else blobs()
    labels = labels if labels.ndim == 2 else np.eye(4)[labels]
    labels = 2 * labels - 1 if request.param == "signed" else labels
    _, values = kernel.centre(kernel.init(features[:40]), features)
    return s2dhmlr.prepare(values, labels.astype("f4"))


def transposed(*arrays):
    return [np.asarray(array, float).T for array in arrays]


def test_each_update_matches_the_transcription(problem):
    V, Y = transposed(problem.features, problem.labels)
    alpha, beta, lam = HYPER
    state = s2dhmlr.init(KEY, problem, 12)
    for _ in range(3):
        H, P, b = (
            *transposed(state.codes),
            np.asarray(state.projection),
            np.asarray(state.intercept),
        )
        W = reference.update_w(H, Y, alpha, lam)
        np.testing.assert_allclose(
            s2dhmlr.update_weights(problem, state.codes, HYPER), W, atol=1e-4
        )
        H = reference.update_h(H, W, P, b, V, Y, alpha, beta)
        P, b = reference.update_p(H, V, lam)
        state, info = s2dhmlr.step(problem, state, HYPER)
        np.testing.assert_array_equal(state.codes.T, H)
        np.testing.assert_allclose(state.projection, P, atol=1e-3)
        np.testing.assert_allclose(state.intercept, b, atol=1e-6)
        expected = pytest.approx(reference.objective(H, W, P, b, V, Y, *HYPER), 1e-4)
        assert info.objective == expected
        assert s2dhmlr.objective(problem, state, HYPER) == expected


@pytest.mark.parametrize("hyper", [HYPER, (1.0, 1e-5, 1.0), (0.01, 1.0, 1e-4), (0.0, 0.0, 10.0)])
def test_the_objective_never_rises_and_skipping_changes_nothing(problem, hyper):
    hyper = s2dhmlr.Hyperparameters(*hyper)
    final, info = s2dhmlr.run(KEY, problem, hyper, 12, iterations=8)
    assert (np.diff(info.objective) <= 1e-5 * info.objective[0]).all()
    state = s2dhmlr.init(KEY, problem, 12)
    for flipped in info.flipped:
        before, (state, _) = state.codes, s2dhmlr.step(problem, state, hyper)
        assert flipped == np.sum(before != state.codes)
    np.testing.assert_array_equal(final.codes, state.codes)
    np.testing.assert_allclose(final.weights, state.weights, atol=1e-4)


def test_vmap_equals_separate_runs(problem):
    pool, _ = boosting.run(KEY, problem, HYPER, 12, runs=3, iterations=8)
    runs = [
        s2dhmlr.run(jax.random.fold_in(KEY, t), problem, HYPER, 12, iterations=8)[0]
        for t in range(3)
    ]
    np.testing.assert_array_equal(pool.codes, np.hstack([run.codes for run in runs]))
    np.testing.assert_allclose(pool.projection, np.hstack([x.projection for x in runs]), atol=1e-4)


def test_runs_that_take_turns_give_the_same_pool(problem, monkeypatch):
    together, _ = boosting.run(KEY, problem, HYPER, 12, runs=3, iterations=8)
    monkeypatch.setattr(boosting, "_MOST_AT_ONCE", 0)
    in_turn, _ = boosting.run.__wrapped__(KEY, problem, HYPER, 12, runs=3, iterations=8)
    np.testing.assert_array_equal(in_turn.codes, together.codes)


def test_preparing_holds_one_kernel_matrix():
    def shape(*sizes):
        return jax.ShapeDtypeStruct(sizes, "f4")

    kernel_map = jax.eval_shape(kernel.init, shape(40, 10))
    rows = shape(100_000, 40), shape(100_000, 4), np.arange(100_000)
    memory = _anchors.prepare.lower(kernel_map, shape(40, 10), *rows).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.output_size_in_bytes / 2


@pytest.mark.slow
def test_new_hyperparameters_compile_nothing_and_keep_memory_flat():
    trainer = jaxhash.Trainer(0, *blobs())
    for width in (1, 2):
        trainer.fit(**small("s2d-boost", width=width))
    arrays = len(jax.live_arrays())
    with compilations() as seen:
        for step in range(1, 51):
            trainer.fit(
                **small("s2d-boost", alpha=step, beta=1e-6 * step, lam=1 / step, width=1 + step % 2)
            )
        assert seen == []
        assert len(jax.live_arrays()) <= arrays
        jax.jit(lambda x: x + 1)(0)
        assert len(seen) == 1  # so the counter does count


def test_one_kernel_matrix_serves_every_fit(monkeypatch):
    trainer = jaxhash.Trainer(0, *blobs())
    first = trainer.fit(**small("s2d-boost")).model
    monkeypatch.setattr("jaxhash.methods._anchors.prepare", None)
    second = trainer.fit(**small("fsdh", lam=3.0)).model
    np.testing.assert_array_equal(second.function.kernel.mean, first.function.kernel.mean)


def test_a_trainer_encodes_its_rows_as_encode_does():
    trainer = jaxhash.Trainer(0, *blobs())
    for options in (small("s2d-boost"), small("pca-rr")):
        model = trainer.fit(**options).model
        np.testing.assert_array_equal(trainer.encode(model), jaxhash.encode(model, blobs()[0]))


def test_the_paper_preset_is_the_published_method():
    features, labels = blobs()
    fit = jaxhash.Trainer(KEY, features, labels).fit(**small("s2d-boost", preset="paper"))
    V = reference.kernel_features(features, fit.model.function.kernel.anchors)
    V, Y = V - V.mean(1, keepdims=True), 2 * np.eye(4)[labels].T - 1
    problem = s2dhmlr.prepare(V.T, Y.T)
    starts = [s2dhmlr.init(jax.random.fold_in(KEY, t), problem, 12).codes for t in range(3)]
    runs = [reference.s2dhmlr(H, V, Y, alpha=1, beta=1e-5, lam=1) for H in transposed(*starts)]
    H, P = np.vstack([run[0] for run in runs]), np.hstack([run[2] for run in runs])
    kept = np.argsort(abs(H.sum(1)), kind="stable")[:12]
    np.testing.assert_array_equal(jaxhash.unpack(fit.codes, 12), H[kept].T)
    np.testing.assert_allclose(fit.model.function.projection, P[:, kept], atol=1e-3)


def test_constant_and_duplicate_bits_are_taken_last():
    even, rare, rarer = (
        np.resize([1, -1], 40),
        np.sign(np.arange(40) - 3.5),
        np.sign(np.arange(40) - 1.5),
    )
    codes = np.stack([np.ones(40), even, -even, even, rare, rarer], axis=1)
    order = boosting.select_greedily(codes, abs(codes.mean(0)), 0.0, bits=6)
    assert order.tolist() == [1, 4, 5, 2, 3, 0]


@pytest.mark.parametrize("rows", [30, 301])
def test_the_pure_fit_gives_the_model_of_fit(rows):
    features, labels = blobs(rows)
    model = jaxhash.fit(3, features, labels, **small("s2d-boost"))
    function = boosting.fit(3, features, np.eye(4, dtype="f4")[labels], bits=12, anchors=40)
    np.testing.assert_allclose(function.kernel.anchors, model.function.kernel.anchors, atol=1e-5)
    assert np.mean((function(features) >= 0) == (model.function(features) >= 0)) > 0.99


@pytest.mark.slow
def test_a_changed_step_is_boosted_under_vmap():
    def frozen(problem, state, *rest):
        return state, s2dhmlr.step(problem, state, *rest)[1]

    features, labels = blobs()
    fit = partial(boosting.fit, features=features, labels=np.eye(4, dtype="f4")[labels], anchors=40)
    assert jax.vmap(fit)(np.arange(2)).projection.any()
    assert not jax.vmap(partial(fit, step=frozen))(np.arange(2)).projection.any()


@pytest.mark.parametrize("traced", ["key", "lam"])
def test_a_fit_that_is_traced_names_the_pure_one(traced):
    def fit(value):
        given = {"key": 0, "lam": 1.0, traced: value}
        return jaxhash.fit(given["key"], *blobs(), lam=given["lam"])

    with pytest.raises(jaxhash.InputError, match=r"boosting\.fit"):
        jax.vmap(fit)(np.arange(1, 3))


def test_signed_labels_of_many_classes_collapse_in_the_reference_too():
    generator = np.random.default_rng(0)
    labels = (generator.random((80, 400)) < np.geomspace(0.5, 0.005, 80)[:, None]) * 1.0
    values, start = generator.normal(size=(20, 400)), generator.choice([-1.0, 1.0], (12, 400))
    signed, binary = (
        len(np.unique(reference.s2dhmlr(start, values, x, alpha=0.1, lam=1.0)[0].T, axis=0))
        for x in (2 * labels - 1, labels)
    )
    assert 10 * signed < binary
