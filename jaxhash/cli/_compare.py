"""jaxhash compare"""

import argparse

from jaxhash.cli._flags import add_config, say
from jaxhash.compare.config import CompareSettings
from jaxhash.experiment.schema import read

SUMMARY = "run the paper's experiments on any data, and write their tables and figures"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(
        parser, CompareSettings, "fix an option wherever a method has it, such as anchors=500"
    )


def run(args: argparse.Namespace) -> None:
    settings = read(CompareSettings, args.config, vars(args))

    from jaxhash.compare.run import run_compare

    print(run_compare(settings, say, progress=not args.no_progress))
