"""Code spaces: which models' codes can be compared, and how a new model suits stored codes.

Each class gets a codeword, to which the new model is fitted.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from jaxhash.base.archive import fingerprint
from jaxhash.base.checks import check_same_bits, check_same_rows
from jaxhash.base.errors import InputError
from jaxhash.base.text import some
from jaxhash.data.codes import Codes
from jaxhash.data.labels import Labels, as_labels
from jaxhash.models.model import Model, check_is_model, once_for_each_model
from jaxhash.retrieval.inputs import as_codes

UNKNOWN_SPACE = "unknown"


def code_space(model: Model) -> str | None:
    """The fingerprint that a model's codes carry. Codes with None are never refused."""
    if model.code_space is None:
        return own_fingerprint(model)
    return None if model.code_space == UNKNOWN_SPACE else model.code_space


@once_for_each_model
def own_fingerprint(model: Model) -> str:
    """That of the model's arrays."""
    return fingerprint(*jax.tree.leaves(model.function))


def check_same_space(model: Model, stored: Model) -> None:
    """Refuse a model whose codes cannot be compared with those of a collection's model."""
    check_is_model(model)
    check_same_bits(model.bits, "the model", stored.bits, "the collection")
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


_CANDIDATES = 200, 20_000  # random codewords for each new class, and the most in all
_RIDGE = 1e-3


def as_stored(given: Any, bits: int | None) -> Codes:
    """The argument `compatible_with`, checked, with parsed labels and a known length."""
    if isinstance(given, tuple | list) and len(given) == 2:
        given = Codes(given[0], None, given[1])
    if not isinstance(given, Codes):
        raise InputError(
            "compatible_with takes (codes, labels), or Codes as from jaxhash.stored_codes, "
            f"not {type(given).__name__}"
        )
    codes = np.asarray(as_codes(given.codes, "the stored codes"))
    labels: Any = None if given.labels is None else as_labels(given.labels, "the stored labels")
    if labels is None or not labels.labelled.any():
        raise InputError("the stored codes have no labels, and training needs their classes")
    check_same_rows(len(codes), "the stored codes", len(labels), "their labels")
    used = 8 * (codes.shape[1] - 1) + max(int(codes[:, -1].max()).bit_length(), 1)
    length = given.bits or -(-used // 4) * 4
    fits = bits == given.bits if given.bits else bits and used <= bits <= 8 * codes.shape[1]
    if bits is not None and not fits:
        check_same_bits(length, "the stored codes", bits, "the new model")
    return Codes(codes, bits or length, labels, model=given.model, classes=given.classes)


def compatible_codewords(
    stored: Codes, labels: Labels, classes: Sequence[str] | None, generator: np.random.Generator
) -> np.ndarray:
    """`(classes, bits)`, for the columns of `labels`. A row's code is the sign of its classes' sum.

    A stored class keeps its codes. A new class gets a codeword that is far from all the others.
    """
    theirs = as_labels(stored.labels)
    old = class_codewords(stored.codes, stored.bits or 0, theirs.matrix)
    places = _matches(labels, classes, theirs, stored.classes)
    codewords, new = old[places], places < 0
    old = old[theirs.sizes > 0]
    codewords[new] = np.median(np.abs(old).mean(1)) * _far_from(old, int(new.sum()), generator)
    return codewords


def class_codewords(codes: np.ndarray, bits: int, labels: sparse.csr_array) -> np.ndarray:
    """The regression of the codes on the labels. With one label a row, it is each class's mean."""
    matrix = labels.astype(np.float64)
    gram = (matrix.T @ matrix + _RIDGE * sparse.eye_array(labels.shape[1])).tocsr()
    scaling = sparse.diags_array(1 / gram.diagonal())
    codewords = np.zeros((gram.shape[0], bits), "f4")
    for bit in range(bits if len(codewords) else 0):
        signs = 2.0 * (codes[:, bit // 8] >> bit % 8 & 1) - 1
        codewords[:, bit] = cg(gram, matrix.T @ signs, M=scaling, maxiter=200)[0]
    return codewords


def _matches(
    ours: Labels, our_names: Sequence[str] | None, theirs: Labels, their_names: Sequence[str] | None
) -> np.ndarray:
    """The stored column of each of our classes, or −1. Names count before ids."""
    both_named = our_names and their_names and not all(map(str.isdecimal, their_names))
    others = [] if both_named else [(None, their_names), (our_names, None)]
    for first, second in [(our_names, their_names), *others]:
        stored = enumerate(map(str, theirs.named(second).class_names()))
        columns = {name: column for column, name in stored if theirs.sizes[column]}
        places = np.array([columns.get(str(name), -1) for name in ours.named(first).class_names()])
        if (places[ours.sizes > 0] >= 0).any():
            return places
    trained, kept = ours.named(our_names).class_names(), theirs.named(their_names).class_names()
    raise InputError(
        f"the training labels ({some(trained)}) and the stored codes' labels ({some(kept)}) have "
        "no class in common: classes are matched by their names or ids"
    )


def _far_from(old: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Of many random ±1 codewords, take in turn the one whose nearest neighbour is furthest."""
    size = min(_CANDIDATES[0] * count, _CANDIDATES[1] + count)
    candidates = generator.choice(np.array([-1, 1], np.float32), (size, old.shape[1]))
    agreement, chosen = np.full(size, -np.inf), []
    for codeword in np.sign(old) if count else ():
        agreement = np.maximum(agreement, candidates @ codeword)
    for _ in range(count):
        chosen.append(agreement.argmin())
        agreement = np.maximum(agreement, candidates @ candidates[chosen[-1]])
    return candidates[chosen]
