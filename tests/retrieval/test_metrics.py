import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhash
from tests import reference
from tests.support import seeded

pytestmark = pytest.mark.device

QUERY = np.zeros((1, 1), np.uint8)


def ranked(distances, relevant):
    """The arguments of a metric, for one query."""
    codes = np.uint8([[(1 << distance) - 1] for distance in distances])
    return QUERY, codes, [1], np.array(relevant, int)


def random_case(seed=0, items=700):
    generator = np.random.default_rng(seed)
    codes = generator.integers(0, 256, (items + 20, 2), np.uint8)
    labels = generator.integers(0, 40, items + 20)  # more than one word of them
    return codes[:20], codes[20:], labels[:20], labels[20:]


@pytest.mark.parametrize("ties", ["expected", "index"])
@pytest.mark.parametrize(
    ("relevant", "k", "expected"),
    [
        ([1, 0, 1, 0], 3, 5 / 6),
        ([1, 0, 0, 1], 3, 1),
        ([0, 1, 0, 0], 1, 0),
        ([0, 1, 0, 0], None, 0.5),
    ],
)
def test_rankings_from_bug_reports(relevant, k, expected, ties):
    assert jaxhash.mean_average_precision(*ranked(range(4), relevant), k, ties) == pytest.approx(
        expected
    )


def test_equal_codes_score_the_same_in_any_order():
    for relevant in itertools.permutations([1, 1, 0, 0]):
        assert jaxhash.mean_average_precision(*ranked([0] * 4, relevant)) == pytest.approx(49 / 72)


@pytest.mark.parametrize("ties", ["expected", "index"])
def test_a_query_with_no_relevant_item_stays_in_the_mean(ties):
    codes = np.uint8([[0], [255]])
    assert jaxhash.mean_average_precision(codes, codes, [0, 2], [0, 1], ties=ties) == pytest.approx(
        0.5
    )


@seeded(60)
@given(
    st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=6, max_size=6), st.integers(1, 7)
)
def test_expected_scores_equal_the_mean_over_all_orders(items, k):
    ties = [[hit for at, hit in items if at == distance] for distance in range(3)]
    orders = [sum(order, ()) for order in itertools.product(*map(itertools.permutations, ties))]
    arguments = ranked(*zip(*items, strict=True))
    expected = np.mean([reference.average_precision(order, k) for order in orders])
    assert jaxhash.mean_average_precision(*arguments, k) == pytest.approx(expected, abs=1e-10)
    assert jaxhash.precision_at_k(*arguments, k) == pytest.approx(np.mean(np.array(orders)[:, :k]))


def test_a_cut_off_within_a_large_tie_matches_sampling():
    generator, relevant = np.random.default_rng(0), np.arange(3000) % 3 == 0
    sampled = [
        reference.average_precision(generator.permutation(relevant), 500) for _ in range(4000)
    ]
    ours = jaxhash.mean_average_precision(*ranked([0] * 3000, relevant), 500)
    assert ours == pytest.approx(np.mean(sampled), abs=4 * np.std(sampled) / 4000**0.5)


@pytest.mark.parametrize("k", [None, 50, 10**6])
@pytest.mark.filterwarnings("ignore:k=5000 covers")
def test_index_ties_are_a_stable_sort(k):
    case = random_case()
    ours = jaxhash.mean_average_precision(*case, k, "index")
    assert ours == pytest.approx(reference.stable_map(*case, k), abs=1e-6)
    first = np.argsort(reference.hamming(*case[:2]), kind="stable")[:, : k or 5000]
    expected = np.mean(case[3][first] == case[2][:, None])
    assert jaxhash.precision_at_k(*case, k or 5000, "index") == pytest.approx(expected)


@pytest.mark.parametrize("ties", ["expected", "index"])
def test_every_form_of_labels_gives_the_same(ties):
    *codes, query_labels, labels = random_case()
    expected = jaxhash.mean_average_precision(*codes, query_labels, labels, 50, ties)
    for form in (np.eye(40), 2 * np.eye(40) - 1, np.arange(40).astype(str), 2**40 * np.arange(40)):
        ours = jaxhash.mean_average_precision(*codes, form[query_labels], form[labels], 50, ties)
        assert ours == pytest.approx(expected)
    traced = jax.jit(lambda *arrays: jaxhash.mean_average_precision(*arrays, 50, ties))
    assert traced(*codes, query_labels, labels) == pytest.approx(expected, abs=1e-4)


def test_the_radius_curve_with_several_labels_and_empty_balls():
    queries, database, *_ = random_case()
    labels = np.random.default_rng(1).random((720, 40)) < 0.05
    arguments = queries, database, labels[:20], labels[20:]
    within = reference.hamming(queries, database)[..., None] <= np.arange(17)
    relevant = (labels[:20] @ labels[20:].T)[..., None]
    hits = (within & relevant).sum(1)
    assert (within.sum(1)[:, 2] == 0).any()
    curve = jaxhash.precision_recall_by_radius(*arguments)
    np.testing.assert_allclose(curve.precision, np.mean(hits / within.sum(1).clip(1), 0))
    np.testing.assert_allclose(curve.recall, np.mean(hits / relevant.sum(1).clip(1), 0))
    assert jaxhash.precision_within_radius(*arguments) == curve.precision[2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ties": "random"}, "ties must be"),
        ({"k": 0}, "k must be"),
        ({"database_labels": [1, 2]}, "different row counts"),
        ({"database_labels": ["1"]}, "text and the other numbers"),
        ({"database_labels": [[0, 1]]}, "give both in one form"),
        ({"database_codes": np.zeros((1, 2), np.uint8)}, "codes of different lengths"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    good = {"database_codes": QUERY, "query_labels": [1], "database_labels": [1]}
    with pytest.raises(ValueError, match=message):
        jaxhash.mean_average_precision(QUERY, **good | change)
