"""Whole networks, whose rows are pixels: fitting one to a collection, and encoding images."""
