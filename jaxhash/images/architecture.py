"""Telling a plain ResNet from the variants whose tensors have the same names and shapes.

Anti-aliasing, dilation and other activations have no weights. Only a configuration shows them.
"""

import re
from pathlib import Path

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.images.resnet import IMAGENET_DEVIATION, IMAGENET_MEAN
from jaxhash.images.weights import read_json

_PLAIN = re.compile(r"((tv|ssl|swsl|gluon|wide)_)?resnet\d+(_2|_v1b)?")
_ANTI_ALIASED = re.compile(r"res(net|next)(aa|blur)\d+\w*")
_HARMLESS = re.compile(r"num_classes|pretrained\w*|drop\w*|zero_init_last|layers|base_width")


def check_plain(weights: Path) -> None:
    """Go by timm's `config.json` beside the weights, or without one by their path."""
    config = read_json(weights.with_name("config.json"))
    config = config if "architecture" in config else {}
    named = _ANTI_ALIASED.search("/".join(weights.parts[-4:]).lower())
    architecture = str(config.get("architecture") or (named[0] if named else "resnet18"))
    changes = [name for name in config.get("model_args") or () if not _HARMLESS.fullmatch(name)]
    inputs = config.get("pretrained_cfg") or config
    statistics = {"mean": IMAGENET_MEAN, "std": IMAGENET_DEVIATION}
    if not _PLAIN.fullmatch(architecture.partition(".")[0]):
        cause = f"it is a {architecture}"
    elif changes:
        cause = f"its configuration sets {changes[0]}"
    elif not all(np.allclose(inputs.get(key, x), x, atol=1e-3) for key, x in statistics.items()):
        cause = "it scales its inputs by other than ImageNet's mean and deviation"
    else:
        return
    raise InputError(f"{weights} is not a plain ResNet, and would give wrong features: {cause}")
