"""jaxhash sweep, compare and check: the commands that run experiments."""

import argparse
from pathlib import Path

from jaxhash.base.errors import InputError, refuse_unused
from jaxhash.base.text import plain_table, repeated
from jaxhash.cli._flags import Command, add_config, add_out, call_with, given, say
from jaxhash.experiment.comparison.config import CompareFile, CompareSettings
from jaxhash.experiment.settings import read
from jaxhash.experiment.sweep.config import SweepSettings


def _add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, SweepSettings, "fix one of the method's options, such as anchors=500")


def _run_sweep(args: argparse.Namespace) -> None:
    settings = read(SweepSettings, args.config, vars(args))

    from jaxhash import tune

    print(call_with(tune, settings, args))


def _add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(
        parser, CompareSettings, "fix an option wherever a method has it, such as anchors=500"
    )


def _run_compare(args: argparse.Namespace) -> None:
    whole = read(CompareFile, args.config, vars(args))
    if whole.datasets:
        refuse_unused(given(args, ["data"]), "with a file that names its data sets")
    parts, folders = {}, {}
    for number, (title, part) in enumerate(whole.datasets.items(), 1):
        if not isinstance(part, dict) or not isinstance(part.get("data"), str) or "out" in part:
            fault = f'[datasets."{title}"] must have its own data, and no out'
            raise InputError(f"{args.config}: {fault}")
        if (path := Path(part["data"]).expanduser()) != Path("digits"):
            path.stat()  # so that a missing file is named before hours of work
        folders[title] = whole.folder / f"{number}-{path.stem}"
        parts[title] = read(
            CompareFile, args.config, vars(args) | {"out": str(folders[title])}, part
        )

    from jaxhash import compare_methods, join_tables

    for settings in parts.values() or [whole]:
        own = {name: value for name, value in vars(settings).items() if name != "datasets"}
        print(call_with(compare_methods, CompareSettings(**own), args))
    if parts and "table" in whole.experiments:
        print(join_tables(folders, out=whole.folder))


def _add_join_arguments(parser: argparse.ArgumentParser) -> None:
    help = "a comparison's folder, with its title in the table"
    parser.add_argument("folders", nargs="+", metavar="TITLE=DIR", help=help)
    help = "the folder for table.tex, table.md and table.csv"
    add_out(parser, "DIR", help)


def _run_join(args: argparse.Namespace) -> None:
    from jaxhash import join_tables

    pairs = [x.split("=", 1) if "=" in x else (Path(x).name, x) for x in args.folders]
    if twice := repeated([title for title, _ in pairs]):
        raise InputError(f"two folders have the title {twice[0]!r}: give each as TITLE=DIR")
    print(join_tables(dict(pairs), out=args.out))


def _add_check_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group().add_argument
    source(
        "--data", type=Path, metavar="FILE", help="features and labels (default: synthetic data)"
    )
    source(
        "--rows",
        type=int,
        default=60_000,
        metavar="N",
        help="the rows of synthetic data (default: 60,000)",
    )
    help = "how many calls to time, after compiling (default: 3)"
    parser.add_argument("--calls", type=int, default=3, metavar="N", help=help)


def _run_check(args: argparse.Namespace) -> None:
    import jax

    from jaxhash import check_device
    from jaxhash.base.devices import default_device
    from jaxhash.readers.load import load_dataset

    dataset, device = load_dataset(args.data) if args.data else None, default_device()
    measured = check_device(dataset, rows=args.rows, calls=args.calls)
    if alone := device.platform == "cpu":
        say("warning: JAX sees no GPU or TPU, so the CPU is only compared with itself")
    table, failed = [["work", device.device_kind, "matmuls", "CPU", "difference"]], []
    lines = []
    for line in measured:
        say(f"measured {line.work}")
        lines.append(line)
        verdict = f"{line.difference:.2g} of {line.measure}, " + ("ok" if line.agrees else "WRONG")
        times = f"{line.seconds:.3f} s", f"{line.seconds / lines[0].seconds:.2f}"
        shown = [*times, f"{line.cpu_seconds:.3f} s"] if line.seconds else [""] * 3
        table.append([line.work, *shown, verdict])
        failed += [] if line.agrees else [line.work]
    rows = len(dataset.features) if dataset else args.rows
    print(f"JAX {jax.__version__}, {rows:,} rows\n{plain_table(table)}")
    if failed:
        raise InputError(f"the {device.device_kind} and the CPU disagree on {'; '.join(failed)}")
    print("no accelerator was checked" if alone else "the results agree")


SWEEP = Command(
    "sweep",
    "tune a method with Optuna, and test the best model once",
    _add_sweep_arguments,
    _run_sweep,
    smaller="lower --train-size, --bits or --workers",
    resumes=True,
)
COMPARE = Command(
    "compare",
    "run the paper's experiments on any data, and write their tables and figures",
    _add_compare_arguments,
    _run_compare,
    smaller="lower --train-size or --bits",
    resumes=True,
)
JOIN = Command(
    "join",
    "put the tables of several comparisons side by side",
    _add_join_arguments,
    _run_join,
)
CHECK = Command(
    "check",
    "check a GPU's or TPU's results against the CPU's, and time both",
    _add_check_arguments,
    _run_check,
)
