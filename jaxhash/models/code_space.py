"""Which models' codes can be compared with one another."""

import jax

from jaxhash.base.archive import fingerprint
from jaxhash.base.errors import InputError
from jaxhash.models.model import Model, check_is_model

UNKNOWN_SPACE = "unknown"


def code_space(model: Model) -> str | None:
    """The fingerprint that a model's codes carry. Codes with None are never refused."""
    if model.code_space is None:
        return own_fingerprint(model)
    return None if model.code_space == UNKNOWN_SPACE else model.code_space


def own_fingerprint(model: Model) -> str:
    """That of the model's arrays, which is computed once."""
    if "_fingerprint" not in vars(model):
        vars(model)["_fingerprint"] = fingerprint(*jax.tree.leaves(model))
    return vars(model)["_fingerprint"]


def check_same_space(model: Model, stored: Model) -> None:
    """Refuse a model whose codes cannot be compared with those of a collection's model."""
    check_is_model(model)
    if model.bits != stored.bits:
        raise InputError(
            f"codes of different lengths: the model has {model.bits} bits and the collection has "
            f"{stored.bits}"
        )
    if len({code_space(model), code_space(stored)} - {None}) > 1:
        raise InputError(
            "this model and the collection's do not share a code space: train them together as "
            "views, or make this one compatible with the collection's codes"
        )


def check_same_features(old: Model, new: Model) -> None:
    """Refuse models whose features are known to differ."""
    facts = {
        "number": (old.dimensions, new.dimensions),
        "column names": (old.feature_names, new.feature_names),
        "network": [x.feature_source and x.feature_source[1:] for x in (old, new)],
    }
    for name, (first, second) in facts.items():
        if first and second and first != second:
            raise InputError(
                f"the new model's features differ from the stored ones in their {name}, so they "
                "are not the same features"
            )
