"""jaxhash encode"""

import argparse
from pathlib import Path

from jaxhash.base.files import check_output
from jaxhash.cli._features import add_image_flags
from jaxhash.cli._flags import READING, add_settings, read_data, refuse_unused, say
from jaxhash.experiment.settings import DataSettings

SUMMARY = "turn every row of a file, or every image, into a packed code"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        type=Path,
        metavar="MODEL.npz",
        help="a model from jaxhash fit, a sweep, or jaxhash train (then --data names images)",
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
    from jaxhash import encode_items, load, write_codes
    from jaxhash.images.encoding import image_size

    check_output(args.out, [args.model, args.data, args.labels])
    model = load(args.model)
    if image_size(model):
        refuse_unused(args, dict.fromkeys(READING, "with a model of images"))
    else:
        refuse_unused(args, {"images": "with a model of features"})
    source = args.data if image_size(model) else read_data(args)
    showing = {"report": say, "progress": not args.no_progress}
    codes = encode_items(model, source, values=args.values, images=args.images, **showing)  # type: ignore[arg-type]
    write_codes(args.out, codes)
    print(f"wrote {args.out}: {len(codes.codes):,} codes of {model.bits} bits")
