"""Every method by name, in the order of the paper's Table 1."""

from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.methods._baselines import (
    classifier,
    cosdish,
    csq,
    dhn,
    dsh,
    fsdh,
    mfh,
    orthohash,
    pca_itq,
    pca_rr,
    sdh,
    sh,
)
from jaxhash.methods._networks import dhn as whole_dhn
from jaxhash.methods._networks import dsh as whole_dsh
from jaxhash.methods._s2d import boosted, open_set, refined
from jaxhash.training.method import Method

METHODS = {
    "sh": sh.METHOD,
    "pca-itq": pca_itq.METHOD,
    "pca-rr": pca_rr.METHOD,
    "mfh": mfh.METHOD,
    "sdh": sdh.METHOD,
    "cosdish": cosdish.METHOD,
    "fsdh": fsdh.METHOD,
    "dhn": dhn.METHOD,
    "dsh": dsh.METHOD,
    "csq": csq.METHOD,
    "orthohash": orthohash.METHOD,
    "classifier": classifier.METHOD,
    "s2dhmlr": boosted.SINGLE,
    "s2d-boost": boosted.BOOSTED,
    "s2d-refine": refined.METHOD,
    "s2d-open": open_set.METHOD,
}
NETWORKS = {"dsh": whole_dsh.NETWORK, "dhn": whole_dhn.NETWORK}  # which learn from pixels
FUNCTIONS = tuple(  # the kinds of hash function that the methods give
    dict.fromkeys(kind for x in METHODS.values() for kind in (x.function, *x.other_functions))
)


def find(name: object) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"unknown method {name!r}: choose from {', '.join(METHODS)}")
    return METHODS[name]


def settings(name: str, preset: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """All of a method's options, checked: its defaults, under the preset's, under `options`."""
    method = find(name)
    if preset not in (None, "paper"):
        raise InputError(f"preset must be 'paper' or None, not {preset!r}")
    if unknown := [option for option in options if option not in method.options]:
        raise InputError(
            f"{name} does not take the option {unknown[0]!r}: it takes {', '.join(method.options)}"
        )
    defaults = {key: option.default for key, option in method.options.items()}
    checked = {key: method.options[key].check(value, key) for key, value in options.items()}
    return {**defaults, **(method.paper if preset else {}), **checked}
