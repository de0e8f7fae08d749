"""A user's own method, wherever a built-in one works."""

import pickle
from collections import namedtuple
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.base import clone

import jaxhash
from jaxhash import InputError, LinearHash, define_head, define_method
from jaxhash.experiment.task import Recipe
from jaxhash.methods import registry
from jaxhash.models.model_file import check_can_be_stored
from tests import reference
from tests.methods import own
from tests.support import blobs, constant_score, identities, score, small, two_views

FEATURES, LABELS = blobs()
METHODS = [own.linear, own.own_type, own.on_kernel, own.classifying]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_it_is_fitted_saved_searched_and_pickled(method, tmp_path):
    model = jaxhash.fit(0, FEATURES, LABELS, **small(method))
    codes = jaxhash.encode(model, FEATURES)
    assert model.method == method.name and score(model) > constant_score() + 0.4
    needed = method if method is own.own_type else None
    jaxhash.save(model, tmp_path / "m.npz")
    np.testing.assert_array_equal(
        jaxhash.encode(jaxhash.load(tmp_path / "m.npz", needed), FEATURES), codes
    )
    collection = jaxhash.Collection(model)
    collection.add(FEATURES)
    collection.save(tmp_path / "c")
    found = jaxhash.Collection.load(tmp_path / "c", needed).search(FEATURES[:9], 1)[1]
    assert found.ravel().tolist() == list(range(9))
    options = {name: x for name, x in small(method).items() if name not in ("method", "bits")}
    transformer = jaxhash.HashTransformer(12, method=method, options=options, packed=True)
    transformer = pickle.loads(pickle.dumps(clone(transformer).fit(FEATURES, LABELS)))
    np.testing.assert_array_equal(transformer.transform(FEATURES), codes)
    assert transformer.method.options.keys() == method.options.keys()


@pytest.mark.parametrize("returns", [LinearHash.of, lambda x: own.Squashed(0.0, {"all": [x]})])
@pytest.mark.parametrize("options", [{}, {"normalize": False}, {"standardize": True}])
def test_it_gets_its_rivals_rows_and_the_model_scales_new_ones_alike(returns, options):
    seen = []

    @define_method(linear=True, supervised=False)
    def first_columns(key, features, labels, bits):
        seen.append(features)
        return returns(jnp.eye(10, bits) / 1e3)

    model = jaxhash.fit(0, FEATURES, bits=10, method=first_columns, **options)
    rival = jaxhash.fit(0, FEATURES, bits=10, method="pca-rr", **options)
    np.testing.assert_allclose(seen[0], jaxhash.Collection(rival).vectors(FEATURES), atol=1e-5)
    np.testing.assert_allclose(1e3 * jaxhash.project(model, FEATURES), seen[0], atol=1e-3)
    if not options:
        np.testing.assert_allclose(seen[0], reference.unit_rows(FEATURES), atol=1e-6)


@pytest.mark.parametrize("kernel", [False, True])
def test_labels_are_a_matrix_with_no_padding_however_many_the_classes(kernel):
    features, labels = identities()

    @define_method(kernel=kernel)
    def looking(key, rows, given, bits):
        matrix = given.labels if kernel else given
        np.testing.assert_array_equal(matrix, np.eye(300, dtype="f4")[labels], strict=True)
        return LinearHash.of(jnp.eye(24, bits))

    jaxhash.fit(0, features, labels, **small(looking))


def test_a_kernel_method_shares_the_matrix_and_reports_codes_and_a_history(monkeypatch):
    trainer = jaxhash.Trainer(0, FEATURES, LABELS)
    first = trainer.fit(**small(own.on_kernel))
    monkeypatch.setattr("jaxhash.methods._anchors.prepare", None)
    monkeypatch.setattr("jaxhash.models.trainer.encode", None)
    second = trainer.fit(**small(own.on_kernel, lam=1.0))
    assert np.array_equal(second.model.function.kernel.anchors, first.model.function.kernel.anchors)
    assert trainer.encode(second.model).shape == second.codes.shape == (301, 2)
    assert second.history["objective"].shape == (5,)


def test_it_can_take_several_views():
    @define_method(views=None)
    def shared(key, features, labels, bits):
        found = (own.regress(key, rows, labels, bits, 0.1) for rows in features)
        return tuple(LinearHash.of(projection, mean) for mean, projection in found)

    views, labels = two_views()
    models = jaxhash.fit_views(0, views, labels, bits=12, method=shared)
    codes = (jaxhash.encode(models[name], rows) for name, rows in views.items())
    assert jaxhash.mean_average_precision(*codes, labels, labels) > 0.6
    assert jaxhash.fit(0, FEATURES, LABELS, bits=12, method=shared).bits == 12
    with pytest.raises(InputError, match="linear does not take 2 views"):
        jaxhash.fit_views(0, views, labels, method=own.linear)


