import argparse
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from safetensors.numpy import save_file

import jaxhash
from jaxhash.base.errors import InputError
from jaxhash.cli._images import FEATURES
from jaxhash.images import image_set, weights
from jaxhash.images.extraction import image_features
from jaxhash.images.resnet import load_resnet, pooled_features
from tests.support import compilations

PIXELS = np.random.default_rng(0).integers(0, 256, (7, 32, 32, 3), np.uint8)
BLOCKS = ["layer1.0", "layer2.0", "layer2.1", "layer3.0", "layer4.0"]


def random_weights(bottleneck=False, seed=0):
    """A narrow ResNet with timm's names."""
    random, tensors = np.random.default_rng(seed), {"fc.bias": np.zeros(3)}

    def add(convolution, norm, inputs, outputs, side):
        kernel = random.normal(size=(outputs, inputs, side, side))
        tensors[f"{convolution}.weight"] = kernel / np.sqrt(kernel[0].size)
        for part in ("weight", "running_var"):
            tensors[f"{norm}.{part}"] = random.uniform(0.5, 1.5, outputs)
        for part in ("bias", "running_mean"):
            tensors[f"{norm}.{part}"] = random.normal(0, 0.2, outputs)
        tensors[f"{norm}.num_batches_tracked"] = np.array(1)

    add("conv1", "bn1", 3, 5, 7)
    inputs = 5
    for block in BLOCKS:
        outputs = 4 + bottleneck + int(block[5])
        layers = [(inputs, 4, 1), (4, 4, 3), (4, outputs, 1)]
        if not bottleneck:
            layers = [(inputs, outputs, 3), (outputs, outputs, 3)]
        for number, layer in enumerate(layers, start=1):
            add(f"{block}.conv{number}", f"{block}.bn{number}", *layer)
        if inputs != outputs:
            add(f"{block}.downsample.0", f"{block}.downsample.1", inputs, outputs, 1)
        inputs = outputs
    return tensors


