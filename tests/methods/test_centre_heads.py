"""CSQ's and OrthoHash's centres and losses, against their definitions."""

import jax
import numpy as np
import pytest
from scipy.special import log_softmax

import jaxhash
from jaxhash.base.compiling import usual_settings
from jaxhash.base.label_matrix import LabelSets
from jaxhash.methods._baselines import csq, orthohash
from jaxhash.methods._baselines.centres import hash_centres
from tests.support import blobs, small

KEY = jax.random.key(0)
OUTPUTS = np.random.default_rng(0).normal(size=(2, 8)).astype("f4")
LABELS = np.float32([[0, 1, 0, 0], [1, 0, 1, 1]])
FORMS = [LABELS, LabelSets(np.int32([[1, -1, -1], [0, 2, 3]]), 4)]
centres = usual_settings(lambda *arguments: np.asarray(hash_centres(*arguments)))


def test_centres_are_orthogonal_while_they_can_be_and_then_balanced():
    codes = centres(KEY, 20, 8)
    np.testing.assert_array_equal(codes[:8] @ codes[:8].T, 8 * np.eye(8))
    np.testing.assert_array_equal(codes[8:16], -codes[:8])
    assert not codes[16:].sum(1).any()
    assert len(np.unique(centres(KEY, 10, 12), axis=0)) == 10


@pytest.mark.parametrize("labels", FORMS, ids=["dense", "sets"])
@usual_settings
def test_the_losses(labels):
    constants = jax.numpy.asarray(centres(KEY, 4, 8)), np.full(8, 0.5, "f4")
    wanted = LABELS @ centres(KEY, 4, 8) > 0
    chance = (np.tanh(OUTPUTS) + 1) / 2
    expected = np.mean(0.05 * (abs(2 * chance - 1) - 1) ** 2 - np.log(abs(~wanted - chance)))
    assert csq.csq(OUTPUTS, labels, constants, quantization=0.05) == pytest.approx(expected, 1e-5)

    cosines = OUTPUTS @ centres(KEY, 4, 8).T / np.linalg.norm(OUTPUTS, axis=1)[:, None] / 8**0.5
    chances = log_softmax(8 * (cosines - 0.2 * LABELS), axis=1)
    expected = -np.mean((chances * LABELS).sum(1) / [1, 3])
    assert orthohash.orthohash(OUTPUTS, LABELS, constants[0]) == pytest.approx(expected, 1e-5)


@pytest.mark.slow
def test_orthohash_keeps_its_batch_normalisation():
    values = jaxhash.project(jaxhash.fit(0, *blobs(), **small("orthohash")), blobs()[0])
    np.testing.assert_allclose([values.mean(0), values.std(0) - 1], 0, atol=1e-3)
