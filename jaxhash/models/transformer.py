"""jaxhash as a scikit-learn transformer."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxhash.base.arrays import unpack_bits
from jaxhash.base.checks import FeaturesLike, LabelsLike
from jaxhash.base.errors import InputError, message, refuse_unused
from jaxhash.base.pickles import PublicName
from jaxhash.data.frames import check_same_order
from jaxhash.methods import registry
from jaxhash.methods.method import Method
from jaxhash.models.embedding import embed
from jaxhash.models.fitting import fit
from jaxhash.models.model import encode

Seed = (
    int | np.integer | np.random.RandomState | np.random.Generator | np.random.SeedSequence | None
)

_NAMED_OPTIONS = ("anchors", "width", "alpha", "beta", "lam", "runs", "iterations", "unlabelled")


class HashTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """`fit`, and `encode` or `embed`, as a step of a scikit-learn `Pipeline`.

    An option that is None takes the method's default.

    Args:
        bits: the code length.
        method: one of `METHODS`, or your own `Method`.
        preset: "paper" for the published settings.
        anchors: the number of training rows that the kernel map compares a row with.
        width: a factor on the kernel's width.
        alpha: α, in S2DHMLR's objective.
        beta: β, in the same.
        lam: λ, the ridge penalty.
        runs: T, the number of runs that boosting chooses its bits from.
        iterations: the iterations of each run.
        options: any other keywords of `jaxhash.fit`.
        packed: whether `transform` gives packed codes, in place of a column for each bit.
        random_state: a seed, a NumPy generator to draw one from, or None for NumPy's global one.
        unlabelled: the class id that means "no label", such as scikit-learn's usual -1.
        embed: whether `transform` gives `embed`'s vectors, to compare by inner product, in place
            of codes. They never use the rows' labels, even in `fit_transform`.

    Attributes:
        model_: the `Model`, once fitted.

    >>> from sklearn.neighbors import KNeighborsClassifier
    >>> from sklearn.pipeline import make_pipeline
    >>> from jaxhash import load_dataset
    >>> data = load_dataset("digits")
    >>> steps = HashTransformer(12, anchors=50), KNeighborsClassifier(metric="hamming")
    >>> pipeline = make_pipeline(*steps).fit(data.features, data.labels)
    >>> pipeline.predict(data.features[:2]).tolist()
    [0, 1]
    """

    def __init__(
        self,
        bits: int = 32,
        *,
        method: str | Method = "s2d-boost",
        preset: str | None = None,
        anchors: int | None = None,
        width: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        lam: float | None = None,
        runs: int | None = None,
        iterations: int | None = None,
        options: Mapping[str, float | str | None] | None = None,
        packed: bool = False,
        random_state: Seed = 0,
        unlabelled: int | str | None = None,
        embed: bool = False,
    ) -> None:
        self.bits, self.method, self.preset = bits, method, preset
        self.anchors, self.width = anchors, width
        self.alpha, self.beta, self.lam = alpha, beta, lam
        self.runs, self.iterations, self.options = runs, iterations, options
        self.packed, self.random_state, self.unlabelled = packed, random_state, unlabelled
        self.embed = embed

    def fit(self, X: FeaturesLike, y: LabelsLike | None = None) -> Self:
        """Learn the hash function.

        Args:
            X: `(items, features)` real numbers.
            y: class ids `(items,)` or a multi-hot matrix `(items, classes)`, which may be sparse.
                None and NaN mean no label. Unsupervised methods need no labels.

        Returns:
            This transformer, with its `model_`.

        Raises:
            ValueError: scikit-learn's checks or those of `jaxhash.fit` refuse the input.

        >>> from jaxhash import load_dataset
        >>> data = load_dataset("digits")
        >>> HashTransformer(12, anchors=50).fit(data.features, data.labels).model_
        Model(method='s2d-boost', bits=12, dimensions=64)
        """
        if self.embed:
            refuse_unused({"packed": bool(self.packed)}, message("with {embed:True}"))
        checks = {"accept_sparse": "csr", "ensure_min_samples": 2}
        # Scaling a single feature to unit length would erase it.
        if (self.options or {}).get("normalize", True):
            checks["ensure_min_features"] = 2
        if y is None and registry.find(self.method).supervised:
            name = registry.find(self.method).name
            raise InputError(f"{name} requires y to be passed, but the target y is None")
        check_same_order(X, y)
        X = validate_data(self, X, y="no_validation", **checks)  # `fit` knows missing labels
        seed = self.random_state
        if isinstance(seed, np.random.Generator | np.random.SeedSequence):
            seed = np.random.default_rng(seed).integers(2**31 - 1)
        elif not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        named = {name: getattr(self, name) for name in _NAMED_OPTIONS}
        options = {name: value for name, value in named.items() if value is not None}
        options |= self.options or {}
        self.model_ = fit(
            seed, X, y, bits=self.bits, method=self.method, preset=self.preset, **options
        )
        if self.embed:
            self._n_features_out = embed(self.model_, X[:0]).shape[1]
        else:
            self._n_features_out = -(-self.bits // 8) if self.packed else self.bits
        return self

    def transform(self, X: FeaturesLike) -> NDArray[np.uint8] | NDArray[np.float32]:
        """The codes or the vectors of some rows.

        Args:
            X: `(items, features)` real numbers, as wide as in `fit`.

        Returns:
            uint8 0/1 `(items, bits)`, ready for a next step with `metric="hamming"`, or with
            `packed=True` what `encode` gives, or with `embed=True` what `embed` gives.

        Raises:
            NotFittedError: `fit` has not been called.
            ValueError: the rows have the wrong width or are not finite.

        >>> from jaxhash import load_dataset
        >>> data = load_dataset("digits")
        >>> hashing = HashTransformer(12, anchors=50).fit(data.features, data.labels)
        >>> codes = hashing.transform(data.features)
        >>> codes.shape, np.unique(codes).tolist()
        ((1797, 12), [0, 1])
        """
        check_is_fitted(self)
        rows = validate_data(self, X, accept_sparse="csr", reset=False)
        if self.embed:
            return embed(self.model_, rows)
        codes = encode(self.model_, rows)
        if self.packed:
            return codes
        return unpack_bits(codes, self.model_.bits)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (PublicName(type(self)),), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"embed": False, **state})  # which the first pickles lack

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        method = (
            self.method if isinstance(self.method, Method) else registry.METHODS.get(self.method)
        )
        tags.target_tags.required = method is None or method.supervised
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"] if self.embed else []
        return tags
