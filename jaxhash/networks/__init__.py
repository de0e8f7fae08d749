"""Whole networks, whose rows are pixels: fitting one to a set of images, and encoding images."""
