"""The commands. Each parses its arguments and prints, and imports the rest as it runs."""

from jaxhash.cli._main import main

__all__ = ["main"]
