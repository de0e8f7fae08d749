"""Encoding a data set or a source of images, with all that is known of its items."""

from math import isqrt

from jaxhash.base.arrays import pack_signs
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.base.progress import Report, reporter
from jaxhash.data import Dataset
from jaxhash.data.codes import Codes
from jaxhash.data.labels import as_labels
from jaxhash.images.image_set import ImageReader
from jaxhash.images.listing import open_source
from jaxhash.images.networks import NETWORKS
from jaxhash.models.compatible import code_space
from jaxhash.models.model import Model, encode, project


def encode_items(
    model: Model,
    source: Dataset | PathLike,
    *,
    values: bool = False,
    images: PathLike | None = None,
    report: Report | None = None,
    progress: bool = True,
) -> Codes:
    """Encode every item of a data set, and keep its id, its labels and its place in the split.

    Args:
        model: from `fit`, `load` or `train_network`.
        source: a `Dataset`, or for a whole network, images as `image_features` takes them.
        values: whether to keep the real values too, which asymmetric search needs of its queries.
        images, report, progress: as for `image_features`.

    Returns:
        `Codes`, for `write_codes` or `export`.

    Raises:
        InputError: the source does not suit the model.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> items = encode_items(jaxhash.fit(0, data, bits=12, anchors=50), data)
    >>> items.codes.shape, items.bits, items.labels[:3].tolist()
    ((1797, 2), 12, [0, 1, 2])
    """
    if isinstance(source, Dataset):
        real = project(model, source) if values else None
        data, codes = source, encode(model, source) if real is None else pack_signs(real)
    elif size := image_size(model):
        image_set = open_source(source, images, reporter(report))
        reader = ImageReader(size, lambda pixels: project(model, pixels.reshape(len(pixels), -1)))
        data = image_set.with_features(*reader.read(image_set, reporter(report), progress))
        real, codes = data.features if values else None, pack_signs(data.features)
    else:
        raise InputError(
            "this model takes features: give a Dataset from load_dataset or image_features"
        )
    labels = None if data.labels is None else as_labels(data.labels).values()
    facts = data.ids, real, data.split, code_space(model), data.classes
    return Codes(codes, model.bits, labels, *facts, data.image_root)


def image_size(model: Model) -> int | None:
    """The side of the images that a whole network takes. None for a model of features."""
    whole = isinstance(model.function, tuple(network.function for network in NETWORKS.values()))
    return isqrt(model.dimensions // 3) if whole else None
