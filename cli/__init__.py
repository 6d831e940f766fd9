"""The `bondgraph` command. It handles arguments only, and imports the rest when a command needs it."""

from bondgraph.cli._app import main

__all__ = ["main"]
