import numpy as np
import pytest

import jaxhash
from jaxhash.base import blocks
from jaxhash.solvers import ridge
from tests.support import blobs, hidden_rule, score, small


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 64)


@pytest.mark.parametrize(
    "options",
    [{"selection": "balance"}, {"preset": "paper"}, {"beta": 0.1, "selection": "balance"}],
)
@pytest.mark.slow
def test_streaming_from_a_mapped_file_gives_the_same_model(options, tmp_path):
    features, labels = blobs()
    np.save(tmp_path / "x.npy", features)
    mapped, options = np.load(tmp_path / "x.npy", mmap_mode="r"), small("s2d-boost", **options)
    trainer = jaxhash.Trainer(0, mapped, labels)
    whole, streamed = (trainer.fit(stream=stream, **options) for stream in (False, True))
    values = [jaxhash.project(fit.model, features) for fit in (whole, streamed)]
    np.testing.assert_allclose(*values, atol=2e-3)
    np.testing.assert_array_equal(streamed.history["flipped"], whole.history["flipped"])
    np.testing.assert_allclose(streamed.history["objective"], whole.history["objective"], 1e-3)


@pytest.mark.slow
def test_rounding_may_tip_a_close_selection_but_not_its_score():
    models = [jaxhash.fit(0, *blobs(), **small("s2d-boost"), stream=x) for x in (False, True)]
    assert score(models[0]) == pytest.approx(score(models[1]), abs=0.02)


@pytest.mark.slow
def test_an_iteration_reads_the_features_once(monkeypatch):
    reads = []
    monkeypatch.setattr(
        "jaxhash.methods.training_set.for_device", lambda rows: reads.append(len(rows)) or rows
    )
    totals = []
    for iterations in (1, 2):
        reads.clear()
        jaxhash.fit(0, *blobs(), stream=True, **small("s2dhmlr", iterations=iterations))
        totals.append(sum(reads))
    assert 301 <= totals[1] - totals[0] < 2 * 301


@pytest.mark.slow
def test_refinement_streams_its_start(monkeypatch):
    given, factorise = [], ridge.factorise
    monkeypatch.setattr(
        ridge, "factorise", lambda *x, **y: given.append(x[0]) or factorise(*x, **y)
    )
    fit = jaxhash.Trainer(0, *hidden_rule()).fit(stream=True, **small("s2d-refine", noise=0.3))
    assert len(fit.history["loss"]) == 120
    assert given and all(isinstance(values, blocks.Blocks) for values in given)


@pytest.mark.slow
def test_what_does_not_fit_is_streamed_or_refused(monkeypatch):
    trainer = jaxhash.Trainer(0, *blobs())
    monkeypatch.setenv("JAXHASH_MEMORY_GB", "0.0003")
    assert trainer.fit(**small("s2d-boost")).codes is None  # as only when streamed
    with pytest.raises(ValueError, match=r"needs about 0\.\d MB of memory.*or stream"):
        trainer.fit(**small("s2d-boost"), stream=False)
    with pytest.raises(ValueError, match="use fewer anchors"):
        trainer.fit(**small("s2d-boost", anchors=300))
