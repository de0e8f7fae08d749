"""jaxhash train"""

import argparse
import math
import time
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.files import check_output
from jaxhash.cli._features import add_source
from jaxhash.cli._flags import flag, refuse_idle, say

SUMMARY = "train DSH or DHN as a whole network, on images"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add = parser.add_argument
    add(
        "--network",
        required=True,
        choices=("dsh", "dhn"),
        help="dsh learns a small network from nothing, and dhn fine-tunes a pretrained ResNet",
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
    add("--steps", type=int, metavar="N", help="batches (default: 8,000 for dsh, 600 for dhn)")
    add("--batch-size", type=int, metavar="N", help="images a step (default: 100 and 64)")
    add("--learning-rate", type=float, metavar="X", help="Adam's peak rate (default: 0.002)")
    add("--model", metavar="NAME", help="dhn's ResNet, as for features (default: resnet18)")
    add("--size", type=int, metavar="N", help="the side of dhn's images (default: 64)")


def run(args: argparse.Namespace) -> None:
    from jaxhash import save
    from jaxhash.images.sources import open_source
    from jaxhash.networks.fitting import fit_network

    network, start = _network(args), time.perf_counter()
    check_output(args.out, [args.source, args.model])
    checkpoint = args.out.with_name(f".{args.out.name}.partial")
    model, images = fit_network(
        args.network,
        network,
        open_source(args.source, args.images, say),
        checkpoint,
        bits=args.bits,
        seed=args.seed,
        train_size=args.train_size,
        report=say,
        progress=not args.no_progress,
    )
    save(model, args.out)
    checkpoint.unlink(missing_ok=True)
    seconds = time.perf_counter() - start
    print(f"wrote {args.out}: {model.method}, {args.bits} bits, {images:,} images, {seconds:.0f} s")


def _network(args: argparse.Namespace) -> Any:
    from jaxhash.base.checks import as_count
    from jaxhash.methods import registry

    network = registry.NETWORKS[args.network]
    if network.backbone is None:
        refuse_idle(args, dict.fromkeys(("model", "size"), f"on {args.network}'s own network"))
    changes: dict[str, Any] = {"backbone": args.model} if args.model else {}
    for name, low in (("steps", 1), ("batch_size", 2), ("size", 1)):
        if getattr(args, name) is not None:
            changes[name] = as_count(getattr(args, name), flag(name), low)
    if (rate := args.learning_rate) is not None:
        if not 0 < rate < math.inf:
            raise InputError(f"--learning-rate must be a positive number, not {rate}")
        changes["learning_rate"] = rate
    return network._replace(**changes)
