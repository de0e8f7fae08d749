"""`embed` against its formula, for every kind of model, and with trusted labels."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import jaxhash
from jaxhash.base.errors import InputError
from tests.methods import own
from tests.released import V1
from tests.support import blobs, small, tags, two_views

FEATURES, LABELS = blobs()
NEW, NEW_LABELS = blobs(seed=1)
NAMES = np.array(["cat", "dog", "eel", "fox"])
UNITS = np.logspace(3, -3, 10, dtype="f4")
RELEASED = [*V1.parent.glob("*/models/*.npz"), *V1.parent.glob("v2/view-*.npz")]
RELEASED += [V1.parent / "v1-later" / f"{x}.npz" for x in ("standardised", "soft-codewords")]
KINDS = {
    "kernel": small("s2d-boost"),
    "linear": small("pca-itq"),
    "head": small("csq"),
    "own linear": small(own.linear),
    "own type": small(own.own_type),
    "own kernel": small(own.on_kernel),
    "kernel, rows keep their length": small("s2d-boost", normalize=False),
    "linear, rows keep their length": small("pca-itq", normalize=False),
    "head, rows keep their length": small("csq", normalize=False),
    "standardised": small("s2d-boost", standardize=True, normalize=True),
    "standardised, rows keep their length": small("s2d-boost", standardize=True, normalize=False),
}


def in_units(kind, rows):
    return rows * UNITS if "standardised" in kind else rows


@cache
def fitted(kind="kernel"):
    return jaxhash.fit(0, in_units(kind, FEATURES), LABELS, **KINDS[kind])


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def reference(kind, rows):
    """The vectors in float64, from the training rows, any kernel's origin, and `project`."""
    training = in_units(kind, FEATURES)
    values, trained = (jaxhash.project(fitted(kind), x).astype(float) for x in (rows, training))
    rows, training = rows.astype(float), training.astype(float)
    if "standardised" in kind:
        rows, training = ((x - training.mean(0)) / training.std(0) for x in (rows, training))
    if "keep their length" in kind:
        height = np.full(len(rows), 2 * np.sqrt(training.var(0).sum()))
        kernel = getattr(fitted(kind).function, "kernel", None)
        centre = training.mean(0) if kernel is None else np.array(kernel.origin)
        rows, spread = np.c_[rows - centre, height], 1 / 5
    else:
        spread = unit(training).var(0).sum()
    soft = np.tanh(3 * values / np.sqrt(np.mean(trained**2)))
    return np.c_[unit(rows), np.sqrt(0.75 * spread / 12) * soft]


def precision(queries, items, query_labels=NEW_LABELS, labels=LABELS):
    nearest = np.argsort(-queries @ items.T, axis=1)[:, :10]
    return np.mean(labels[nearest] == query_labels[:, None])


