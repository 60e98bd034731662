"""Notes on how input was understood, and warnings. The command line prints both as one line."""

import inspect
import logging
import warnings

LOGGER = logging.getLogger("torchid")
_BETWEEN = ("torchid", "torch", "contextlib", "functools")


def note(message: str) -> None:
    LOGGER.warning(message)


def printable(text: str) -> str:
    """With no control characters from a file's content."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
