"""jaxhash fit"""

import argparse
import time
from pathlib import Path

from jaxhash.base.files import check_output
from jaxhash.cli._flags import add_options, add_settings, read_data
from jaxhash.experiment.settings import DataSettings

SUMMARY = "train a model on a file's training rows, or on all if it has no split"

_OPTIONS = {
    "anchors": (int, "the number of kernel anchors"),
    "width": (float, "the kernel's width, in mean squared distances"),
    "alpha": (float, "α, the weight of regressing codes on labels"),
    "beta": (float, "β, the weight of fitting codes to features"),
    "lam": (float, "λ, the ridge"),
    "runs": (int, "T, the runs that boosting pools"),
    "iterations": (int, "the iterations of each run"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, DataSettings, required=["data"])
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="MODEL.npz", help="the file to write")
    add("--bits", type=int, default=32, metavar="L", help="the code length (default: 32)")
    add(
        "--method",
        default="s2d-boost",
        metavar="NAME",
        help="s2d-boost (the default), s2d-refine (slower and better), s2d-open (for classes "
        "unseen in training), s2dhmlr, or a baseline",
    )
    add("--preset", choices=["paper"], help="the method as published, in place of our defaults")
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    add(
        "--stream",
        action=argparse.BooleanOptionalAction,
        help="never hold the kernel matrix (default: only if it does not fit in memory)",
    )
    for name, (kind, help) in _OPTIONS.items():
        add(f"--{name}", type=kind, metavar="N" if kind is int else "X", help=help)
    add_options(parser, "any other option of the method, such as normalize=false")


def run(args: argparse.Namespace) -> None:
    from jaxhash import fit, save
    from jaxhash.methods import registry

    check_output(args.out, [args.data, args.labels])
    dataset = read_data(args)
    options = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    options |= args.options or {}
    registry.settings(args.method, args.preset, options)
    options |= {name: getattr(args, name) for name in ("bits", "method", "preset", "stream")}
    start = time.perf_counter()
    save(fit(args.seed, dataset, **options), args.out)
    rows = len(dataset.split.train if dataset.split else dataset.features)
    seconds = time.perf_counter() - start
    print(f"wrote {args.out}: {args.method}, {args.bits} bits, {rows:,} rows, {seconds:.1f} s")
