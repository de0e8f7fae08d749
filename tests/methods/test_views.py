"""Several views in one code space."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxhash
from jaxhash.methods import s2dhmlr
from jaxhash.methods._baselines import dlfh, mfh
from jaxhash.methods.registry import taking
from jaxhash.models.compatible import code_space
from tests.support import blobs, small, tags, two_views


def across(models, make=blobs):
    """The lower mAP of the two directions, on new rows."""
    (queries, query_labels), (items, labels) = (two_views(make, seed) for seed in (1, 2))
    return min(
        jaxhash.mean_average_precision(
            jaxhash.encode(models[x], queries[x]),
            jaxhash.encode(models[y], items[y]),
            query_labels,
            labels,
        )
        for x, y in (("image", "text"), ("text", "image"))
    )


@pytest.mark.parametrize("method", taking(2))
@pytest.mark.slow
def test_each_view_finds_the_other_and_the_models_save(method, tmp_path):
    views, labels = two_views()
    supervised = taking(2)[method].supervised
    models = jaxhash.fit_views(0, views, labels if supervised else None, **small(method))
    assert across(models) > (0.75 if supervised else 0.45)  # chance is 0.26
    for name, model in models.items():
        jaxhash.save(model, tmp_path / f"{name}.npz")
    loaded = {name: jaxhash.load(tmp_path / f"{name}.npz") for name in views}
    assert across(loaded) == across(models)
    assert [x.dimensions for x in loaded.values()] == [10, 7]
    assert code_space(loaded["image"]) == code_space(loaded["text"]) is not None


@pytest.mark.slow
@pytest.mark.parametrize("method", ["s2dhmlr", "s2d-boost", "s2d-refine", "mfh"])
def test_one_view_gives_what_fit_gives(method):
    features, labels = blobs()
    (alone,) = jaxhash.fit_views(0, {"only": features}, labels, **small(method)).values()
    assert code_space(alone) == code_space(jaxhash.fit(0, features, labels, **small(method)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["s2d-boost", "s2d-refine", "s2d-open", "mfh"])
def test_three_views_with_overlapping_and_missing_labels(method):
    views, labels = two_views(tags)
    models = jaxhash.fit_views(
        0, {"other": views["image"][:, ::-1], **views}, labels, **small(method)
    )
    assert across(models, tags) > 0.35  # chance is 0.25


def test_the_objective_has_a_term_for_each_view_and_falls():
    views, labels = two_views()
    values = tuple(x - x.mean(0) for x in views.values())
    problem, hyper = s2dhmlr.prepare(values, np.eye(4)[labels]), s2dhmlr.Hyperparameters(beta=0.5)
    state, info = s2dhmlr.run(jax.random.key(0), problem, hyper, bits=6)
    W, H, projections, b, _ = jax.tree.map(np.float64, state)
    Y = np.eye(4)[labels]
    expected = np.sum((Y - H @ W) ** 2) + np.sum((H - Y @ W.T) ** 2) + 0.01 * np.sum(W**2)
    for V, P in zip(values, projections, strict=True):
        ridge = np.linalg.solve(V.T @ V + 0.01 * np.eye(V.shape[1]), V.T @ H)
        np.testing.assert_allclose(P, ridge, atol=2e-3)
        expected += 0.5 * (np.sum((H - V @ P - b) ** 2) + 0.01 * np.sum(P**2))
    assert info.objective[-1] == pytest.approx(expected, rel=1e-3)
    assert (np.diff(info.objective) < 1e-3).all()


@pytest.mark.slow
def test_pairs_find_their_own_partner_and_not_only_its_class():
    models = jaxhash.fit_views(0, two_views()[0], **small("s2d-open", bits=32))
    views, items = two_views(seed=1)[0], np.arange(301)
    codes = (jaxhash.encode(models[name], rows) for name, rows in views.items())
    assert 10 * jaxhash.precision_at_k(*codes, items, items, k=10) > 0.6  # the class gives 0.13


def test_mfh_alternates_the_exact_minimisers_over_views():
    views = [x - x.mean(0) for x in two_views()[0].values()]
    views = [(x @ np.linalg.eigh(x.T @ x)[1]).T.astype(float) for x in views]
    X, start = np.vstack(views), np.random.default_rng(0).normal(size=(4, 17))
    V, (lam, mu, gamma) = start @ X, (1.0, 5.0, 0.1)
    for _ in range(4):
        U = X @ V.T @ np.linalg.inv(V @ V.T + gamma / (lam / 2) * np.eye(4))
        P = [V @ x.T @ np.linalg.inv(x @ x.T + gamma / mu * np.eye(len(x))) for x in views]
        gram = lam / 2 * U.T @ U + (2 * mu + gamma) * np.eye(4)
        V = np.linalg.solve(gram, lam / 2 * U.T @ X + mu * np.hstack(P) @ X)
    _, ours, objectives = mfh.factorise(start, X @ X.T, lam, mu, gamma, 4, widths=(10, 7))
    np.testing.assert_allclose(ours, np.hstack(P), atol=2e-3)
    expected = lam / 2 * np.sum((X - U @ V) ** 2) + gamma * sum(np.sum(x**2) for x in (U, V, *P))
    expected += mu * sum(np.sum((V - p @ x) ** 2) for p, x in zip(P, views, strict=True))
    assert objectives[-1] == pytest.approx(expected, rel=2e-3)


def test_dlfh_updates_each_bit_as_its_paper_does():
    generator = np.random.default_rng(0)
    U, V = (generator.choice([-1.0, 1.0], (rows, 8)) for rows in (30, 8))
    S = (generator.random((30, 8)) < 0.3).astype(float)
    ours = jax.jit(dlfh.update)(U, V, S, 8.0)
    assert (ours != U).any()
    for k in range(8):
        U[:, k] = np.sign((S - expit(U @ V.T)) @ V[:, k] + 8 / 4 * U[:, k])
    np.testing.assert_array_equal(ours, U)


@pytest.mark.slow
def test_each_view_is_scaled_by_itself(caplog):
    def in_units(seed=0):
        features, labels = blobs(seed=seed)
        features[:, 0] = 1e4 * np.random.default_rng(seed).normal(size=301)
        return features, labels

    views, labels = two_views()
    jaxhash.fit_views(0, views | {"table": in_units()[0]}, labels, **small("s2dhmlr"))
    assert "table: the columns are standardised" in caplog.text and "image:" not in caplog.text


@pytest.mark.slow
def test_a_collection_answers_another_view_by_codes_alone():
    views, labels = two_views()
    models = jaxhash.fit_views(0, views, labels, **small("s2d-boost"))
    results = []
    for detail in (0, 4):
        collection = jaxhash.Collection(models["image"], detail)
        collection.add(views["image"])
        results.append(collection.search(views["text"], k=5, model=models["text"]))
    np.testing.assert_array_equal(*results)
    assert (labels[results[1][1]] == labels[:, None]).mean() > 0.8
    own = collection.search(views["image"], k=1, model=models["image"])[1]
    np.testing.assert_array_equal(own[:, 0], np.arange(301))
    stranger = jaxhash.fit_views(1, views, labels, **small("s2d-boost"))["text"]
    with pytest.raises(jaxhash.InputError, match="do not share a code space"):
        collection.search(views["text"], model=stranger)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"text": np.zeros((300, 7))}, {}, "'image' have 301 rows and .*'text' have 300"),
        ({"text": np.full((301, 7), np.nan)}, {}, "the view 'text' hold NaN"),
        ({3: np.zeros((301, 7))}, {}, "name must be text"),
        ({}, {"stream": True}, "several views cannot be streamed"),
        ({}, {"mesh": jax.make_mesh((2,), ("rows",))}, "cannot be trained on a mesh"),
        ({}, {"method": "sdh"}, "sdh does not take 2 views"),
        ({"third": np.eye(301, 4)}, {"method": "dlfh"}, "dlfh does not take 3 views"),
        ({}, {"method": "s2d-refine", "refinement": "soft"}, "cannot take several views"),
    ],
)
def test_refusals(change, keywords, message):
    views, labels = two_views()
    with pytest.raises(jaxhash.InputError, match=message):
        jaxhash.fit_views(0, views | change, labels, **keywords)


def test_data_sets_whose_rows_do_not_match_are_refused():
    views, labels = two_views()
    sets = {
        "a": jaxhash.Dataset(views["image"], labels),
        "b": jaxhash.Dataset(views["text"], labels[::-1]),
    }
    with pytest.raises(jaxhash.InputError, match="differ in their labels"):
        jaxhash.fit_views(0, sets)