@pytest.mark.parametrize("kind", KINDS)
def test_the_formula(kind):
    rows = in_units(kind, NEW)
    vectors = jaxhash.embed(fitted(kind), rows)
    assert vectors.dtype == np.float32
    np.testing.assert_allclose(vectors, reference(kind, rows), atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_row_has_one_vector_in_any_batch_and_after_loading(kind, tmp_path):
    model, rows = fitted(kind), in_units(kind, NEW)
    vectors = jaxhash.embed(model, rows)
    for part in (slice(7, 8), slice(20, 23), slice(None, None, -1)):
        np.testing.assert_allclose(jaxhash.embed(model, rows[part]), vectors[part], atol=1e-3)
    jaxhash.save(model, tmp_path / "model.npz")
    loaded = jaxhash.load(tmp_path / "model.npz", own.own_type if kind == "own type" else None)
    np.testing.assert_allclose(jaxhash.embed(loaded, rows), vectors, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_no_rows_and_rows_of_zeros(kind):
    zeros = jaxhash.embed(fitted(kind), np.zeros((2, 10)))
    assert np.isfinite(zeros).all()
    assert jaxhash.embed(fitted(kind), NEW[:0]).shape == (0, zeros.shape[1])


def test_labels_stay_with_their_rows_across_chunks():
    rows, labels = np.tile(NEW, (28, 1)), np.tile(NEW_LABELS, 28)
    expected = np.tile(jaxhash.embed(fitted(), NEW, NEW_LABELS), (28, 1))
    np.testing.assert_allclose(jaxhash.embed(fitted(), rows, labels), expected, atol=1e-6)


def test_the_soft_codes_rank_better_than_the_features_alone():
    noise = 2 * np.random.default_rng(0).normal(size=(2, 301, 5)).astype("f4")
    items, queries = np.c_[FEATURES[:, :5], noise[0]], np.c_[NEW[:, :5], noise[1]]
    model = jaxhash.fit(0, items, LABELS, **small("s2d-boost", standardize=False))
    ours = precision(jaxhash.embed(model, queries), jaxhash.embed(model, items))
    assert ours > precision(unit(queries), unit(items)) + 0.05


@pytest.mark.parametrize("path", sorted(RELEASED), ids=lambda x: x.stem)
def test_a_model_of_an_earlier_release(path):
    model = jaxhash.load(path)
    rows = np.load(V1 / "data.npz")["features"][:, : model.dimensions]
    vectors, values = jaxhash.embed(model, rows), jaxhash.project(model, rows)
    np.testing.assert_allclose(np.linalg.norm(vectors[:, : -model.bits], axis=1), 1, atol=1e-5)
    soft, codes = np.tanh(3 * model.bits**0.5 * unit(values)), vectors[:, -model.bits :]
    weight = np.abs(codes).sum() / np.abs(soft).sum()
    assert 0.01 < weight < model.bits**-0.5
    np.testing.assert_allclose(codes, weight * soft, atol=1e-5)
    np.testing.assert_allclose(jaxhash.embed(model, rows[5:6]), vectors[5:6], atol=1e-3)
    with pytest.raises(InputError, match="no record of its classes"):
        jaxhash.embed(model, rows, np.zeros(len(rows), int))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_without_a_summary_the_codes_weigh_about_as_much(kind):
    models, rows = (fitted(kind), replace(fitted(kind), summary=None)), in_units(kind, NEW)
    known, estimated = (jaxhash.embed(model, rows) for model in models)
    assert np.linalg.norm(estimated[:, -12:]) == pytest.approx(np.linalg.norm(known[:, -12:]), 0.3)


@pytest.mark.slow
def test_each_view_has_vectors_of_its_own():
    (views, labels), (new, new_labels) = two_views(), two_views(seed=1)
    for name, model in jaxhash.fit_views(0, views, labels, **small("s2d-boost")).items():
        queries = jaxhash.embed(model, new[name])
        np.testing.assert_allclose(queries[:, :-12], unit(new[name]), atol=1e-6)
        for trusted in (None, labels):
            items = jaxhash.embed(model, views[name], trusted)
            assert precision(queries, items, new_labels, labels) > 0.8


@pytest.mark.parametrize("kind", ["kernel", "head", "own type", "kernel, rows keep their length"])
def test_known_labels_give_each_class_one_code(kind):
    plain, trusted = (jaxhash.embed(fitted(kind), NEW, x) for x in (None, NEW_LABELS))
    np.testing.assert_array_equal(trusted[:, :-12], plain[:, :-12])
    assert len(np.unique(np.abs(trusted[:, -12:]))) == 1
    assert len(np.unique(trusted[:, -12:], axis=0)) == 4
    assert len(np.unique(np.c_[trusted[:, -12:], NEW_LABELS], axis=0)) == 4
    assert 0.85 < np.mean((trusted[:, -12:] > 0) == (plain[:, -12:] > 0)) < 1


def test_every_form_of_the_labels_gives_the_same():
    data = jaxhash.Dataset(FEATURES, LABELS, classes=tuple(NAMES))
    model = jaxhash.fit(0, data, **small("s2d-boost"))
    matrix, expected = np.eye(4, dtype=bool)[NEW_LABELS], jaxhash.embed(model, NEW, NEW_LABELS)
    lists = [[name] for name in NAMES[NEW_LABELS].tolist()]
    for labels in (NAMES[NEW_LABELS], lists, matrix, sparse.csr_array(matrix)):
        np.testing.assert_array_equal(jaxhash.embed(model, NEW, labels), expected)
    renumbered = jaxhash.Dataset(NEW, 3 - NEW_LABELS, classes=tuple(NAMES[::-1]))
    np.testing.assert_array_equal(jaxhash.embed(model, renumbered, renumbered.labels), expected)
    np.testing.assert_array_equal(jaxhash.embed(model, renumbered), jaxhash.embed(model, NEW))


def test_a_class_that_is_new_by_name_is_not_taken_for_one_with_its_number():
    data = jaxhash.Dataset(FEATURES, LABELS, classes=tuple(NAMES))
    model = jaxhash.fit(0, data, **small("s2d-boost"))
    others = jaxhash.Dataset(NEW, NEW_LABELS, classes=("ant", "bee", "cow", "doe"))
    with pytest.warns(UserWarning, match="knows none of the labels"):
        vectors = jaxhash.embed(model, others, others.labels)
    np.testing.assert_array_equal(vectors, jaxhash.embed(model, NEW))


def test_unknown_and_missing_labels_leave_the_predicted_code():
    first = NEW_LABELS[:4].tolist()
    plain, trusted = (jaxhash.embed(fitted(), NEW[:4], x) for x in (None, first))
    mixed = jaxhash.embed(fitted(), NEW[:4], [[first[0]], [9], [], [first[3], 9]])
    np.testing.assert_array_equal(mixed, [trusted[0], plain[1], plain[2], trusted[3]])
    np.testing.assert_array_equal(jaxhash.embed(fitted(), NEW[:4], [[]] * 4), plain)
    np.testing.assert_array_equal(jaxhash.embed(fitted(), NEW[:4], [None] * 4), plain)


@pytest.mark.slow
def test_several_labels_give_a_code_between_their_classes():
    (features, labels), (rows, new_labels) = tags(), tags(seed=1)
    model = jaxhash.fit(0, features, labels, **small("s2d-boost"))
    first, second, both = jaxhash.embed(model, rows[:3], [[0], [1], [0, 1]])[:, -12:]
    np.testing.assert_array_equal(both[first == second], first[first == second])
    assert (both != first).any() and (both != second).any()
    lists = [np.flatnonzero(row).tolist() for row in new_labels]
    np.testing.assert_array_equal(*(jaxhash.embed(model, rows, x) for x in (lists, new_labels)))


def test_shuffled_labels_are_refused_unless_they_are_few():
    shuffled = np.roll(NEW_LABELS, 1)
    with pytest.raises(jaxhash.InputError, match="301 items disagree with the model"):
        jaxhash.embed(fitted(), NEW, shuffled)
    jaxhash.embed(fitted(), NEW[:20], shuffled[:20])


def test_bad_input_is_refused():
    unsupervised = jaxhash.fit(0, FEATURES, **small("pca-itq"))
    for arguments, cause in [
        ((fitted(), NEW[:, :9]), "wrong feature width"),
        ((fitted(), NEW * np.nan), "NaN|finite"),
        ((fitted(), NEW, NEW_LABELS[1:]), "300"),
        (({"image": fitted()}, NEW), "choose one view"),
        ((unsupervised, NEW, NEW_LABELS), "no record of its classes"),
    ]:
        with pytest.raises(InputError, match=cause):
            jaxhash.embed(*arguments)


@pytest.mark.parametrize("kind", ["kernel", "kernel, rows keep their length"])
def test_the_transformer_gives_the_vectors(kind):
    options = {"normalize": False} if "length" in kind else None
    step = jaxhash.HashTransformer(12, anchors=40, options=options, embed=True)
    vectors = step.fit(FEATURES, LABELS).transform(sparse.csr_array(NEW))
    np.testing.assert_array_equal(vectors, jaxhash.embed(fitted(kind), NEW))
    assert len(step.get_feature_names_out()) == vectors.shape[1]
    with pytest.raises(InputError, match="packed has no effect with embed=True"):
        step.set_params(packed=True).fit(FEATURES, LABELS)


@pytest.fixture
def encoding(tmp_path, monkeypatch):
    """The start of an `encode` command, in a folder with a model and a file with a split."""
    monkeypatch.chdir(tmp_path)
    jaxhash.save(fitted(), "model.npz")
    split = {"query_index": np.arange(50), "database_index": np.arange(50, 301)}
    split["train_index"] = split["database_index"]
    ids = [f"{row:03}" for row in range(301)]
    np.savez("data.npz", features=NEW, labels=NEW_LABELS, ids=ids, **split)
    return "encode", "model.npz", "--out", "out.npz", "--data"


def test_the_command_writes_vectors_with_their_ids_labels_and_split(encoding, command):
    assert "301 vectors of 22 values" in command(*encoding, "data.npz", "--embed")
    np.testing.assert_array_equal(np.load("out.npz")["vectors"], jaxhash.embed(fitted(), NEW))
    written = jaxhash.load_dataset("out.npz")
    assert (written.ids[7], written.features.shape) == ("007", (301, 22))
    assert written.split.query.tolist() == list(range(50))
    np.testing.assert_array_equal(written.labels, NEW_LABELS)


def test_the_command_never_trusts_the_labels_of_queries(encoding, command):
    command(*encoding, "data.npz", "--embed", "--trust-labels")
    plain, trusted = (jaxhash.embed(fitted(), NEW, x) for x in (None, NEW_LABELS))
    expected = np.r_[plain[:50], trusted[50:]]
    np.testing.assert_allclose(np.load("out.npz")["vectors"], expected, atol=1e-3)


def test_a_file_with_no_ids_or_labels_gets_its_row_numbers(encoding, command):
    np.save("rows.npy", NEW[:3])
    command(*encoding, "rows.npy", "--embed")
    assert np.load("out.npz")["ids"].tolist() == [0, 1, 2]
    error = command(*encoding, "rows.npy", "--embed", "--trust-labels", fails=True)
    assert "--trust-labels has no effect" in error


def test_sparse_labels_are_written_as_the_parts_of_their_matrix(tmp_path):
    labels = sparse.csr_array((np.ones(301, bool), NEW_LABELS, np.arange(302)), (301, 2**18))
    jaxhash.embed_items(fitted(), jaxhash.Dataset(NEW, labels), out=tmp_path / "out.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npz")["labels_indices"], NEW_LABELS)


@pytest.mark.parametrize("ids", [[7, 9], ["007", "a"]])
def test_ids_from_a_data_frame_are_written_without_a_pickle(ids, tmp_path):
    data = jaxhash.Dataset(NEW[:2], None, ids=np.array(ids, object))
    jaxhash.embed_items(fitted(), data, out=tmp_path / "out.npz")
    assert np.load(tmp_path / "out.npz")["ids"].tolist() == ids


def test_the_command_refuses_what_it_cannot_do(encoding, command):
    for flags, cause in [
        (["--trust-labels"], "--trust-labels has no effect without --embed"),
        (["--embed", "--values"], "--values has no effect with --embed"),
    ]:
        assert cause in command(*encoding, "data.npz", *flags, fails=True)
    network = V1.parent / "v1-later/dsh-network.npz"
    error = command("encode", network, *encoding[2:], ".", "--embed", fails=True)
    assert "a whole network takes pixels" in error
