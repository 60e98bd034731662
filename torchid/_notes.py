"""Remarks on how input was understood. The command line prints them; so does Python's logging."""

import logging

LOGGER = logging.getLogger("torchid")


def note(message: str) -> None:
    LOGGER.warning(message)


def printable(text: str) -> str:
    """With no control characters from a file's content."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
