"""jaxhash check"""

import argparse
from pathlib import Path

from jaxhash.base.errors import InputError
from jaxhash.base.text import plain_table
from jaxhash.cli._flags import say

SUMMARY = "check a GPU's or TPU's results against the CPU's, and time both"


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def run(args: argparse.Namespace) -> None:
    import jax

    from jaxhash import check_device
    from jaxhash.readers.load import load_dataset

    dataset, device = load_dataset(args.data) if args.data else None, jax.devices()[0]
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
        table.append([line.work, *times, f"{line.cpu_seconds:.3f} s", line.measure and verdict])
        failed += [] if line.agrees else [line.work]
    rows = len(dataset.features) if dataset else args.rows
    print(f"JAX {jax.__version__}, {rows:,} rows, 32 bits\n{plain_table(table)}")
    if failed:
        raise InputError(f"the {device.device_kind} and the CPU disagree on {'; '.join(failed)}")
    print("no accelerator was checked" if alone else "the results agree")
