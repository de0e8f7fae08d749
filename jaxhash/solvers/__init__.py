"""The numerical building blocks: pure, jitted functions from arrays to arrays."""

from jaxhash.solvers import dcc, kernel, ridge, sylvester

__all__ = ["dcc", "kernel", "ridge", "sylvester"]
