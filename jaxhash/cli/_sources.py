"""The items or queries of a collection, from a file of features or from images."""

import argparse
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.cli._flags import load_and_report, say
from jaxhash.experiment.settings import DataSettings


def read_features(
    args: argparse.Namespace | None, path: Path, model: Any, reading: dict[str, Any]
) -> Any:
    """A file of features, or images, which go through the network that the `model` expects."""
    from jaxhash import image_features
    from jaxhash.images.listing import holds_images

    path, flags = path.expanduser(), vars(args) if args else {}
    options = {x: flags[x] for x in ("network", "size", "images") if flags.get(x) is not None}
    if not holds_images(path):
        if options:
            raise InputError(f"--{next(iter(options))} has no effect on a file of features")
        return load_and_report(DataSettings(str(path), **reading))
    if any(value is not None for value in reading.values()):
        raise InputError(f"{path} holds images, so the flags for reading a file have no effect")
    if source := model and model.feature_source:
        options = {"network": source.network, "size": source.image_size} | options
    elif model and "network" not in options:
        way_out = "name it with --network and --size" if args else "give features as the queries"
        raise InputError(f"the model does not record which network made its features: {way_out}")
    return image_features(path, **options, report=say, progress=not flags.get("no_progress"))
