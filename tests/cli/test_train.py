"""Whole networks, from images to codes."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from safetensors.numpy import save_file

import jaxhash
from jaxhash.base.archive import write_archive
from jaxhash.cli import main
from jaxhash.images import training
from tests.images.test_image_features import random_weights

QUICK = ["photos", "--bits", 12, "--batch-size", 12, "--steps", 40]
NETWORKS = {
    "dsh": ["--network", "dsh"],
    "dhn": ["--network", "dhn", "--size", 32, "--model", "r.safetensors", "--learning-rate", 0.02],
}


@pytest.fixture(autouse=True)
def pixels(tmp_path, monkeypatch):
    """Three classes, each with a brighter band of its own, under tints that say nothing."""
    monkeypatch.chdir(tmp_path)
    generator = np.random.default_rng(0)
    levels = generator.integers(0, 40, (3, 8, 32, 32, 3), np.uint8)
    levels += generator.integers(0, 170, (3, 8, 1, 1, 3), np.uint8)
    for band, images in enumerate(levels):
        images[:, 10 * band : 10 * band + 10] += 40
        Path(f"photos/{band}").mkdir(parents=True)
        for row, image in enumerate(images):
            Image.fromarray(image).save(f"photos/{band}/{row}.png")
    save_file(random_weights(), "r.safetensors")
    return levels.reshape(24, -1)


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_learns_resumes_and_encodes(name, pixels, command, monkeypatch, capsys):
    Path("photos/1/broken.png").write_text("an error page")
    train = ["train", *map(str, QUICK + NETWORKS[name])]
    assert main([*train, "--out", "whole.npz"]) == 0
    printed = capsys.readouterr()
    assert "training on 24 images" in printed.err and "wrote whole.npz" in printed.out
    command("encode", "whole.npz", "--data", "photos", "--out", "codes.npz")
    model, stored = jaxhash.load("whole.npz"), np.load("codes.npz")
    codes, labels = stored["codes"], stored["labels"]
    np.testing.assert_array_equal(codes, jaxhash.encode(model, pixels))
    assert jaxhash.mean_average_precision(codes, codes, labels, labels) > 0.9
    command(*train, "--steps", 1, "--learning-rate", 1e-9, "--out", "untrained.npz")
    untrained = jaxhash.encode(jaxhash.load("untrained.npz"), pixels)
    assert jaxhash.mean_average_precision(untrained, untrained, labels, labels) < 0.7
    assert "wrote" in command("search", "codes.npz", "--rows", 0, "--sheet", "sheet.png")

    def interrupted(*arguments, step=training.step, calls=[]):  # noqa: B006
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(training, "step", interrupted)
    monkeypatch.setattr(training, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    assert main([*train, "--out", "resumed.npz"]) == 130
    if name == "dhn":  # in the layout of earlier releases
        arrays = dict(np.load(".resumed.npz.partial"))
        header = json.loads(arrays.pop("header").item())
        write_archive(".resumed.npz.partial", "checkpoint", 1, header, arrays)
    assert "unfinished run" in command(*train, "--out", "resumed.npz", "--seed", 1, fails=True)
    assert main([*train, "--out", "resumed.npz"]) == 0
    assert "resuming after step 5" in capsys.readouterr().err
    np.testing.assert_array_equal(
        *(jaxhash.project(x, pixels) for x in (model, jaxhash.load("resumed.npz")))
    )
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["photos", "--size", 64], "--size has no effect"),
        (["photos", "--model", "resnet18"], "--model has no effect"),
        (["photos", "--train-size", 25], "--train-size must be a whole number from 2 to 24"),
        (["photos", "--learning-rate", "nan"], "--learning-rate must be"),
        (["photos", "--batch-size", 1], "--batch-size must be"),
        (["photos/0"], "no labels"),
    ],
)
def test_bad_input_is_refused(arguments, cause, command):
    assert cause in command("train", *arguments, "--network", "dsh", "--out", "m.npz", fails=True)
    assert not Path("m.npz").exists()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"backbone": "resnet18"}, "^backbone has no effect"),
        ({"train_size": 25}, "^train_size must be"),
        ({"network": "dhn", "size": 8}, "^size must be .* at least 32"),
    ],
)
def test_a_python_call_names_its_own_argument(keywords, cause):
    with pytest.raises(jaxhash.InputError, match=cause):
        jaxhash.train_network("photos", **keywords)


def test_a_lack_of_memory_names_the_flags_that_help(command):
    huge = [*NETWORKS["dhn"], "--size", 1_000_000, "--out", "m.npz"]
    error = command("train", "photos", *huge, fails=True)
    assert "lower --train-size, --batch-size or --size" in error


def test_minus_one_in_a_list_is_not_taken_for_a_class(command):
    lines = [f"photos/{x}/{row}.png {x if row else -1}" for x in range(3) for row in range(8)]
    Path("list.txt").write_text("\n".join(lines))
    train = "train", "list.txt", *NETWORKS["dsh"], "--steps", 1, "--out", "m.npz"
    assert "usually means no label" in command(*train, fails=True)
    data = jaxhash.image_features("list.txt", network="r.safetensors", size=32, out="f.npz")
    for use in (lambda: jaxhash.fit(0, data), lambda: jaxhash.load_dataset("f.npz")):
        with pytest.raises(jaxhash.InputError, match="usually means no label"):
            use()
    assert jaxhash.load_dataset("f.npz", unlabelled=-1).labels.sum(0).tolist() == [7, 7, 7]
    assert len(jaxhash.load_dataset("f.npz", unlabelled="").classes) == 4
