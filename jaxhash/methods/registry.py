"""Every method by name, in the order of the paper's Table 1."""

import textwrap
from collections.abc import Mapping
from typing import Any

from jaxhash.base.errors import InputError, message
from jaxhash.base.text import suggestion
from jaxhash.methods._baselines import (
    classifier,
    cosdish,
    csq,
    dhn,
    dlfh,
    dsh,
    fsdh,
    mfh,
    orthohash,
    pca_itq,
    pca_rr,
    sdh,
    sh,
)
from jaxhash.methods._s2d import boosted, open_set, pairs, refined
from jaxhash.methods.contract import Method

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
VIEW_METHODS = {  # those that take several views
    "mfh": mfh.METHOD,
    "dlfh": dlfh.METHOD,
    "s2dhmlr": boosted.SINGLE,
    "s2d-boost": boosted.BOOSTED,
    "s2d-refine": refined.METHOD,
    "s2d-open": pairs.METHOD,
}
_ALL = VIEW_METHODS | METHODS
PAIR_LOSSES = {"dsh": dsh.loss, "dhn": dhn.loss}  # which the whole networks share
FUNCTIONS = tuple(  # the kinds of hash function that the methods give
    dict.fromkeys(kind for x in METHODS.values() for kind in (x.function, *x.other_functions))
)


OPTION_HELP = {
    "alpha": "α, the weight of regressing the codes on the labels",
    "anchors": "the number of training rows that the kernel compares each row with",
    "beta": "β, the weight of fitting the codes to the features",
    "columns": "the columns of the similarity matrix that are sampled at a time",
    "gamma": "the ridge penalty on all the unknowns",
    "guess_labels": "whether to guess the labels of unlabelled rows, and train on them too",
    "hidden": "the units in the hidden layer",
    "intercept": "whether the hash function has an intercept",
    "iterations": "how often the updates are repeated",
    "label_coding": '"binary" for labels in 0/1, or "signed" for ±1',
    "label_lam": "the ridge penalty of the regression between codes and labels",
    "lam": "λ, the ridge penalty; in mfh, the weight of reconstructing the features",
    "learning_rate": "the optimiser's peak step size",
    "margin": "what is subtracted from the cosine with an item's own class centre",
    "mu": "the weight of fitting the projection to the latent factors",
    "noise": "the noise that is added to the rows in training, relative to their spread",
    "normalize": "whether rows are scaled to unit length",
    "nu": "the weight of fitting the codes to the features",
    "quantization": "the weight of the loss that draws the outputs towards ±1",
    "refinement": '"descent", "soft" for soft codewords, or "auto" to choose',
    "runs": "T, the number of runs from whose bits boosting chooses",
    "scale": "the factor on the cosines before the softmax or the sigmoid",
    "selection": 'how boosting chooses bits: by "retrieval" score or by "balance"',
    "shrinkage": "how far the within-class scatter is drawn towards the identity",
    "sigma": "a fixed σ for the kernel, in place of one from the data",
    "standardize": 'whether to standardise the columns: True, False, or "auto" if that helps',
    "start": 'the first codes: "random", from the class "means", or "auto" to choose',
    "steps": "the number of gradient steps",
    "sweeps": "the passes over the bits in each update of the codes",
    "weight_decay": "AdamW's weight decay",
    "width": "the kernel's width, in mean squared distances between anchors",
}
_OTHER_NAMES = {"lambda": "lam", "lambda_": "lam", "lr": "learning_rate", "T": "runs"}


def find(name: object, views: int | None = None) -> Method:
    """Given a number of `views`, it must be a method that takes so many."""
    if not isinstance(name, str) or name not in _ALL:
        raise InputError(f"unknown method {name!r}: {suggestion(str(name), _ALL)}")
    able = _ALL if views is None else taking(views)
    if name not in able:
        if views == 1:
            raise InputError(message("{} does not take 1 view: fit several {views}", name))
        raise InputError(f"{name} does not take {views} views: these do: {', '.join(able)}")
    return able[name]


def taking(views: int) -> dict[str, Method]:
    """The methods that take so many views."""
    several = {name: x for name, x in VIEW_METHODS.items() if views == 2 or name != "dlfh"}
    return METHODS if views == 1 else several


def settings(
    name: str, preset: str | None, options: dict[str, Any], views: int | None = None
) -> dict[str, Any]:
    """All of a method's options, checked. `options` override the preset's and the defaults."""
    method = find(name, views)
    if preset not in (None, "paper"):
        raise InputError(f"preset must be 'paper' or None, not {preset!r}")
    if unknown := [option for option in options if option not in method.options]:
        word, others = _OTHER_NAMES.get(unknown[0], unknown[0]), ("bits", "method", "unlabelled")
        advice = suggestion(word, method.options, "it takes", also=others)
        raise InputError(f"{name} does not take the option {unknown[0]!r}: {advice}")
    defaults = {key: option.default for key, option in method.options.items()}
    checked = {key: method.options[key].check(value, key) for key, value in options.items()}
    published = {**method.paper, "standardize": False} if preset else {}
    return defaults | published | checked


def as_published(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a user's options that may stand in a row that is labelled as the paper's."""
    return {name: value for name, value in options.items() if name == "anchors"}


def options_help() -> str:
    """The part of `fit`'s docstring that lists every method's options."""
    lines = ["Each method's options, with their defaults (None is chosen from the data):"]
    for name, method in (METHODS | _ALL).items():
        options = ", ".join(f"{key}={option.default!r}" for key, option in method.options.items())
        lines += textwrap.wrap(
            f"{name}: {options}", 92, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
    lines += ["", "What the options mean:", *(f"    {x}: {y}." for x, y in OPTION_HELP.items())]
    return "\n".join(lines)
