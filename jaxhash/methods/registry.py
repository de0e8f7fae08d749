"""The built-in methods by name, variants of any method, and the checks of their options."""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxhash.base.errors import InputError, message
from jaxhash.base.text import suggestion
from jaxhash.methods import provenance
from jaxhash.methods._baselines import (
    classifier,
    cosdish,
    csq,
    dhn,
    dlfh,
    dpsh,
    dsh,
    dtsh,
    fsdh,
    fssh,
    greedyhash,
    hashnet,
    ksh,
    lfh,
    mfh,
    orthohash,
    pca_itq,
    pca_rr,
    scdh,
    scm,
    sdh,
    sh,
)
from jaxhash.methods._s2d import boosted, open_set, pairs, refined, soft
from jaxhash.methods.contract import Method, OptionValue
from jaxhash.methods.functions import Head, KernelHash, LinearHash

MethodLike = str | Method

_BUILT_IN = {  # in the order of the paper's Table 1
    "sh": sh.sh,
    "pca-itq": pca_itq.pca_itq,
    "pca-rr": pca_rr.pca_rr,
    "mfh": mfh.mfh,
    "scm": scm.scm,
    "dlfh": dlfh.dlfh,
    "ksh": ksh.ksh,
    "lfh": lfh.lfh,
    "sdh": sdh.sdh,
    "cosdish": cosdish.cosdish,
    "fsdh": fsdh.fsdh,
    "fssh": fssh.fssh,
    "scdh": scdh.scdh,
    "dhn": dhn.dhn,
    "dsh": dsh.dsh,
    "dpsh": dpsh.dpsh,
    "dtsh": dtsh.dtsh,
    "hashnet": hashnet.hashnet,
    "greedyhash": greedyhash.greedyhash,
    "csq": csq.csq,
    "orthohash": orthohash.orthohash,
    "classifier": classifier.classifier,
    "s2dhmlr": boosted.SINGLE,
    "s2d-boost": boosted.BOOSTED,
    "s2d-refine": refined.METHOD,
    "s2d-open": replace(open_set.METHOD, on_views=replace(pairs.METHOD, name="s2d-open")),
}
_ALL = {name: replace(method, name=name) for name, method in _BUILT_IN.items()}
# These are compared only if they are named.
_ON_REQUEST = ("scm", "ksh", "lfh", "fssh", "scdh", "dpsh", "dtsh", "hashnet", "greedyhash")
PAIR_LOSSES = {"dsh": dsh.loss, "dhn": dhn.loss}  # which the whole networks share
FUNCTIONS = (  # the kinds of hash function that the built-in methods give
    *(LinearHash, KernelHash, Head),
    *(sh.SpectralHash, classifier.ClassifierHash, soft.SoftHash),
)


OPTION_HELP = {
    "alpha": "α, the weight of regressing the codes on the labels; in scdh, of their relaxation",
    "anchors": "the number of points that the kernel compares each row with",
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
    "margin": "by how much an item must prefer its own class centre, or a similar item",
    "move_anchors": "whether anchors move to class-wise means, in a narrower kernel",
    "mu": "the weight of fitting the projection to the latent factors; in fssh, codes to labels",
    "noise": "the noise that is added to the rows in training, relative to their spread",
    "normalize": "whether rows are scaled to unit length",
    "nu": "the weight of fitting the codes to the features",
    "partners": "the positives, and the negatives, that each row of a batch is compared with",
    "prior": "the variance of the latent factors' prior, times the bits",
    "quantization": "the weight of the loss that draws the outputs towards ±1",
    "refinement": '"descent", "soft" for soft codewords, or "auto" to choose',
    "runs": "T, the number of runs from whose bits boosting chooses",
    "sample": "the number of training rows whose pairs are fitted",
    "scale": "the factor on the similarities before the softmax or the sigmoid",
    "selection": 'how boosting chooses bits: by "retrieval" score or by "balance"',
    "shrinkage": "how far the within-class scatter is drawn towards the identity",
    "sigma": "a fixed σ for the kernel, in place of one from the data",
    "standardize": 'whether to standardise the columns: True, False, or "auto" if that helps',
    "start": 'the first codes: "random", from the class "means", or "auto" to choose',
    "steps": "the number of gradient steps",
    "sweeps": "the passes over the bits in each update of the codes",
    "weight_decay": "AdamW's weight decay",
    "width": "the kernel's width, in mean squared distances between rows; moving anchors halves it",
}
_OTHER_NAMES = {"lambda": "lam", "lambda_": "lam", "lr": "learning_rate", "T": "runs"}


