"""jaxhash train"""

import argparse
import time
from pathlib import Path

from jaxhash.base.errors import Message, NoEffectError
from jaxhash.cli._features import add_source
from jaxhash.cli._flags import say

SUMMARY = "train DSH or DHN as a whole network, on images"

_SETTINGS = (
    "bits",
    "seed",
    "out",
    "train_size",
    "steps",
    "batch_size",
    "learning_rate",
    "size",
    "images",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add = parser.add_argument
    add(
        "--network",
        required=True,
        choices=("dsh", "dhn"),
        help="dsh learns a small network from scratch, and dhn fine-tunes a pretrained ResNet",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="MODEL.npz",
        help="the file to write; after an interruption, the same command resumes",
    )
    add("--bits", type=int, default=32, metavar="L", help="the code length (default: 32)")
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    add("--train-size", type=int, metavar="N", help="training images to draw (default: all)")
    add(
        "--steps",
        type=int,
        metavar="N",
        help="training steps (default: 8,000 for dsh, 600 for dhn)",
    )
    add(
        "--batch-size",
        type=int,
        metavar="N",
        help="the batch size (default: 100 for dsh, 64 for dhn)",
    )
    add("--learning-rate", type=float, metavar="X", help="Adam's peak rate (default: 0.002)")
    add("--model", metavar="NAME", help="dhn's ResNet, as for features (default: resnet18)")
    add("--size", type=int, metavar="N", help="the side of dhn's images (default: 64)")


def run(args: argparse.Namespace) -> None:
    from jaxhash import train_network
    from jaxhash.images.training import TrainingCount

    said, start = list[str](), time.perf_counter()

    def report(line: str) -> None:
        said.append(line)
        say(line)

    settings = {name: getattr(args, name) for name in _SETTINGS} | {"backbone": args.model}
    try:
        model = train_network(
            args.source, args.network, **settings, report=report, progress=not args.no_progress
        )
    except NoEffectError as error:
        raise NoEffectError(Message(error).renamed({"backbone": "model"})) from None
    images = next(x.images for x in said if isinstance(x, TrainingCount))
    seconds = time.perf_counter() - start
    print(f"wrote {args.out}: {model.method}, {args.bits} bits, {images:,} images, {seconds:.0f} s")
