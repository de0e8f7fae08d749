"""The built-in methods by name, variants of any method, and the checks of their options."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from jaxhash.base.errors import InputError, message
from jaxhash.base.scaling import Scaling
from jaxhash.base.text import repeated, suggestion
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
from jaxhash.methods._s2d import boosted, open_set, refined, soft
from jaxhash.methods.functions import Head, KernelHash, LinearHash, Scaled
from jaxhash.methods.method import Method
from jaxhash.methods.options import OptionValue
from jaxhash.solvers.kernel import KernelMap

MethodLike = str | Method

_BUILT_IN = (  # in the order of the paper's Table 1
    *(sh.sh, pca_itq.pca_itq, pca_rr.pca_rr, mfh.mfh, scm.scm, dlfh.dlfh),
    *(ksh.ksh, lfh.lfh, sdh.sdh, cosdish.cosdish, fsdh.fsdh, fssh.fssh, scdh.scdh),
    *(dhn.dhn, dsh.dsh, dpsh.dpsh, dtsh.dtsh, hashnet.hashnet, greedyhash.greedyhash),
    *(csq.csq, orthohash.orthohash, classifier.classifier),
    *(boosted.single, boosted.boost, refined.refine, open_set.open_set),
)
_ALL = {method.name: method for method in _BUILT_IN}
# These are compared only if they are named.
_ON_REQUEST = ("scm", "ksh", "lfh", "fssh", "scdh", "dpsh", "dtsh", "hashnet", "greedyhash")
PAIR_LOSSES = {"dsh": dsh.loss, "dhn": dhn.loss}  # which the whole networks share
FUNCTIONS = (  # the kinds of hash function that the built-in methods give
    *(LinearHash, KernelHash, Head),
    *(sh.SpectralHash, classifier.ClassifierHash, soft.SoftHash),
)
PARTS = (*FUNCTIONS, Scaled, Scaling, KernelMap, soft.Classifier)  # all that a model file may name

OPTION_NAMES = frozenset(name for method in _BUILT_IN for name in method.options)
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
    method = method.for_views if views > 1 and method.for_views else method
    return method if method.views in (None, views) else None


def taking(views: int) -> dict[str, Method]:
    """The built-in methods that take so many views."""
    return {name: able for name, x in _ALL.items() if (able := _for_views(x, views))}


METHODS = taking(1)


def usually_compared(views: int) -> list[str]:
    """The rows of a comparison whose methods are not named."""
    return [name for name in taking(views) if name not in _ON_REQUEST]


def is_built_in(method: Method) -> bool:
    own = _ALL.get(method.name)
    return own is not None and method in (own, own.for_views)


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
    if other := original.for_views:
        shared = {name: x for name, x in options.items() if name in other.options}
        other = variant(other, title, preset=preset, **shared)
    return replace(
        original,
        title=title,
        version=original.version and f"{original.name} {original.version}",
        name=re.sub(r"\W+", "-", title.lower()).strip("-")[:40] or original.name,
        options={name: x for name, x in original.options.items() if name not in names},
        vmap=tuple(name for name in original.vmap if name not in names),
        fixed={**original.fixed, **{name: x for name, x in values.items() if name in names}},
        for_views=other,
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
    meanings: dict[tuple[str, str], list[str]] = defaultdict(list)
    wrap = partial(textwrap.wrap, width=92, initial_indent=" " * 4, subsequent_indent=" " * 8)
    for name, method in _ALL.items():
        options = ", ".join(f"{key}={option.default!r}" for key, option in method.options.items())
        lines += wrap(f"{name}: {options}")
        for key, option in method.options.items():
            meanings[key, option.help].append(name)
    lines += ["", "What the options mean:"]
    several = repeated([key for key, _ in meanings])
    for (key, meaning), names in sorted(meanings.items()):
        where = f", in {', '.join(names)}" if key in several else ""
        lines += wrap(f"{key}{where}: {meaning}.")
    return "\n".join(lines)