def test_a_loss_sees_how_far_training_has_got():
    clock = define_head()(lambda outputs, labels, progress: progress + 1e-12 * outputs.sum())
    history = jaxhash.Trainer(0, FEATURES, LABELS).fit(**small(clock)).history
    np.testing.assert_allclose(history["loss"], np.linspace(0, 1, 120), atol=1e-6)


def test_a_variant_fixes_options_and_leaves_the_rest():
    unbalanced = jaxhash.variant(own.linear, "No balance", balance=False)
    model = jaxhash.fit(0, FEATURES, LABELS, bits=12, method=unbalanced, ridge=1.0)
    assert model.method == "no-balance" and not model.function.mean.any()
    with pytest.raises(InputError, match="fixes balance"):
        jaxhash.fit(0, FEATURES, LABELS, method=unbalanced, balance=True)
    published = jaxhash.variant("s2d-boost", "As published", preset="paper")
    assert registry.settings(published, None, {}) == registry.settings("s2d-boost", "paper", {})
    others = [jaxhash.variant("s2d-boost", "A", runs=runs) for runs in (1, 1, 2)]
    others.append(jaxhash.variant("s2d-refine", "A", runs=1))
    assert len({Recipe(method, 12).key for method in others}) == 3


def test_an_edit_to_what_a_loss_reads_takes_effect():
    shift = [0.0]
    head = define_head()(
        lambda outputs, labels: jnp.mean((outputs - labels[:, :1]) ** 2) + shift[0]
    )
    trainer = jaxhash.Trainer(0, FEATURES, LABELS)
    before = trainer.fit(**small(head)).history["loss"]
    shift[0] = 5.0
    np.testing.assert_allclose(trainer.fit(**small(head)).history["loss"], before + 5, atol=0.01)


class Holding(NamedTuple):
    weights: object

    def __call__(self, rows):
        return np.asarray(rows) @ self.weights


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda x: None, "must return a hash function.* returned NoneType"),
        (lambda x: lambda rows: rows, "must return a hash function"),
        (lambda x: LinearHash.of(x[:, :3]), r"row of 10 bits.*\(3, 3\)"),
        (lambda x: LinearHash.of(x[:4]), r"fails on rows of shape \(3, 10\)"),
        (lambda x: LinearHash.of(x * np.nan), "projection is not finite: it holds NaN"),
        (lambda x: Holding("text"), "weights is str, but a model can save only arrays"),
        (Holding, "under jax.jit"),
        (lambda x: jaxhash.Trained(LinearHash.of(x), x), r"codes of shape \(10, 10\)"),
    ],
)
def test_a_wrong_result_is_explained(result, message):
    method = define_method()(lambda key, features, labels, bits: result(jnp.eye(bits)))
    with pytest.raises(InputError, match=message):
        jaxhash.fit(0, FEATURES, LABELS, bits=10, method=method)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda outputs, labels: jnp.sign(outputs).mean(), "gradient .* is zero"),
        (lambda outputs, labels: jnp.linalg.norm(outputs - outputs), "gradient .* is NaN"),
        (lambda outputs, labels: outputs.sum(1), r"one number.*\(256,\)"),
        (lambda outputs, labels, margin=1.0: outputs.sum() if margin > 0 else 0, "cannot branch"),
    ],
)
def test_a_wrong_loss_is_explained(loss, message):
    with pytest.raises(InputError, match=message):
        jaxhash.fit(0, FEATURES, LABELS, **small(define_head()(loss)))


@pytest.mark.parametrize(
    ("define", "message"),
    [
        (lambda: define_method(len), "with parentheses"),
        (lambda: define_method()(lambda features, labels: 0), r"take \(key, features, labels"),
        (lambda: define_method()(lambda k, x, y, b, *, lam: 0), "'lam' .* needs a default"),
        (lambda: define_method()(lambda k, x, y, b, normalize=1: 0), "rename yours"),
        (lambda: define_method()(lambda k, x, y, b, sizes=(1, 2): 0), "must be a number, text"),
        (lambda: define_method("", {"lan": (1, 2)})(lambda k, x, y, b, lam=1: 0), "mean 'lam'"),
        (lambda: define_method("", {"lam": (2, 1)})(lambda k, x, y, b, lam=1: 0), "low, high"),
        (lambda: define_head()(lambda outputs, labels, parameters: 0), "is given parameters"),
        (lambda: jaxhash.fit(0, FEATURES, method=own.regress), "@jaxhash.define_method"),
    ],
)
def test_a_wrong_definition_is_explained(define, message):
    with pytest.raises(InputError, match=message):
        define()


