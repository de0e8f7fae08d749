"""NDCG, MAP@R, Recall@K, each query's AP, and rankings that leave some items out."""

import itertools
import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.metrics import ndcg_score

import jaxhash
from jaxhash import average_precisions, mean_average_precision, ndcg, recall_at_k
from tests import reference
from tests.retrieval.test_metrics import ranked
from tests.support import seeded

pytestmark = pytest.mark.device

_GENERATOR = np.random.default_rng(0)
CODES, IDS = _GENERATOR.integers(0, 256, (120, 1), np.uint8), _GENERATOR.integers(0, 5, 120)
TAGS, CAMERAS = _GENERATOR.random((120, 40)) < 0.1, _GENERATOR.integers(0, 3, 120)


def at_r(relevant):
    total = sum(relevant)
    return reference.average_precision(relevant, total) * sum(relevant[:total]) / max(total, 1)


@seeded(40)
@given(
    st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=5, max_size=5), st.integers(1, 6)
)
def test_they_are_the_mean_over_all_orders_of_the_ties(items, k):
    orders = [
        [hit for _, hit in sorted(order, key=lambda item: item[0])]
        for order in itertools.permutations(items)
    ]
    sides = ranked(*zip(*items, strict=True))
    for ties, among in (("expected", orders), ("index", orders[:1])):
        assert mean_average_precision(*sides, "R", ties) == pytest.approx(
            np.mean([*map(at_r, among)])
        )
        assert recall_at_k(*sides, k, ties) == pytest.approx(np.mean([any(x[:k]) for x in among]))


@pytest.mark.parametrize("k", [None, 1, 17])
@pytest.mark.parametrize("labels", [IDS, TAGS, sparse.csr_array(np.pad(TAGS, ((0, 0), (300, 0))))])
def test_ndcg_agrees_with_scikit_learn(labels, k):
    matrix = np.eye(5)[IDS] if labels is IDS else TAGS * 1.0
    gains, distances = (
        2 ** (matrix[:20] @ matrix[20:].T) - 1,
        reference.hamming(CODES[:20], CODES[20:]),
    )
    found = ndcg(CODES[:20], CODES[20:], labels[:20], labels[20:], k)
    assert found == pytest.approx(ndcg_score(gains, -distances, k=k))


@pytest.mark.parametrize("ties", ["expected", "index"])
@pytest.mark.parametrize("groups", [None, CAMERAS, np.array(["a", "b", "c"])[CAMERAS]])
def test_a_query_finds_neither_itself_nor_a_match_of_its_group(groups, ties):
    own = np.arange(120) if groups is None else groups
    found = average_precisions(CODES, None, IDS, None, "R", ties, query_groups=groups)
    for row in range(3):
        others = (IDS[row] != IDS) | (own[row] != own)
        sides = CODES[[row]], CODES[others], IDS[[row]], IDS[others]
        assert found[row] == pytest.approx(mean_average_precision(*sides, "R", ties))
    apart = {"query_groups": own[:3], "database_groups": own}
    assert average_precisions(CODES[:3], CODES, IDS[:3], IDS, "R", ties, **apart) == pytest.approx(
        found[:3]
    )


def test_they_work_under_jit():
    def scores(codes, labels, groups):
        sides, more = (codes, None, labels, None), {"query_groups": groups}
        at_r = mean_average_precision(*sides, "R", **more)
        return [ndcg(*sides, 9, **more), recall_at_k(*sides, 2, **more), at_r]

    given = CODES, TAGS, CAMERAS
    np.testing.assert_allclose(jax.jit(scores)(*given), scores(*given), rtol=1e-4)


@pytest.mark.parametrize(
    ("sides", "more", "fault"),
    [
        ((CODES, None, IDS, IDS), {}, "must be None too"),
        ((CODES, CODES, IDS, IDS), {"query_groups": CAMERAS}, "together"),
        ((CODES, None, IDS, None), {"query_groups": CAMERAS[1:]}, "query groups"),
    ],
)
def test_sides_that_do_not_match_are_refused(sides, more, fault):
    with pytest.raises(jaxhash.InputError, match=fault):
        recall_at_k(*sides, **more)


def test_one_spelling_serves_evaluate_and_the_sweep(command, data_file, tmp_path):
    jaxhash.write_codes(path := tmp_path / "codes.npz", jaxhash.Codes(CODES, 8, IDS))
    sides = CODES, None, IDS, None
    expected = {
        "map@7": mean_average_precision(*sides, 7),
        "map@R": mean_average_precision(*sides, "R"),
        "ndcg@7": ndcg(*sides, 7),
        "recall@2": recall_at_k(*sides, 2),
        "precision@radius1": jaxhash.precision_within_radius(*sides, 1),
    }
    found = json.loads(
        command("evaluate", path, "--queries", path, "--json", "--metrics", *expected)
    )
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    quick = {"bits": 12, "trials": 1, "method": "pca-rr", "progress": False}
    result = jaxhash.tune(data_file, metric="ndcg@7", **quick)
    assert result.study.metric_names == ["validation NDCG@7"]
    assert "NDCG@7" in str(result) and f"{result.scores['test_score']:.4f}" in str(result)
    with pytest.raises(jaxhash.InputError, match="there is no metric"):
        jaxhash.tune(data_file, metric="recall", **quick)


@pytest.mark.parametrize("groups", [["a", "a", "b", "c"], [0.25, 0.25, 0.5, 0.75]])
def test_groups_may_have_any_names_under_jit(groups):
    codes, labels = np.uint8([[0], [0], [3], [1]]), np.array([0, 0, 0, 1])

    def score(codes):
        return mean_average_precision(codes, None, labels, None, query_groups=groups)

    assert 0 < score(codes) == pytest.approx(float(jax.jit(score)(codes)))
