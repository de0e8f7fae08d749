"""jaxhash encode"""

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from jaxhash.base.files import check_output
from jaxhash.cli._features import add_image_flags
from jaxhash.cli._flags import add_settings, read_data, refuse_idle, say
from jaxhash.experiment.settings import DataSettings

SUMMARY = "turn every row of a file, or every image, into a packed code"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        type=Path,
        metavar="MODEL.npz",
        help="from jaxhash fit or a sweep; or from jaxhash train, and then --data names images",
    )
    add_settings(parser, DataSettings, required=["data"])
    add(
        "--out",
        type=Path,
        required=True,
        metavar="CODES.npz",
        help="the file to write, with the rows' labels, ids and split",
    )
    add(
        "--values",
        action="store_true",
        help="keep the real values too, which the queries of --asymmetric need",
    )
    add_image_flags(parser)


def run(args: argparse.Namespace) -> None:
    import jax

    from jaxhash import load
    from jaxhash.base.fingerprint import fingerprint
    from jaxhash.data.codes import write_codes
    from jaxhash.networks.encoding import image_size

    check_output(args.out, [args.model, args.data, args.labels])
    model = load(args.model)
    codes = _of_images(args, model) if image_size(model) else _of_features(args, model)
    write_codes(args.out, replace(codes, model=fingerprint(*jax.tree.leaves(model))))
    print(f"wrote {args.out}: {len(codes.codes):,} codes of {model.bits} bits")


def _of_features(args: argparse.Namespace, model: Any) -> Any:
    from jaxhash import encode, project
    from jaxhash.data.codes import Codes
    from jaxhash.data.labels import as_labels

    refuse_idle(args, {"images": "with a model of features"})
    dataset = read_data(args)
    return Codes(
        encode(model, dataset),
        model.bits,
        labels=None if dataset.labels is None else as_labels(dataset.labels).values(),
        ids=dataset.ids,
        values=project(model, dataset) if args.values else None,
        split=dataset.split,
        classes=dataset.classes,
        image_root=dataset.image_root,
    )


def _of_images(args: argparse.Namespace, model: Any) -> Any:
    import numpy as np

    from jaxhash.data.codes import Codes
    from jaxhash.images.sources import open_source
    from jaxhash.networks.encoding import project_images
    from jaxhash.retrieval import pack

    refuse_idle(args, {key.name: "with a model of images" for key in fields(DataSettings)[1:]})
    source = open_source(Path(args.data).expanduser(), args.images, say)
    images, values = project_images(model, source, say, progress=not args.no_progress)
    return Codes(
        np.asarray(pack(values >= 0)),
        model.bits,
        labels=images.labels,
        ids=np.array(images.ids),
        values=values if args.values else None,
        split=images.split,
        classes=images.classes or None,
        image_root=str(images.root),
    )