def test_options_are_checked_by_their_defaults_and_annotations():
    @define_method(search={"rate": (0.1, 1), "steps": (1, 9), "shift": (-1, 1), "on": [True]})
    def method(k, x, y, b, rate=1, steps=3, shift=0.0, on=True, mode: Literal["a", "b"] = "a"): ...

    ranges = [method.options[name].search for name in ("rate", "steps", "shift")]
    assert str(ranges) == "[(0.1, 1.0), (1, 9), (-1.0, 1.0)]"
    assert registry.settings(method, None, {"rate": 0.5, "shift": -1})["shift"] == -1.0
    for wrong in ({"on": 1}, {"mode": "c"}, {"shift": "1"}, {"steps": [1]}):
        with pytest.raises(InputError, match=f"{next(iter(wrong))} must be"):
            registry.settings(method, None, wrong)


def test_an_own_type_comes_from_the_method_that_is_passed_and_from_nowhere_else(tmp_path):
    jaxhash.save(jaxhash.fit(0, FEATURES, LABELS, **small(own.own_type)), tmp_path / "m.npz")
    with pytest.raises(InputError, match=r"holds a 'Squashed'.*pass that method as method"):
        jaxhash.load(tmp_path / "m.npz")
    with pytest.raises(InputError, match="sdh uses no NamedTuple of that name"):
        jaxhash.load(tmp_path / "m.npz", "sdh")
    edited = namedtuple("Squashed", ["centre"])
    with pytest.raises(InputError, match="fields have changed: they were mean, layers, unused"):
        jaxhash.load(tmp_path / "m.npz", define_method()(lambda k, x, y, b: edited))


def test_a_type_that_load_could_not_find_is_refused_early():
    @define_method()
    def hiding(key, features, labels, bits):
        class Inner(NamedTuple):
            weights: object

            def __call__(self, rows):
                return rows @ self.weights

        return Inner(jnp.eye(10, bits))

    with pytest.raises(InputError, match="define the type outside"):
        check_can_be_stored(jaxhash.fit(0, FEATURES, LABELS, **small(hiding)), hiding)


def test_it_can_stream_its_rows(monkeypatch):
    monkeypatch.setattr("jaxhash.base.blocks.BLOCK_ROWS", 100)

    @define_method(streams=True, linear=True)
    def means(key, data, bits):
        sums = sum(features.T @ labels for features, labels in data.blocks())
        return LinearHash.of((sums - sums.mean(1, keepdims=True)) @ jnp.eye(4, bits))

    model = jaxhash.fit(0, FEATURES, LABELS, bits=4, method=means, stream=True)
    assert score(model) > constant_score() + 0.3


def test_it_can_take_sparse_labels():
    features, labels = identities()

    @define_method(sparse_labels=True)
    def looking(key, rows, given, bits):
        assert given.shape == (len(rows), 300) and not isinstance(given, jnp.ndarray)
        dense = np.eye(300, dtype="f4")[labels]
        np.testing.assert_allclose(given.T @ rows, dense.T @ rows, atol=1e-5)
        np.testing.assert_array_equal(given @ jnp.arange(300.0)[:, None], labels[:, None])
        return LinearHash.of(jnp.eye(24, bits))

    jaxhash.fit(0, features, labels, **small(looking))


def test_every_built_in_method_has_a_version():
    assert all(x.version for x in (*registry.METHODS.values(), *registry.taking(2).values()))


def test_one_that_streams_gets_scaled_rows_when_it_encodes_too():
    @define_method(streams=True, kernel=True)
    def first_column(key, data, bits, **kernel_options):
        mean = next(data.blocks())[0].mean(0)
        return LinearHash.of(jnp.eye(len(mean), bits), mean)

    model = jaxhash.fit(0, FEATURES, LABELS, bits=4, method=first_column, standardize=False)
    same = jaxhash.encode(model, FEATURES) == jaxhash.encode(model, FEATURES / 64)
    assert same.mean() > 0.99


def test_a_flag_or_a_choice_may_also_be_none():
    @define_method()
    def mine(key, x, y, bits, *, flag: bool | None = True, kind: Literal["a"] | None = None): ...

    for given in ({"flag": False, "kind": "a"}, {"flag": None, "kind": None}):
        assert given.items() <= registry.settings(mine, None, given).items()
    for wrong in ({"flag": 2}, {"kind": "b"}):
        with pytest.raises(InputError, match="must be"):
            registry.settings(mine, None, wrong)


@pytest.mark.parametrize("name", registry.METHODS)
def test_a_variant_of_any_method_can_be_pickled(name):
    options = {"correct_labels": True} if registry.find(name).supervised else {"normalize": False}
    copy = pickle.loads(pickle.dumps(jaxhash.variant(name, "Mine", **options)))
    assert options.items() <= copy.fixed.items()
