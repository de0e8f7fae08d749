"""The methods. S2DHMLR, its boosting and its refinement are public, as pure functions."""

from jaxhash.methods import boosting, refinement, s2dhmlr

__all__ = ["boosting", "refinement", "s2dhmlr"]
