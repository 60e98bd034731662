"""The command line. Torch is imported only once a command runs, so that help is quick."""

from .app import main

__all__ = ["main"]
