"""jaxhash features and train: the commands that put images through a network."""

import argparse
import inspect
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxhash.base.errors import Caution
from jaxhash.cli._flags import Command, add_out, say
from jaxhash.cli._sources import add_image_flags

_RESUMES = "the file to write; after an interruption, the same command resumes"


def _add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a folder for each class, a flat folder or one image; the CIFAR-10 download; a COCO "
        "instances .json; a .txt list, or a folder with train.txt, test.txt and database.txt",
    )
    add_image_flags(parser)


def _reported(function: Callable[..., Any], args: argparse.Namespace, **more: Any) -> Any:
    """Call it with the flags that have its arguments' names. Gives its result, and what it said."""
    said = list[str]()

    def report(line: str) -> None:
        said.append(line)
        say(line)

    flags = {x: y for x, y in vars(args).items() if x in inspect.signature(function).parameters}
    return function(**flags, **more, report=report, progress=not args.no_progress), said


def _add_features_arguments(parser: argparse.ArgumentParser) -> None:
    _add_source(parser)
    add_out(parser, "FEATURES.npz", _RESUMES)
    parser.add_argument(
        "--model",
        default="resnet18",
        help="resnet18, resnet50, dinov2-small, dinov2-base, dinov2-large, vit-base, a Hugging "
        "Face name, or a local folder or .safetensors file (default: %(default)s)",
    )
    parser.add_argument(
        "--size",
        type=int,
        metavar="N",
        help="resize each image to N x N pixels, with no crop (default: the model's own, or 224)",
    )
    parser.add_argument(
        "--batch-size",
        type=int,
        default=16,
        metavar="N",
        help="images that go through the network at once (default: %(default)s)",
    )


def _run_features(args: argparse.Namespace) -> None:
    from jaxhash import image_features

    dataset, said = _reported(image_features, args, network=args.model)
    written, skipped = len(dataset.features), sum(isinstance(x, Caution) for x in said)
    summary = f"wrote {args.out}: {written:,} {'image' if written == 1 else 'images'}"
    print(f"{summary}, {skipped:,} skipped" if skipped else summary)


def _add_train_arguments(parser: argparse.ArgumentParser) -> None:
    _add_source(parser)
    add = parser.add_argument
    add(
        "--network",
        required=True,
        choices=("dsh", "dhn"),
        help="dsh learns a small network from scratch, and dhn fine-tunes a pretrained ResNet",
    )
    add_out(parser, "MODEL.npz", _RESUMES)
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


def _run_train(args: argparse.Namespace) -> None:
    from jaxhash import train_network

    start = time.perf_counter()
    model, _ = _reported(train_network, args, backbone=args.model)
    seconds = time.perf_counter() - start
    print(f"wrote {args.out}: {model.method}, {args.bits} bits, {seconds:.0f} s")


FEATURES = Command(
    "features",
    "compute ResNet, DINOv2 or ViT features for images",
    _add_features_arguments,
    _run_features,
    aliases={"network": "model"},
    smaller="lower --batch-size or --size",
    resumes=True,
)
TRAIN = Command(
    "train",
    "train DSH or DHN as a whole network, on images",
    _add_train_arguments,
    _run_train,
    aliases={"backbone": "model"},
    smaller="lower --batch-size or --train-size",
    resumes=True,
)
