"""A pretrained network of any kind that we implement, with the images that it expects."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.errors import InputError, message
from jaxhash.images import resnet, vit, weights
from jaxhash.images.decoding import BILINEAR
from jaxhash.images.resnet import load_resnet
from jaxhash.images.vit import ARCHITECTURES, load_vit

SMALLEST_SIZE = 32


class Backbone(NamedTuple):
    network: Any
    forward: Callable[[Any, np.ndarray], Any]  # from the network and uint8 pixels to features
    file: Path
    size: int = 224
    resample: int = BILINEAR  # the number of Pillow's filter
    patch: int = 1  # what the size must be a multiple of

    def sized(self, size: int | None) -> "Backbone":
        """For images of this size, or by default of its own."""
        size = self.size if size is None else size
        if size % self.patch:
            rule = message("{size} must be a multiple of this model's patches of ")
            larger = size - size % self.patch + self.patch
            raise InputError(rule + f"{self.patch} pixels, such as {larger}, not {size}")
        return self._replace(size=size)


def load_backbone(model: str) -> Backbone:
    """By a short name, a Hugging Face repository, a folder or a file."""

    def check(config: dict[str, Any]) -> None:
        if str(kind := config.get("model_type", "vit")) not in ARCHITECTURES:
            raise InputError(
                f"{model} has the architecture {kind!r} of transformers, which is not implemented: "
                "choose a 'dinov2', a 'vit', or a plain ResNet from timm or torchvision"
            )

    file = weights.locate(model, check)
    if "model_type" not in weights.configuration(file)[0]:
        return Backbone(load_resnet(file), resnet.pooled_features, file)
    network, size, resample = load_vit(file)
    return Backbone(network, vit.class_tokens, file, size, resample, len(network.patches))
