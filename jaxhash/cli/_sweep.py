"""jaxhash sweep"""

import argparse
from pathlib import Path

from jaxhash.cli._flags import add_options, add_progress, add_settings, say
from jaxhash.sweep._config import SweepSettings
from jaxhash.sweep._schema import read

SUMMARY = "tune a method with Optuna, and test the best model once"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    help = "settings, named as the flags are; a flag overrides the file"
    parser.add_argument("config", nargs="?", type=Path, metavar="CONFIG.toml", help=help)
    add_settings(parser, SweepSettings)
    add_options(parser, "fix one of the method's options, such as anchors=500")
    add_progress(parser)


def run(args: argparse.Namespace) -> None:
    settings = read(SweepSettings, args.config, vars(args))

    from jaxhash.sweep import _run

    print(_run.run(settings, say, progress=not args.no_progress))
