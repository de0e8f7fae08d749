"""jaxhash compare"""

import argparse
from pathlib import Path

from jaxhash.cli._flags import add_options, add_progress, add_settings, say
from jaxhash.compare._config import CompareSettings
from jaxhash.sweep._schema import read

SUMMARY = "run the paper's experiments on any data, and write their tables and figures"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    help = "settings, named as the flags are; a flag overrides the file"
    parser.add_argument("config", nargs="?", type=Path, metavar="CONFIG.toml", help=help)
    add_settings(parser, CompareSettings)
    add_options(parser, "fix an option of every method that takes it, such as anchors=500")
    add_progress(parser)


def run(args: argparse.Namespace) -> None:
    settings = read(CompareSettings, args.config, vars(args))

    from jaxhash.compare import _run

    print(_run.run(settings, say, progress=not args.no_progress))
