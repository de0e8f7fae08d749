import numpy as np
import pytest

import jaxhash
from jaxhash.training import blocks, needs
from tests.support import blobs, small


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in (blocks, needs):
        monkeypatch.setattr(module, "BLOCK_ROWS", 64)


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"beta": 0.1}])
def test_streaming_from_a_mapped_file_gives_the_same_model(options, tmp_path):
    features, labels = blobs()
    np.save(tmp_path / "x.npy", features)
    mapped, options = np.load(tmp_path / "x.npy", mmap_mode="r"), small("s2d-boost", **options)
    models = [jaxhash.fit(0, mapped, labels, stream=stream, **options) for stream in (False, True)]
    np.testing.assert_allclose(*(jaxhash.project(x, features) for x in models), atol=2e-3)


def test_what_does_not_fit_is_streamed_or_refused(monkeypatch):
    trainer = jaxhash.Trainer(0, *blobs())
    monkeypatch.setenv("JAXHASH_MEMORY_GB", "0.0003")
    assert trainer.fit(**small("s2d-boost")).codes is None  # as only when streamed
    with pytest.raises(ValueError, match=r"needs about 0\.\d MB of memory.*or stream"):
        trainer.fit(**small("s2d-boost"), stream=False)
    with pytest.raises(ValueError, match="use fewer anchors"):
        trainer.fit(**small("s2d-boost", anchors=300))
