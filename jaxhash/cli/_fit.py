"""jaxhash fit"""

import argparse
import time
from pathlib import Path
from typing import Any

from jaxhash.base.files import check_output
from jaxhash.base.text import plain_table
from jaxhash.cli._flags import add_options, add_settings, load_and_report
from jaxhash.experiment.settings import ProtocolSettings, TrainingData, read

SUMMARY = "train a model on a file's training rows, or on all if it has no split"

_OPTIONS = {
    "anchors": (int, "the number of kernel anchors"),
    "width": (float, "the kernel's width, in mean squared distances"),
    "alpha": (float, "α, the weight of regressing codes on labels"),
    "beta": (float, "β, the weight of fitting codes to features"),
    "lam": (float, "λ, the ridge"),
    "runs": (int, "T, the number of runs in boosting"),
    "iterations": (int, "the iterations of each run"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, TrainingData, required=["data"])
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="MODEL.npz",
        help="the file to write; with --views, MODEL-NAME.npz is written for each",
    )
    help = "the code length (default: 32, or that of --compatible-with)"
    add("--bits", type=int, metavar="L", help=help)
    help = "a codes file, an index or a collection, with labels, whose codes must stay valid"
    add("--compatible-with", type=Path, metavar="FILE", help=help)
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
        help="compute the kernel matrix in blocks (default: if it does not fit in memory)",
    )
    for name, (kind, help) in _OPTIONS.items():
        add(f"--{name}", type=kind, metavar="N" if kind is int else "X", help=help)
    add_options(parser, "any other option of the method, such as normalize=false")


def run(args: argparse.Namespace) -> None:
    from jaxhash import fit, fit_views, save, stored_codes
    from jaxhash.data.views import view_file
    from jaxhash.methods import registry

    inputs = [args.data, args.labels, args.compatible_with]
    inputs += [view.rpartition("=")[2] for view in args.views or ()]
    check_output(args.out, inputs)
    dataset = load_and_report(read(TrainingData, None, vars(args)))
    files = {view: view_file(args.out, view) for view in (dataset.views if args.views else [""])}
    for file in files.values():
        check_output(file, inputs)
    options = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    options |= args.options or {}
    registry.settings(args.method, args.preset, options)
    options |= {name: getattr(args, name) for name in ("bits", "method", "preset", "stream")}
    options["compatible_with"] = args.compatible_with and stored_codes(args.compatible_with)
    start = time.perf_counter()
    models = (
        fit_views(args.seed, dataset, **options)
        if args.views
        else {"": fit(args.seed, dataset, **options)}
    )
    rows = len(dataset.split.train if dataset.split else dataset.features)
    facts = f"{rows:,} rows, {time.perf_counter() - start:.1f} s"
    for view, model in models.items():
        save(model, files[view])
        print(f"wrote {files[view]}: {args.method}, {model.bits} bits, {facts}")
    if len(models) > 1 and dataset.split and dataset.labels is not None:
        _print_scores(dataset, models)


def _print_scores(dataset: Any, models: Any) -> None:
    """Each direction's mAP on the file's own split."""
    from jaxhash.experiment.protocol import Protocol
    from jaxhash.models.trainer import Fit

    test, fit = Protocol(dataset, ProtocolSettings()).test(seed=0), Fit(models, None, {})
    scores = test.score(fit, test.database_codes(fit, reuse=False)).by_direction
    items = len(test.split.database)
    print(f"mAP of the file's {len(test.split.query):,} queries, among {items:,} items:")
    print(plain_table([[direction, f"{score:.4f}"] for direction, score in scores.items()]))
