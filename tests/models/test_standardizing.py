"""Columns in different units."""

import logging

import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.methods.registry import METHODS
from jaxhash.models.standardizing import columns_differ_in_scale, describe_scaling
from tests.support import blobs, score, small
from tests.sweep.support import quick, results, trials_in


def in_units(rows=301, seed=0, marker=False):
    """`blobs`, with one column of loud noise and the others in units of their own."""
    features, labels = blobs(rows, seed)
    generator = np.random.default_rng(seed)
    features[:, 0] = 1e4 * generator.lognormal(0, 2 if marker else 0.3, rows)
    features = features * np.logspace(1, -3, 10, dtype="f4") + 5
    if marker:
        features[generator.random(rows) < 0.1, 1:4] = -9999
    return features, labels


def fitted(method="s2d-boost", **options):
    return jaxhash.fit(0, *in_units(), **small(method, **options))


@pytest.mark.parametrize(
    "method",
    [
        x if x in ("s2d-boost", "pca-itq") else pytest.param(x, marks=pytest.mark.slow)
        for x in METHODS
    ],
)
def test_every_method_does_as_well_as_with_z_scores(method, tmp_path):
    features = in_units()[0]

    def z_scores(seed):
        rows, labels = in_units(seed=seed)
        return (rows - features.mean(0)) / features.std(0), labels

    by_hand = jaxhash.fit(0, *z_scores(0), **small(method, standardize=False))
    jaxhash.save(fitted(method), tmp_path / "m.npz")
    assert score(jaxhash.load(tmp_path / "m.npz"), in_units) > score(by_hand, z_scores) - 0.03
    assert np.load(tmp_path / "m.npz")["format_version"] == 4


def test_markers_and_heavy_tails_are_clipped():
    def make(seed=0):
        return in_units(seed=seed, marker=True)

    model = jaxhash.fit(0, *make(), **small("s2d-boost"))
    assert "clipped" in describe_scaling(model) and score(model, make) > 0.8


def test_it_is_reported_and_can_be_forced_either_way(caplog):
    with caplog.at_level(logging.WARNING, "jaxhash"):
        model = fitted()
    assert len(caplog.messages) == 1 and "columns are standardised" in caplog.text
    for raw in (fitted(standardize=False), fitted(preset="paper")):
        assert describe_scaling(raw) is None and score(raw, in_units) < 0.6
    forced = jaxhash.fit(0, *blobs(), **small("s2d-boost", standardize=True, normalize=True))
    assert describe_scaling(forced).endswith("to unit length")
    rows = in_units()[0]
    for values in (model.function(rows), jax.jit(jaxhash.project)(model, rows)):
        np.testing.assert_allclose(values, jaxhash.project(model, rows), atol=1e-3)


def test_without_labels_the_scales_alone_decide():
    model = jaxhash.fit(0, in_units()[0], **small("pca-itq"))
    components = (blobs()[0] - blobs()[0].mean(0)) * np.logspace(2, -2, 10, dtype="f4")
    assert score(model, in_units) > 0.7
    assert describe_scaling(jaxhash.fit(0, components, **small("pca-itq"))) is None


def test_a_collection_compares_the_standardised_rows():
    (queries, asking), (rows, labels) = in_units(seed=1), in_units(seed=2)
    found = jaxhash.first_results(fitted(), queries, rows, asking, labels)
    assert min(scores.precision_at_10 for scores in found.values()) > 0.85


def test_embeddings_and_pixels_are_not_even_tried():
    generator = np.random.default_rng(0)
    embeddings = generator.normal(size=(500, 384)) * generator.lognormal(0, 0.4, 384)
    for rows in (embeddings, embeddings.clip(min=0), jaxhash.load_dataset("digits").features):
        assert not columns_differ_in_scale(rows)
    assert columns_differ_in_scale(np.hstack([100 * embeddings[:, :20], embeddings[:, 20:25]]))


@pytest.mark.slow
def test_a_sweep_standardises_and_says_so(command, tmp_path):
    np.savez(tmp_path / "d.npz", **dict(zip("Xy", in_units(376), strict=True)))
    command(*quick(tmp_path / "d.npz", tmp_path, trials=4))
    assert min(trial.value for trial in trials_in(tmp_path)) > 0.6
    assert "standardised" in results(tmp_path)["results"][0]["scaling"]


def test_a_column_that_drowns_the_others_is_standardised_despite_wrong_labels():
    features, labels = blobs()
    features[:, 0] = 1e4 * np.sign(features[:, 0])
    labels[::8] = (labels[::8] + 1) % 4
    model = jaxhash.fit(0, features, labels, **small("s2d-boost"))
    assert not isinstance(model.function.kernel.normalize, jax.Array)
