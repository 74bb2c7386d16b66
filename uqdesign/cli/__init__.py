"""The `uqdesign` command."""

from uqdesign.cli._arguments import main

__all__ = ["main"]
