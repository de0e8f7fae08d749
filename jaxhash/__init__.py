"""Supervised learning to hash, in JAX. `__init__.pyi` lists the public names."""

import lazy_loader as _lazy_loader

from jaxhash.base import locks as _locks  # noqa: F401 (it must see a fork before it is used)
from jaxhash.base.pickles import open_earlier_pickles as _open_earlier_pickles

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
# `from jaxhash import *` must not replace a caller's own `data`.
__all__ = [name for name in __all__ if name not in ("data", "methods", "retrieval", "solvers")]

_open_earlier_pickles()
