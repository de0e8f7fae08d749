"""Beyond 256 classes the labels are held as sets, which must give what the matrix would."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxhash
from jaxhash.base import label_matrix
from jaxhash.base.compiling import jit
from jaxhash.base.label_matrix import LabelSets
from jaxhash.data.labels import as_labels
from jaxhash.methods import boosting, s2dhmlr
from jaxhash.retrieval.precision import query_scores
from jaxhash.solvers import kernel
from jaxhash.solvers.class_equations import label_spectrum
from tests.support import blobs, identities, score, small, tags


def both_forms(kind):
    features, labels = blobs() if kind == "single" else tags()
    labels = as_labels(labels if kind == "single" else labels | ~labels.any(1, keepdims=True))
    return features, (labels.dense().astype("f4"), LabelSets(jax.numpy.array(labels.columns()), 4))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single", "several", "signed"])
def test_a_step_on_sets_is_the_step_on_the_matrix(kind):
    features, forms = both_forms(kind)
    problem = s2dhmlr.prepare(kernel.centre(kernel.init(features[:40]), features)[1], forms[0])
    hyper, results = s2dhmlr.Hyperparameters(2.5, 0.05, 0.3), []
    for labels in map(label_matrix.as_signs, forms) if kind == "signed" else forms:
        given = problem._replace(labels=labels, label_spectrum=label_spectrum(labels))
        results.append(s2dhmlr.step(given, s2dhmlr.init(jax.random.key(0), given, 12), hyper))
    (dense, dense_info), (sets, sets_info) = results
    np.testing.assert_allclose(np.array(sets.weights), np.array(dense.weights), atol=1e-5)
    np.testing.assert_array_equal(sets.codes, dense.codes)
    assert float(sets_info.objective) == pytest.approx(float(dense_info.objective), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single", "several"])
def test_sets_match_and_score_as_the_matrix_does(kind):
    features, forms = both_forms(kind)

    @jit
    def uses(labels):
        own = label_matrix.mean_of_own(labels, features[:, :4])
        return label_matrix.shared(labels, labels[:9]), own, query_scores(features, labels)

    for dense, sets in zip(*map(uses, forms), strict=True):
        np.testing.assert_allclose(sets, dense, atol=1e-6)


@pytest.mark.slow
def test_training_holds_nothing_of_rows_or_classes_times_classes():
    def shape(*sizes, dtype="f4"):
        return jax.ShapeDtypeStruct(sizes, dtype)

    def train(features, labels):
        problem = s2dhmlr.prepare(features, labels)
        return boosting.run(jax.random.key(0), problem, s2dhmlr.Hyperparameters(), 12)[0].projection

    labels = LabelSets(shape(150_000, 2, dtype="i4"), 50_000)
    memory = jax.jit(train).lower(shape(150_000, 40), labels).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 300e6  # classes × classes alone would be 10 GB


@pytest.mark.slow
def test_codes_start_from_the_class_means_where_classes_outnumber_anchors():
    means, random = (
        score(jaxhash.fit(0, *identities(), **small("s2d-boost", start=start)), identities)
        for start in ("auto", "random")
    )
    assert means > random + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", jaxhash.METHODS)
def test_every_method_takes_sparse_sets_of_many_classes(method):
    features, labels = blobs()
    rare = sparse.eye_array(301, 300, k=270, format="csr")
    matrix = sparse.hstack([sparse.csr_array(np.eye(4)[labels]), rare])
    assert score(jaxhash.fit(0, features, matrix, **small(method))) > 0.45  # chance is 0.26


@pytest.mark.slow
@pytest.mark.parametrize("method", ["s2d-boost", "s2d-open"])
def test_many_classes_shard_and_stream(method, monkeypatch):
    monkeypatch.setattr("jaxhash.base.blocks.BLOCK_ROWS", 300)
    ways = {}, {"mesh": jax.make_mesh((4,), ("data",))}, {"stream": True}
    fixed = {"shrinkage": 0.1} if method == "s2d-open" else {}  # rounding may tip its choice
    scores = [
        score(jaxhash.fit(0, *identities(), **small(method, **fixed | x)), identities) for x in ways
    ]
    assert min(scores) > 0.2 and np.ptp(scores) < 0.05