def reference(tensors, pixels):
    """The network in float64 NumPy, channels first, with batch normalisation as its own step."""

    def windows(maps, side, stride):
        padded = np.pad(maps, [(0, 0), (0, 0), (side // 2,) * 2, (side // 2,) * 2])
        return sliding_window_view(padded, (side, side), axis=(2, 3))[:, :, ::stride, ::stride]

    def layer(maps, convolution, norm, stride=1):
        kernel = tensors[f"{convolution}.weight"]
        maps = np.einsum("nchwij,ocij->nohw", windows(maps, kernel.shape[-1], stride), kernel)
        mean, variance, weight, bias = (
            tensors[f"{norm}.{part}"][:, None, None]
            for part in ("running_mean", "running_var", "weight", "bias")
        )
        return (maps - mean) / np.sqrt(variance + 1e-5) * weight + bias

    maps = ((pixels / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]).transpose(0, 3, 1, 2)
    maps = windows(layer(maps, "conv1", "bn1", 2).clip(0), 3, 2).max(axis=(4, 5))
    for name in BLOCKS:
        stride = 2 if name in ("layer2.0", "layer3.0", "layer4.0") else 1
        strides = (1, stride, 1) if f"{name}.conv3.weight" in tensors else (stride, 1)
        branch = maps
        for number, step in enumerate(strides, start=1):
            branch = layer(branch.clip(0), f"{name}.conv{number}", f"{name}.bn{number}", step)
        if f"{name}.downsample.0.weight" in tensors:
            maps = layer(maps, f"{name}.downsample.0", f"{name}.downsample.1", stride)
        maps = (maps + branch).clip(0)
    return maps.mean(axis=(2, 3))


def assert_features(features, pixels, **network):
    expected = reference(random_weights(**network), pixels)
    assert len(np.unique(expected.round(3), axis=0)) == len(pixels)
    np.testing.assert_allclose(features, expected, atol=1e-4)


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """Seven images and a network, with a checkpoint after every batch of two."""
    monkeypatch.setattr(image_set, "CHUNK_ROWS", 2)
    (tmp_path / "images").mkdir()
    for row, pixels in enumerate(PIXELS):
        Image.fromarray(pixels).save(tmp_path / f"images/{row}.png")
    save_file(random_weights(), tmp_path / "tiny.safetensors")
    return {
        "source": tmp_path / "images",
        "out": tmp_path / "out/features.npz",
        "network": str(tmp_path / "tiny.safetensors"),
        "size": 32,
        "batch_size": 2,
    }


def run(settings):
    lines = []
    image_features(**settings, report=lines.append)
    with np.load(settings["out"]) as arrays:
        return dict(arrays), lines


@pytest.mark.parametrize("bottleneck", [False, True])
def test_the_network_matches_numpy(tmp_path, bottleneck):
    save_file(random_weights(bottleneck), tmp_path / "tiny.safetensors")
    pixels = np.random.default_rng(1).integers(0, 256, (2, 75, 75, 3), np.uint8)
    features = pooled_features(load_resnet(tmp_path / "tiny.safetensors"), pixels)
    assert_features(features, pixels, bottleneck=bottleneck)


def test_the_command_skips_unreadable_images_and_stays_aligned(tmp_path, settings, capsys):
    for part, rows in {"train": [0, 1, 2], "test": [3, 4], "database": [6, 5, 2, 1]}.items():
        lines = (f"{row}.png {row % 2} {row // 2 % 2} {row // 4}\n" for row in rows)
        (tmp_path / f"{part}.txt").write_text("".join(lines))
    (tmp_path / "images/1.png").write_text("an error page")
    (tmp_path / "images/3.png").unlink()
    parser = argparse.ArgumentParser()
    FEATURES.add_arguments(parser)
    options = [f"--{name}={settings[name]}" for name in ("out", "size")]
    options += [
        f"--model={settings['network']}",
        "--batch-size=2",
        f"--images={settings['source']}",
    ]
    FEATURES.run(parser.parse_args([str(tmp_path), *options]))

    output = capsys.readouterr()
    assert "5 images, 2 skipped" in output.out
    assert "1.png: not an image" in output.err
    assert "3.png: no such file" in output.err
    assert "7/7" in output.err
    assert [path.name for path in settings["out"].parent.iterdir()] == ["features.npz"]
    with np.load(settings["out"]) as arrays:
        rows = np.array([int(name[0]) for name in arrays["ids"]])
        assert_features(arrays["features"], PIXELS[rows])
        assert (arrays["labels"] @ [1, 2, 4]).tolist() == rows.tolist()
        parts = [rows[arrays[f"{part}_index"]].tolist() for part in ("train", "query", "database")]
        assert parts == [[0, 2], [4], [6, 5, 2]]
        assert (arrays["image_root"], arrays["image_size"]) == (str(settings["source"]), "32")


def test_a_skipped_image_is_a_warning_and_no_readable_image_is_an_error(settings, caplog):
    (settings["source"] / "1.png").write_text("an error page")
    assert "1.png" not in image_features(**settings).ids
    (warning,) = (x for x in caplog.records if x.name == "jaxhash" and x.levelname == "WARNING")
    assert "1.png: not an image" in warning.message
    for path in settings["source"].iterdir():
        path.write_text("an error page")
    with pytest.raises(InputError, match=r"no image in .* could be read"):
        image_features(**settings)
    assert [path.name for path in settings["out"].parent.iterdir()] == ["features.npz"]


def test_a_short_last_batch_needs_no_second_compilation(settings):
    pooled_features.clear_cache()
    with compilations() as seen:
        arrays, _ = run(settings)
    assert [x["fun_name"] for x in seen].count("jit(pooled_features)") == 1
    assert "labels" not in arrays
    assert_features(arrays["features"], PIXELS)


def test_cifar_batches_give_features_and_a_split(tmp_path, settings):
    records = np.column_stack([np.arange(7), PIXELS.transpose(0, 3, 1, 2).reshape(7, -1)])
    records[:5].astype(np.uint8).tofile(tmp_path / "data_batch_1.bin")
    records[5:].astype(np.uint8).tofile(tmp_path / "test_batch.bin")
    arrays, _ = run(settings | {"source": tmp_path})
    assert_features(arrays["features"], PIXELS)
    assert arrays["labels"][arrays["query_index"]].tolist() == [5, 6]


KILLED_AT_THE_THIRD_BATCH = """
import os, signal
from pathlib import PosixPath
import numpy as np
from jaxhash.images import extraction, image_set, resnet

def network(weights, pixels, compute=resnet.pooled_features, calls=[]):
    if isinstance(pixels, np.ndarray):  # a batch, and not the check of shapes on loading
        calls.append(1)
    if len(calls) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return compute(weights, pixels)

image_set.CHUNK_ROWS, resnet.pooled_features = 2, network
extraction.image_features(**{settings!r})
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_run_resumes(settings):
    script = KILLED_AT_THE_THIRD_BATCH.format(settings=settings)
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert not settings["out"].exists()
    arrays, lines = run(settings)
    assert "images kept from an interrupted run: 4" in lines
    assert_features(arrays["features"], PIXELS)


@pytest.mark.parametrize("change", ["network", "size", "list", "image", "checkpoint"])
def test_other_work_is_never_mixed_in(settings, monkeypatch, change):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxhash.images.extraction.write_arrays", stop)
        run(settings)
    pixels, seed = PIXELS.copy(), 0
    if change == "network":
        save_file(random_weights(seed=(seed := 1)), settings["network"])
    elif change == "size":
        settings["size"] = 75
        resized = [Image.fromarray(p).resize((75, 75), Image.Resampling.BILINEAR) for p in pixels]
        pixels = np.array(resized)
    elif change == "list":
        (settings["source"] / "0.png").unlink()
        pixels = pixels[1:]
    elif change == "image":
        pixels[3] //= 2
        Image.fromarray(pixels[3]).save(settings["source"] / "3.png")
    else:
        damaged, *_ = settings["out"].parent.glob("*/*.chunk")
        damaged.write_bytes(damaged.read_bytes()[:99])
    arrays, lines = run(settings)
    assert_features(arrays["features"], pixels, seed=seed)
    assert sum("is damaged" in line for line in lines) == (change == "checkpoint")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"size": 8}, "size must be a whole number of at least 32"),
        ({"size": 1_000_000}, "of memory.*lower batch_size or size"),
        ({"batch_size": 0}, "batch_size must be a whole number of at least 1"),
        ({"network": "vgg16"}, "'vgg16' is not resnet18"),
        ({"network": __file__}, "not a readable safetensors file"),
    ],
)
def test_bad_settings_are_refused(settings, change, cause):
    with pytest.raises(InputError, match=cause):
        image_features(**settings | change)


def test_a_wrong_image_folder_is_refused_at_once(tmp_path, settings):
    (tmp_path / "list.txt").write_text("0.png 1 0")
    with pytest.raises(InputError, match=r"none of the images .* with images"):
        image_features(**settings | {"source": tmp_path / "list.txt"})


@pytest.mark.parametrize(
    ("tensors", "cause"),
    [
        ({"head.weight": np.zeros(1)}, "lacks 'conv1.weight'"),
        (random_weights() | {"layer1.0.se.fc1.bias": np.zeros(1)}, "unknown tensor, layer1.0.se"),
        (random_weights() | {"layer2.1.conv1.weight": np.zeros((6, 2, 3, 3))}, "not a plain"),
    ],
)
def test_another_architecture_is_refused(tmp_path, tensors, cause):
    save_file(tensors, tmp_path / "other.safetensors")
    with pytest.raises(InputError, match=cause):
        load_resnet(tmp_path / "other.safetensors")


@pytest.mark.parametrize(
    ("name", "config", "cause"),
    [
        ("model", {"architecture": "resnetblur50"}, "it is a resnetblur50"),
        ("model", {"architecture": "resnet18", "model_args": {"aa_layer": "avg"}}, "aa_layer"),
        ("model", {"architecture": "resnet18", "pretrained_cfg": {"std": [0.5] * 3}}, "scales"),
        ("resnetaa50.a1h_in1k", {}, "it is a resnetaa50"),
    ],
)
def test_a_variant_with_a_plain_resnets_tensors_is_refused(tmp_path, name, config, cause):
    save_file(random_weights(), tmp_path / f"{name}.safetensors")
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match=cause):
        load_resnet(tmp_path / f"{name}.safetensors")
    (tmp_path / "config.json").write_text(json.dumps({"architecture": "resnet18"}))
    assert load_resnet(tmp_path / f"{name}.safetensors").width > 0


@pytest.mark.parametrize("answer", ["an outage", "no such file", "no such file, when last asked"])
def test_a_failed_download_is_not_taken_for_a_missing_file(monkeypatch, answer):
    hub = pytest.importorskip("huggingface_hub")
    kind = "EntryNotFoundError" if answer == "no such file" else "LocalEntryNotFoundError"

    def download(*_):
        raise getattr(hub.errors, kind)(answer)

    monkeypatch.setattr(hub, "hf_hub_download", download)
    monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *_: "last" in answer or None)
    with pytest.raises(jaxhash.InputError if answer == "an outage" else FileNotFoundError):
        weights._download("me/vit", "preprocessor_config.json")
