"""jaxhash features"""

import argparse
from pathlib import Path

from jaxhash.cli._flags import say

SUMMARY = "compute ResNet, DINOv2 or ViT features for images"


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a folder for each class, a flat folder or one image; the CIFAR-10 download; a COCO "
        "instances .json; a .txt list, or a folder with train.txt, test.txt and database.txt",
    )
    add_image_flags(parser)


def add_image_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--images",
        type=Path,
        metavar="DIR",
        help="the folder with the images of a list or COCO file (default: beside that file)",
    )
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FEATURES.npz",
        help="the file to write; after an interruption, the same command resumes",
    )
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


def run(args: argparse.Namespace) -> None:
    from jaxhash import image_features
    from jaxhash.images.image_set import SkippedImage

    said = list[str]()

    def report(line: str) -> None:
        said.append(line)
        say(line)

    dataset = image_features(
        args.source,
        network=args.model,
        size=args.size,
        out=args.out,
        batch_size=args.batch_size,
        images=args.images,
        report=report,
        progress=not args.no_progress,
    )
    written, skipped = len(dataset.features), sum(isinstance(x, SkippedImage) for x in said)
    summary = f"wrote {args.out}: {written:,} {'image' if written == 1 else 'images'}"
    print(f"{summary}, {skipped:,} skipped" if skipped else summary)
