"""jaxhash compare"""

import argparse

from jaxhash.base.errors import NoEffectError, refuse_unused
from jaxhash.cli._flags import add_config, call_with
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.settings import read

SUMMARY = "run the paper's experiments on any data, and write their tables and figures"

_BY_METHOD = ("table", "precision")
_USED_BY = {
    "methods": _BY_METHOD,
    "trials": _BY_METHOD,
    "bits": ("table", "ablation"),
    "precision_bits": ("precision",),
}
_OWN_METHODS = {
    "sensitivity": ("s2dhmlr",),
    "runs": ("s2d-boost",),
    "ablation": ("s2dhmlr", "s2d-boost", "s2d-refine"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(
        parser, CompareSettings, "fix an option wherever a method has it, such as anchors=500"
    )


def run(args: argparse.Namespace) -> None:
    settings = read(CompareSettings, args.config, vars(args))
    for name, reason in _unused(settings).items():  # a TOML file may hold them, for other runs
        refuse_unused({name: getattr(args, name) or None}, reason)
    _check_options(settings, args.options or {})

    from jaxhash import compare_methods

    print(call_with(compare_methods, settings, args))


def _unused(settings: CompareSettings) -> dict[str, str]:
    """The settings that have no effect on these experiments, and why."""
    chosen = set(settings.experiments)
    idle = {
        name: f"unless --experiments has {' or '.join(users)}"
        for name, users in _USED_BY.items()
        if chosen.isdisjoint(users)
    }
    if not (settings.trials and chosen.intersection(_BY_METHOD)) and "sensitivity" not in chosen:
        idle["validation_queries"] = "when nothing is tuned"
        if chosen.isdisjoint(("runs", "ablation")):
            idle["focus_bits"] = "on the table and the precision figure when --trials is 0"
    return idle


def _check_options(settings: CompareSettings, options: dict[str, object]) -> None:
    from jaxhash.methods import registry

    methods = {name for chosen in settings.experiments for name in _OWN_METHODS.get(chosen, ())}
    if set(settings.experiments).intersection(_BY_METHOD):
        methods.update(
            settings.methods or registry.taking(len(settings.views) if settings.views else 1)
        )
    taken = {name for method in methods for name in registry.find(method).options}
    if idle := [name for name in options if name not in taken]:
        raise NoEffectError(
            f"--set {idle[0]} has no effect: no method takes the option {idle[0]!r} among "
            f"{', '.join(sorted(methods))}"
        )
