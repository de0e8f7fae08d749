"""From a source of images to a file of features."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.files import replacing
from jaxhash.images import weights
from jaxhash.images.backbone import check_size, load_backbone
from jaxhash.images.checkpoints import Checkpoints
from jaxhash.images.collection import Collection
from jaxhash.images.extraction import Extractor, Report
from jaxhash.images.sources import open_source

_PIPELINE_VERSION = 1  # raise it when decoding or the network changes, to retire old checkpoints


def write_features(
    source: Path,
    out: Path,
    *,
    model: str,
    size: int | None,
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
    collection = open_source(source, images, report)
    backbone = load_backbone(model).sized(size)
    weights_file, size = backbone.file, backbone.size
    weights_digest = weights.digest(weights_file)
    count = len(collection.ids)
    extractor = Extractor(backbone, min(batch_size, count))
    extractor.check_memory(count)
    recipe = f"{_PIPELINE_VERSION} {weights_digest} {size} {weights.configuration(weights_file)}"
    checkpoints = Checkpoints(out.with_name(f".{out.name}.partial"), recipe)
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


def _check_settings(out: Path, size: int | None, batch_size: int) -> None:
    if out.suffix.lower() != ".npz" or out.is_dir():
        raise InputError(f"--out must name a .npz file, not {out}")
    check_size(size)
    if batch_size < 1:
        raise InputError(f"--batch-size must be at least 1, not {batch_size}")


def _describing(collection: Collection) -> dict[str, Any]:
    arrays: dict[str, Any] = {"ids": np.array(collection.ids), "image_root": str(collection.root)}
    if collection.labels is not None:
        arrays |= {"labels": collection.labels, "classes": np.array(collection.classes)}
    if collection.split:
        arrays |= {f"{part}_index": rows for part, rows in collection.split._asdict().items()}
    return arrays
