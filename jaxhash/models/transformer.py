"""jaxhash as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxhash.methods import registry
from jaxhash.models.fitting import fit
from jaxhash.models.model import encode

_NAMED_OPTIONS = ("anchors", "width", "alpha", "beta", "lam", "runs", "iterations")


class HashTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """`fit` and `encode` as a step of a `Pipeline`.

    The parameters are those of `jaxhash.fit`, where None means the method's default, and `options`
    holds any others. `transform` gives a uint8 0/1 column for each bit, ready for a next step
    with `metric="hamming"`, or with `packed=True` what `encode` gives. The model is `model_`.
    """

    def __init__(
        self,
        bits: int = 32,
        *,
        method: str = "s2d-boost",
        preset: str | None = None,
        anchors: int | None = None,
        width: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        lam: float | None = None,
        runs: int | None = None,
        iterations: int | None = None,
        options: dict[str, Any] | None = None,
        packed: bool = False,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.bits, self.method, self.preset = bits, method, preset
        self.anchors, self.width = anchors, width
        self.alpha, self.beta, self.lam = alpha, beta, lam
        self.runs, self.iterations, self.options = runs, iterations, options
        self.packed, self.random_state = packed, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the hash function from features and class ids or a multi-hot matrix."""
        checks = {"accept_sparse": "csr", "ensure_min_samples": 2}
        if (self.options or {}).get("normalize", True):  # one feature has no direction to keep
            checks["ensure_min_features"] = 2
        if registry.find(self.method).supervised:
            X, y = validate_data(self, X, y, multi_output=True, **checks)
        else:
            X, y = validate_data(self, X, **checks), None
        seed = self.random_state
        if not isinstance(seed, int):
            seed = check_random_state(seed).randint(2**31 - 1)
        named = {name: getattr(self, name) for name in _NAMED_OPTIONS}
        options = {name: value for name, value in named.items() if value is not None}
        options |= self.options or {}
        self.model_ = fit(
            seed, X, y, bits=self.bits, method=self.method, preset=self.preset, **options
        )
        self._n_features_out = -(-self.bits // 8) if self.packed else self.bits
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The codes of these rows."""
        check_is_fitted(self)
        codes = encode(self.model_, validate_data(self, X, accept_sparse="csr", reset=False))
        if self.packed:
            return codes
        return np.unpackbits(codes, axis=1, count=self.model_.bits, bitorder="little")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        method = registry.METHODS.get(self.method)
        tags.target_tags.required = method is None or method.supervised
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = []
        return tags