def find(method: object, views: int | None = None) -> Method:
    """The method of a name, or the one that is given. It must take so many `views`, if given."""
    if callable(method) and not isinstance(method, Method):
        raise InputError("a function becomes a method with @jaxhash.define_method() above it")
    found = _ALL.get(method) if isinstance(method, str) else method
    if not isinstance(found, Method):
        raise InputError(f"unknown method {method!r}: {suggestion(str(method), _ALL)}")
    if able := found if views is None else _for_views(found, views):
        return able
    if views == 1:
        raise InputError(message("{} does not take 1 view: fit several {views}", found.name))
    others = ", ".join(taking(views or 1))
    raise InputError(f"{found.name} does not take {views} views: these do: {others}")


def _for_views(method: Method, views: int) -> Method | None:
    method = method.on_views if views > 1 and method.on_views else method
    return method if method.views in (None, views) else None


def taking(views: int) -> dict[str, Method]:
    """The built-in methods that take so many views."""
    return {name: able for name, x in _ALL.items() if (able := _for_views(x, views))}


METHODS, VIEW_METHODS = taking(1), taking(2)


def usually_compared(views: int) -> list[str]:
    """The rows of a comparison whose methods are not named."""
    return [name for name in taking(views) if name not in _ON_REQUEST]


def is_built_in(method: Method) -> bool:
    own = _ALL.get(method.name)
    return own is not None and method in (own, own.on_views)


def identity(method: Method) -> str:
    """What stored trials and cells call a method. Unless it is built in, an edit changes this.

    It reads the code as it is now, so take it once, at the start of a run.
    """
    if is_built_in(method):
        return method.name
    defaults = {name: option.default for name, option in method.options.items()}
    declared = defaults, method.fixed, method.paper, method.supervised, method.linear
    return f"{method.name}-{provenance.digest(method.definition, method.train, *declared)}"


def variant(
    method: MethodLike, title: str, *, preset: str | None = None, **options: OptionValue
) -> Method:
    """A method with some of its options fixed, as a row of its own in a comparison.

    The other options are tuned as usual, so a variant that switches a part off is an ablation.

    Args:
        method: a built-in name, or a `Method`.
        title: the row's name in tables.
        preset: "paper" to fix the options that the method's paper sets, too.
        **options: the values to fix.

    Returns:
        The new method.

    >>> import jaxhash
    >>> unboosted = variant("s2d-boost", "Without boosting", runs=1)
    >>> jaxhash.fit(0, jaxhash.load_dataset("digits"), bits=12, anchors=50, method=unboosted)
    Model(method='without-boosting', bits=12, dimensions=64)
    """
    if not isinstance(title, str) or not title.strip():
        raise InputError(f"a variant needs a title, not {title!r}")
    original = find(method)
    values = settings(original, preset, options)
    names = {*options, *(_published(original) if preset else ())}
    return replace(
        original,
        title=title,
        name=re.sub(r"\W+", "-", title.lower()).strip("-")[:40] or original.name,
        options={name: x for name, x in original.options.items() if name not in names},
        fixed={**original.fixed, **{name: x for name, x in values.items() if name in names}},
        on_views=original.on_views and variant(original.on_views, title, preset=preset, **options),
    )


def settings(
    given: MethodLike, preset: str | None, options: Mapping[str, Any], views: int | None = None
) -> dict[str, Any]:
    """All of a method's options, checked. `options` override the preset's and the defaults."""
    method = find(given, views)
    name = method.name
    if preset not in (None, "paper"):
        raise InputError(f"preset must be 'paper' or None, not {preset!r}")
    if fixed := [option for option in options if option in method.fixed]:
        raise InputError(f"the variant {method.title!r} fixes {fixed[0]}: make another variant")
    if unknown := [option for option in options if option not in method.options]:
        word, others = _OTHER_NAMES.get(unknown[0], unknown[0]), ("bits", "method", "unlabelled")
        advice = suggestion(word, method.options, "it takes", also=others)
        raise InputError(f"{name} does not take the option {unknown[0]!r}: {advice}")
    defaults = {key: option.default for key, option in method.options.items()}
    checked = {key: method.options[key].check(value, key) for key, value in options.items()}
    published = _published(method) if preset else {}
    return defaults | published | checked | dict(method.fixed)


def _published(method: Method) -> dict[str, Any]:
    """What `preset="paper"` sets. No paper standardises the columns or moves the anchors."""
    kernel = {"move_anchors": False} if "move_anchors" in method.options else {}
    return {**kernel, **method.paper, "standardize": False}


def as_published(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a user's options that may stand in a row that is labelled as the paper's."""
    return {name: value for name, value in options.items() if name == "anchors"}


def options_help() -> str:
    """The part of `fit`'s docstring that lists every method's options."""
    lines = ["Each method's options, with their defaults (None is chosen from the data):"]
    for name, method in _ALL.items():
        options = ", ".join(f"{key}={option.default!r}" for key, option in method.options.items())
        lines += textwrap.wrap(
            f"{name}: {options}", 92, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
    lines += ["", "What the options mean:", *(f"    {x}: {y}." for x, y in OPTION_HELP.items())]
    return "\n".join(lines)
