"""Bounds that the commands must know before they import JAX."""

MOST_BITS = 1024
