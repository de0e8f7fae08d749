"""python -m benchmarks.images FOLDER: extraction against PyTorch's forward pass, on the same cores.

It needs `torch` and `transformers`. Only our time includes decoding and resizing.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import measure
from jaxhash.base.errors import require
from jaxhash.base.text import markdown_table
from jaxhash.images.backbone import load_backbone
from jaxhash.images.extraction import feature_reader
from jaxhash.images.image_set import ImageReader
from jaxhash.images.listing import read_source
from jaxhash.images.resnet import IMAGENET_DEVIATION, IMAGENET_MEAN

_BATCH = 16
_CASES = ("resnet18", 64, 256), ("resnet18", 160, 128), ("dinov2-small", 224, 32)


def compare(folder: Path, name: str, size: int, count: int) -> list[str]:
    torch, transformers = require("torch", "torch"), require("transformers", "torch")
    backbone, images, rows = load_backbone(name).sized(size), read_source(folder), np.arange(count)
    if name == "resnet18":  # the same layers, with random weights
        shape = {"layer_type": "basic", "depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512]}
        network = transformers.ResNetModel(transformers.ResNetConfig(**shape)).eval()
    else:
        network = transformers.AutoModel.from_pretrained(backbone.file.parent)
    pixels = ImageReader(size, resample=backbone.resample).read(images, print, rows=rows)[0]
    scaled = torch.tensor((pixels / 255 - IMAGENET_MEAN) / IMAGENET_DEVIATION).float()
    channels_last = scaled.permute(0, 3, 1, 2)

    def theirs(inputs: Any) -> np.ndarray:
        with torch.inference_mode():
            return np.concatenate([network(x).pooler_output for x in inputs.split(_BATCH)])

    ours = partial(feature_reader(backbone, _BATCH, "").read, images, print, rows=rows)
    line = [name, str(size)]
    for inputs in (channels_last.contiguous(), channels_last):
        timing = measure(ours, partial(theirs, inputs), repeats=3)
        line.append(f"{1 / timing.ratio:.2f} ({count / timing.seconds:.0f} a second)")
    if name == "resnet18":
        return [*line, ""]
    unit = [x / np.linalg.norm(x, axis=1)[:, None] for x in (ours()[0], theirs(inputs))]
    return [*line, f"{np.sum(unit[0] * unit[1], axis=1).min():.6f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.images")
    parser.add_argument("folder", type=Path, help="of at least 256 images")
    folder = parser.parse_args().folder
    header = ["network", "size", "times PyTorch's speed", "and with channels last", "least cosine"]
    print(markdown_table([header, *(compare(folder, *case) for case in _CASES)]), flush=True)
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "jaxhash", "features", folder, "--out", f"{out}/f.npz"]
        run = partial(subprocess.run, capture_output=True, check=True)
        small, large = (partial(run, [*command, "--size", size]) for size in ("64", "160"))
        timing = measure(small, large, repeats=1)
    print(
        f"\nThe command takes {timing.seconds:.1f} s at 64 px, {timing.ratio:.2f} of that at 160."
    )


if __name__ == "__main__":
    main()
