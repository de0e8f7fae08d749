"""jaxhash sweep"""

import argparse
import os

from jaxhash.base.errors import refuse_unused
from jaxhash.cli._flags import add_config, call_with
from jaxhash.experiment.settings import read
from jaxhash.sweep.config import SweepSettings

SUMMARY = "tune a method with Optuna, and test the best model once"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, SweepSettings, "fix one of the method's options, such as anchors=500")


def run(args: argparse.Namespace) -> None:
    settings = read(SweepSettings, args.config, vars(args))
    for name, reason in _unused(settings).items():  # a TOML file may hold them, for other runs
        refuse_unused({name: getattr(args, name) or None}, reason)
    if settings.workers > 1:  # or this process would take most of the first worker's GPU
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    from jaxhash import tune

    print(call_with(tune, settings, args))


def _unused(settings: SweepSettings) -> dict[str, str]:
    """The settings that have no effect on this sweep, and why."""
    from jaxhash.experiment.storage import parse_address
    from jaxhash.experiment.tuning import make_space

    idle = {}
    if parse_address(settings.storage, settings.folder).path is not None:
        idle["heartbeat"] = "without a postgresql:// URL for --storage"
    if settings.method != "s2d-boost" or settings.preset:
        idle["refine"] = "unless the method is s2d-boost, with no --preset"
        searched = settings.options, settings.space, bool(settings.tune_width)
        if not make_space(settings.method, settings.preset, *searched).searches:
            idle["trials"] = f"on {settings.method}, which has no option left to search"
    elif settings.database_codes == "learned":
        idle["refine"] = "with --database-codes learned"
    return idle
