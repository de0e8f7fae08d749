from functools import partial

import numpy as np
import pytest

import jaxhash
from tests import reference

GENERATOR = np.random.default_rng(0)
VALUES = GENERATOR.integers(-500, 500, (20, 12)) / 64  # sums of these are exact
SIGNS, LABELS = GENERATOR.choice([-1, 1], (700, 12)), GENERATOR.integers(0, 3, 720)
CODES, DIFFERS = np.asarray(jaxhash.pack(SIGNS)), reference.sgn(VALUES)[:, None] != SIGNS
HAMMING, WEIGHED = DIFFERS.sum(2), (DIFFERS * abs(VALUES)[:, None]).sum(2)


def test_search_re_ranks_the_shortlist():
    beyond = np.argsort(np.argsort(HAMMING, kind="stable")) >= 30
    expected = np.argsort(np.where(beyond, np.inf, WEIGHED), kind="stable")[:, :10]
    distances, ids = jaxhash.asymmetric_search(VALUES, CODES, 10, shortlist=30)
    np.testing.assert_array_equal(ids, expected)
    np.testing.assert_array_equal(distances, np.take_along_axis(WEIGHED, ids, 1))


@pytest.mark.parametrize(("k", "shortlist"), [(None, None), (None, 50), (20, 50)])
def test_map_scores_the_re_ranked_list(k, shortlist):
    radii = np.sort(HAMMING)[:, (shortlist or 700) - 1, None]
    orders = np.argsort(np.where(radii >= HAMMING, WEIGHED, 1000 + HAMMING), kind="stable")
    hits = LABELS[20:][orders] == LABELS[:20, None]
    arguments = VALUES, CODES, LABELS[:20], LABELS[20:], k, "index"
    ours = jaxhash.asymmetric_mean_average_precision(*arguments, shortlist=shortlist)
    assert ours == pytest.approx(np.mean([reference.average_precision(row, k) for row in hits]))


@pytest.mark.parametrize("k", [None, 40])
def test_equally_sure_bits_give_the_hamming_score(k):
    signs, labels = reference.sgn(VALUES), (np.eye(3)[LABELS[:20]], np.eye(3)[LABELS[20:]])
    expected = jaxhash.mean_average_precision(jaxhash.pack(signs), CODES, *labels, k)
    assert jaxhash.asymmetric_mean_average_precision(signs, CODES, *labels, k) == pytest.approx(
        expected
    )


def test_a_match_from_the_querys_own_group_is_left_out():
    database, labels = np.uint8([[0b11], [0b01], [0b00]]), ["a", "b", "a"]
    score = partial(
        jaxhash.asymmetric_mean_average_precision, [[1.0, 2.0]], database, ["a"], labels
    )
    assert score() == pytest.approx((1 + 2 / 3) / 2)
    assert score(query_groups=["x"], database_groups=["x", "x", "y"]) == pytest.approx(1 / 2)
    with pytest.raises(jaxhash.InputError, match="together"):
        score(query_groups=["x"])
