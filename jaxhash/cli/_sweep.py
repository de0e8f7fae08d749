"""jaxhash sweep"""

import argparse

from jaxhash.cli._flags import add_config, say
from jaxhash.experiment.schema import read
from jaxhash.sweep.config import SweepSettings

SUMMARY = "tune a method with Optuna, and test the best model once"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, SweepSettings, "fix one of the method's options, such as anchors=500")


def run(args: argparse.Namespace) -> None:
    settings = read(SweepSettings, args.config, vars(args))

    from jaxhash.sweep.run import run_sweep

    print(run_sweep(settings, say, progress=not args.no_progress))
