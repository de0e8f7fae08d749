"""jaxhash sweep, compare and check: the commands that run experiments."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxhash.base.errors import InputError, NoEffectError, refuse_unused
from jaxhash.base.text import plain_table
from jaxhash.cli._flags import Command, add_config, call_with, say
from jaxhash.experiment.comparison.config import BY_METHOD, CompareSettings
from jaxhash.experiment.settings import read
from jaxhash.sweep.config import SweepSettings

if TYPE_CHECKING:
    from jaxhash.methods.contract import Method

_USED_BY = {
    "methods": BY_METHOD,
    "trials": BY_METHOD,
    "bits": ("table", "ablation"),
    "precision_bits": ("precision",),
}
_OWN_METHODS = {
    "sensitivity": ("s2dhmlr",),
    "runs": ("s2d-boost",),
    "ablation": ("s2dhmlr", "s2d-boost", "s2d-refine"),
}


def _add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, SweepSettings, "fix one of the method's options, such as anchors=500")


def _run_sweep(args: argparse.Namespace) -> None:
    settings = read(SweepSettings, args.config, vars(args))

    from jaxhash import tune
    from jaxhash.experiment.inputs import resolve_method

    method = resolve_method(settings.method)
    _refuse_idle(args, _unused_by_sweep(settings, method))
    settings = replace(settings, method=method)
    print(call_with(tune, settings, args))


def _unused_by_sweep(settings: SweepSettings, method: "Method") -> dict[str, str]:
    """The settings that have no effect on this sweep, and why."""
    from jaxhash.experiment.storage import parse_address
    from jaxhash.experiment.tuning import make_space

    idle = {}
    if parse_address(settings.storage, settings.folder).path is not None:
        idle["heartbeat"] = "without a postgresql:// URL for --storage"
    if settings.method != "s2d-boost" or settings.preset:
        idle["refine"] = "unless the method is s2d-boost, with no --preset"
        searched = settings.options, settings.space, bool(settings.tune_width)
        if not make_space(
            method, settings.preset, *searched, views=len(settings.views or [None])
        ).searches:
            idle["trials"] = f"on {method.name}, which has no option left to search"
    elif settings.database_codes == "learned":
        idle["refine"] = "with --database-codes learned"
    return idle


def _add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(
        parser, CompareSettings, "fix an option wherever a method has it, such as anchors=500"
    )


def _run_compare(args: argparse.Namespace) -> None:
    settings = read(CompareSettings, args.config, vars(args))
    _refuse_idle(args, _unused_by_compare(settings))

    from jaxhash import compare_methods
    from jaxhash.experiment.inputs import resolve_method

    if settings.methods:
        settings = replace(settings, methods=tuple(map(resolve_method, settings.methods)))
    _check_options(settings, args.options or {})
    print(call_with(compare_methods, settings, args))


def _unused_by_compare(settings: CompareSettings) -> dict[str, str]:
    """The settings that have no effect on these experiments, and why."""
    chosen = set(settings.experiments)
    idle = {
        name: f"unless --experiments has {' or '.join(users)}"
        for name, users in _USED_BY.items()
        if chosen.isdisjoint(users)
    }
    if not (settings.trials and chosen.intersection(BY_METHOD)) and "sensitivity" not in chosen:
        idle["validation_queries"] = "when nothing is tuned"
        if chosen.isdisjoint(("precision-recall", "runs", "ablation")):
            idle["focus_bits"] = "on the table and the precision figure when --trials is 0"
    return idle


def _check_options(settings: CompareSettings, options: dict[str, object]) -> None:
    from jaxhash.methods import registry

    views, chosen = len(settings.views) if settings.views else 1, settings.experiments
    methods = [registry.find(name) for each in chosen for name in _OWN_METHODS.get(each, ())]
    if set(chosen).intersection(BY_METHOD):
        methods += map(registry.find, settings.methods or registry.usually_compared(views))
    taken = {name for method in methods for name in method.options}
    if idle := [name for name in options if name not in taken]:
        raise NoEffectError(
            f"--set {idle[0]} has no effect: no method takes the option {idle[0]!r} among "
            f"{', '.join(sorted({method.name for method in methods}))}"
        )


def _refuse_idle(args: argparse.Namespace, reasons: dict[str, str]) -> None:
    """Only flags are refused, since a TOML file may serve several runs. `--trials 0` is allowed."""
    for name, reason in reasons.items():
        refuse_unused({name: getattr(args, name) or None}, reason)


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
CHECK = Command(
    "check",
    "check a GPU's or TPU's results against the CPU's, and time both",
    _add_check_arguments,
    _run_check,
)
