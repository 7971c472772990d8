"""The `crank` command."""

from crank._cli.main import main

__all__ = ["main"]
