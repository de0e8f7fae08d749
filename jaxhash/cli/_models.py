"""jaxhash labels, fit and encode: the commands that check data, train a model and apply it."""

import argparse
import time
from pathlib import Path
from typing import Any

from jaxhash.base.errors import refuse_unused
from jaxhash.base.files import check_output, write_text
from jaxhash.base.text import csv_table, plain_table
from jaxhash.cli._flags import (
    READING,
    Command,
    add_method,
    add_option,
    add_options,
    add_out,
    add_settings,
    aliasing,
    given,
    given_method,
    load_and_report,
    load_model,
    say,
)
from jaxhash.cli._sources import add_image_flags
from jaxhash.experiment.settings import DataSettings, TrainingData, read

_SHOWN = 5
_OPTIONS = {
    "anchors": ("N", "the number of kernel anchors"),
    "width": ("X", "the kernel's width, in mean squared distances"),
    "alpha": ("X", "α, the weight of regressing codes on labels"),
    "beta": ("X", "β, the weight of fitting codes to features"),
    "lam": ("X", "λ, the ridge"),
    "runs": ("N", "T, the number of runs in boosting"),
    "iterations": ("N", "the iterations of each run"),
}


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, TrainingData, required=["data"])
    add = parser.add_argument
    add_out(
        parser, "MODEL.npz", "the file to write; with --views, MODEL-NAME.npz is written for each"
    )
    help = "the code length (default: 32, or that of --compatible-with)"
    add("--bits", type=int, metavar="L", help=help)
    help = "a codes file, an index or a collection, with labels, whose codes must stay valid"
    add("--compatible-with", type=Path, metavar="FILE", help=help)
    add_method(parser, ", for a collection in --compatible-with", "stored_method")
    add(
        "--method",
        default="s2d-boost",
        metavar="NAME",
        help="s2d-boost (the default), s2d-refine (slower and better), s2d-open (for classes "
        "unseen in training), s2dhmlr, a baseline, or your own as FILE.py:NAME or MODULE:NAME",
    )
    add("--preset", choices=["paper"], help="the method as published, in place of our defaults")
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    add(
        "--stream",
        action=argparse.BooleanOptionalAction,
        help="compute the kernel matrix in blocks (default: if it does not fit in memory)",
    )
    for name, (metavar, help) in _OPTIONS.items():
        add_option(parser, name, metavar, help)
    add_options(parser, "any other option of the method, such as normalize=false")


def _data_files(args: argparse.Namespace) -> list[Any]:
    """All that may name a file which is read, and so must not be written."""
    views = [view.rpartition("=")[2] for view in vars(args).get("views") or ()]
    return [args.data, args.labels, args.ids, *views]


def _run_fit(args: argparse.Namespace) -> None:
    from jaxhash import fit, fit_views, save, stored_codes
    from jaxhash.data.views import view_file
    from jaxhash.methods import registry

    inputs = [*_data_files(args), args.compatible_with]
    check_output(args.out, inputs)
    method = given_method(args)
    dataset = load_and_report(read(TrainingData, None, vars(args)))
    files = {view: view_file(args.out, view) for view in (dataset.views if args.views else [""])}
    for file in files.values():
        check_output(file, inputs)
    options = dict(args.options or {})
    registry.settings(method, args.preset, options, len(files))
    options |= {name: getattr(args, name) for name in ("bits", "method", "preset", "stream")}
    if args.compatible_with:
        with aliasing({"method": "stored_method"}):
            maker = given_method(args, "stored_method")
            options["compatible_with"] = stored_codes(args.compatible_with, maker)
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
        print(f"wrote {files[view]}: {model.method}, {model.bits} bits, {facts}")


def _add_labels_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, TrainingData, required=["data"])
    help = "the file for all rows, the most doubtful first (default: the data's name-labels.csv)"
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help=help)


def _run_labels(args: argparse.Namespace) -> None:
    import numpy as np

    from jaxhash import check_labels
    from jaxhash.data.labels import as_labels

    out = args.out or Path(f"{Path(args.data).stem}-labels.csv")
    check_output(out, _data_files(args))
    dataset = load_and_report(read(TrainingData, None, vars(args)))
    doubt, suggested, rate = check_labels(dataset)
    labels = as_labels(dataset.labels).named(dataset.classes)
    names = [*labels.class_names(), ""]  # the last is for no label
    named = {} if labels.ids is None else dict(zip(labels.ids.tolist(), names, strict=False))
    order = np.argsort(-doubt, kind="stable")
    columns = {"row": order.tolist()}
    columns |= {} if dataset.ids is None else {"id": np.asarray(dataset.ids)[order].tolist()}
    columns["label"] = [names[column] for column in labels.first[order]]
    columns["suggested"] = [named.get(x, x) for x in suggested[order].tolist()]
    columns["doubt"] = doubt[order].astype(float).round(4).tolist()
    rows = [[*columns], *zip(*columns.values(), strict=True)]
    write_text(out, csv_table(rows))
    print(
        f"about {rate:.1%} of the {labels.labelled.sum():,} labels look wrong. The most doubtful:"
    )
    print(plain_table(rows[: _SHOWN + 1]))
    print(f"wrote {out}: all {len(order):,} rows, which are counted from 0")


def _add_encode_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        type=Path,
        metavar="MODEL.npz",
        help="a model from jaxhash fit, a sweep, or jaxhash train (then --data names images)",
    )
    add_settings(parser, DataSettings, required=["data"])
    add_out(parser, "CODES.npz", "the file to write, with the rows' labels, ids and split")
    add(
        "--values",
        action="store_true",
        help="keep the real values too, which the queries of --asymmetric need",
    )
    help = "write vectors in place of codes, for a vector store to rank by inner product"
    add("--embed", action="store_true", help=help)
    help = "with --embed, let the items' labels set their codes (a split's queries are left alone)"
    add("--trust-labels", action="store_true", help=help)
    add_method(parser)
    add_image_flags(parser)


def _run_encode(args: argparse.Namespace) -> None:
    from jaxhash import embed_items, encode_items, write_codes
    from jaxhash.images.encoding import image_size

    check_output(args.out, [args.model, *_data_files(args)])
    if args.embed:
        refuse_unused(given(args, ["values"]), "with --embed")
    else:
        refuse_unused(given(args, ["trust_labels"]), "without --embed")
    model = load_model(args, args.model)
    if image_size(model):
        refuse_unused(given(args, READING), "with a model of images")
    source: Any = (
        args.data if image_size(model) else load_and_report(read(DataSettings, None, vars(args)))
    )
    if args.embed:
        items = embed_items(model, source, trust_labels=args.trust_labels, out=args.out)
        count, width = items.features.shape
        print(f"wrote {args.out}: {count:,} vectors of {width:,} values")
        return
    showing = {"report": say, "progress": not args.no_progress}
    codes = encode_items(model, source, values=args.values, images=args.images, **showing)  # type: ignore[arg-type]
    write_codes(args.out, codes)
    print(f"wrote {args.out}: {len(codes.codes):,} codes of {model.bits} bits")


FIT = Command(
    "fit",
    "train a model on a file's training rows, or on all if it has no split",
    _add_fit_arguments,
    _run_fit,
    smaller="lower --bits, or use fewer anchors or rows",
)
LABELS = Command(
    "labels",
    "find the labels that are probably wrong",
    _add_labels_arguments,
    _run_labels,
)
ENCODE = Command(
    "encode",
    "turn every row of a file, or every image, into a packed code or a vector",
    _add_encode_arguments,
    _run_encode,
)
