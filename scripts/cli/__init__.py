"""The `bidtree` command, and what it prints."""

from bidtree.scripts.cli.commands import main

__all__ = ["main"]
