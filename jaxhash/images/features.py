"""From a source of images to a file of features."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.extras import require
from jaxhash.base.files import replacing
from jaxhash.images import weights
from jaxhash.images.checkpoints import Checkpoints
from jaxhash.images.collection import Collection, is_file
from jaxhash.images.extraction import Extractor, Report
from jaxhash.images.sources import read_source

SMALLEST_SIZE = 32
_PIPELINE_VERSION = 1  # raise it when decoding or the network changes, to retire old checkpoints


def write_features(
    source: Path,
    out: Path,
    *,
    model: str,
    size: int,
    batch_size: int,
    images: Path | None = None,
    report: Report = lambda line: None,
    progress: bool = False,
) -> tuple[int, int]:
    """Write the features of `source` to `out`. Return how many images were written and skipped.

    `report` receives what was found and each image that is skipped, a line at a time. Until the
    run ends, finished work is kept in a hidden folder beside `out`, from which it resumes.
    """
    _check_settings(out, size, batch_size)
    require("PIL.Image", "images")
    collection = read_source(source, images)
    for line in collection.describe():
        report(line)
    _check_present(collection)

    weights_file = weights.locate(model)
    weights_digest = weights.digest(weights_file)
    count = len(collection.ids)
    extractor = Extractor(weights.load_resnet(weights_file), size, min(batch_size, count))
    extractor.check_memory(count)
    checkpoints = Checkpoints(
        out.with_name(f".{out.name}.partial"), f"{_PIPELINE_VERSION} {weights_digest} {size}"
    )
    checkpoints.folder.mkdir(parents=True, exist_ok=True)
    features, readable = extractor.extract(collection, checkpoints, report, progress)
    if not readable.any():
        checkpoints.clear()
        raise InputError(f"no image of {source} could be read")
    if not np.isfinite(features).all():
        checkpoints.clear()
        raise InputError(f"the weights in {weights_file} give features that are not finite")

    arrays: dict[str, Any] = _describing(collection.keeping(readable)) | {
        "features": features[readable],
        "network": weights.PRETRAINED.get(model, model),
        "network_sha256": weights_digest,
        "image_size": str(size),
    }
    with replacing(out) as file:
        np.savez(file, **arrays)
    checkpoints.clear()
    return int(readable.sum()), int((~readable).sum())


def _check_settings(out: Path, size: int, batch_size: int) -> None:
    if out.suffix.lower() != ".npz" or out.is_dir():
        raise InputError(f"--out must name a .npz file, not {out}")
    if size < SMALLEST_SIZE:
        raise InputError(f"--size must be at least {SMALLEST_SIZE}, not {size}")
    if batch_size < 1:
        raise InputError(f"--batch-size must be at least 1, not {batch_size}")


def _check_present(collection: Collection) -> None:
    """Stop at once if the root is wrong, rather than skip every image."""
    paths = (collection.root / name for name in collection.ids)
    if collection.pixels is None and not any(map(is_file, paths)):
        raise InputError(
            f"none of the images is in {collection.root} (the first is {collection.ids[0]}): "
            "give their folder with --images"
        )


def _describing(collection: Collection) -> dict[str, Any]:
    arrays: dict[str, Any] = {"ids": np.array(collection.ids), "image_root": str(collection.root)}
    if collection.labels is not None:
        arrays |= {"labels": collection.labels, "classes": np.array(collection.classes)}
    if collection.split:
        arrays |= {f"{part}_index": rows for part, rows in collection.split._asdict().items()}
    return arrays
