"""Every method by name, in the order of the paper's Table 1."""

from typing import Any

from jaxhash._errors import InputError
from jaxhash.methods import (
    _classifier,
    _cosdish,
    _dhn,
    _dsh,
    _fsdh,
    _mfh,
    _pca_itq,
    _pca_rr,
    _refine,
    _s2d,
    _sdh,
    _sh,
)
from jaxhash.methods._method import Method

METHODS = {
    "sh": _sh.METHOD,
    "pca-itq": _pca_itq.METHOD,
    "pca-rr": _pca_rr.METHOD,
    "mfh": _mfh.METHOD,
    "sdh": _sdh.METHOD,
    "cosdish": _cosdish.METHOD,
    "fsdh": _fsdh.METHOD,
    "dhn": _dhn.METHOD,
    "dsh": _dsh.METHOD,
    "classifier": _classifier.METHOD,
    "s2dhmlr": _s2d.SINGLE,
    "s2d-boost": _s2d.BOOSTED,
    "s2d-refine": _refine.METHOD,
}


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
