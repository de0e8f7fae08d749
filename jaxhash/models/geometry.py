"""The space in which a model compares rows, and so in which a collection should too."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhash.base.scaling import Normalize, scale_rows, unit_rows
from jaxhash.methods.functions import LinearHash
from jaxhash.models.model import Model
from jaxhash.solvers.kernel import KernelMap


class Geometry(NamedTuple):
    normalize: Normalize
    centre: Float[Array, " features"]  # of the training rows, once they are scaled

    @classmethod
    def of(cls, model: Model) -> "Geometry":
        """That of the function's first layer. For any other function, the plain cosine."""

        def is_layer(part: Any) -> bool:
            return isinstance(part, KernelMap | LinearHash)

        found: Any = np.array(True), np.zeros(model.dimensions, np.float32)
        if layer := next(filter(is_layer, jax.tree.leaves(model.function, is_layer)), None):
            found = layer.normalize, layer.origin if isinstance(layer, KernelMap) else layer.mean
        return cls(*jax.tree.map(np.asarray, found))

    def scaled(self, rows: Any) -> Any:
        """Half the squared distance between two rows of unit length is 1 − their cosine."""
        return scale_rows(rows.astype(np.float32, copy=False), self.normalize)

    def centred(self, rows: np.ndarray) -> Any:
        return self.scaled(rows) - self.centre

    def restored(self, centred: Any) -> Any:
        return scale_rows(centred + self.centre, unit_rows(self.normalize))
