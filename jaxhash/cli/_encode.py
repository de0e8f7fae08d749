"""jaxhash encode"""

import argparse
from pathlib import Path

from jaxhash.base.files import check_output
from jaxhash.cli._flags import add_settings, read_data, say
from jaxhash.experiment.settings import DataSettings

SUMMARY = "turn every row of a file into a packed code"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL.npz", help="from jaxhash fit, or from a sweep")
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


def run(args: argparse.Namespace) -> None:
    import jax

    from jaxhash import encode, load, project
    from jaxhash.base.fingerprint import fingerprint
    from jaxhash.data.codes import Codes, image_root, write_codes
    from jaxhash.data.labels import as_labels
    from jaxhash.models.model import matched

    check_output(args.out, [args.model, args.data, args.labels])
    model, dataset = load(args.model), read_data(args)
    features = matched(model, dataset.features, dataset.feature_names)
    if features is not dataset.features:
        say(f"matched {model.dimensions:,} of the columns by name to the model's")
    codes = Codes(
        encode(model, features),
        model.bits,
        labels=None if dataset.labels is None else as_labels(dataset.labels).values(),
        ids=dataset.ids,
        values=project(model, features) if args.values else None,
        split=dataset.split,
        model=fingerprint(*jax.tree.leaves(model)),
        classes=dataset.classes,
        image_root=image_root(args.data),
    )
    write_codes(args.out, codes)
    print(f"wrote {args.out}: {len(codes.codes):,} codes of {model.bits} bits")
