"""The loss of deep pairwise-supervised hashing (Li et al., 2016), on a head."""

from typing import Annotated

from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.base.label_matrix import shared
from jaxhash.methods._baselines.terms import distance_to_signs, pair_losses
from jaxhash.methods.heads import define_head
from jaxhash.methods.options import QUANTIZATION, Option


@define_head("DPSH (head on fixed features)", version="2")
def dpsh(
    outputs: Array,
    labels: Array,
    *,
    quantization: Annotated[float, Option(QUANTIZATION, (0.03, 3))] = 1.0,
) -> Array:
    """`softplus(θ) − s θ` with `θ = uᵢ·uⱼ / 2`, plus `(u − sgn u)²`."""
    pairs = pair_losses(dot(outputs, outputs.T) / 2, shared(labels, labels))
    return pairs.mean() + quantization * distance_to_signs(outputs)
