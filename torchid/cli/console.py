"""What a command says: its result on standard output, and all else on standard error."""

import json
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._messages import LOGGER, printable

_OPTIONS = {
    "repair=True": "--repair",
    "carry=False": "--no-carry",
    "carry=True": "--carry",
    "escape_formulas=False": "--no-escape-formulas",
    "audit=False": "--no-audit",
}


def say(message: object, prefix: str = "Note") -> None:
    line = printable(" ".join(str(message).split()))
    for argument, option in _OPTIONS.items():
        line = line.replace(argument, option)
    print(f"{prefix}: {line}", file=sys.stderr)


def _print_note(record: logging.LogRecord) -> bool:
    say(record.getMessage())
    return False


@contextmanager
def reporting() -> Iterator[None]:
    """Notes, warnings and an error become one line each."""
    LOGGER.addFilter(_print_note)
    _quiet_models()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(message, "Warning")
            yield
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        if os.environ.get("TORCHID_DEBUG"):
            raise
        expected = isinstance(error, ValueError | TypeError | OSError | ImportError)
        unexpected = f"{type(error).__name__}: {error} (TORCHID_DEBUG=1 shows the traceback)"
        say(error if expected else unexpected, "Error")
        raise SystemExit(1) from None
    finally:
        LOGGER.removeFilter(_print_note)


def _quiet_models() -> None:
    """Without importing transformers, which takes seconds and may not be needed."""
    transformers = sys.modules.get("transformers")
    if transformers is None:
        os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    else:
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()


def show(text: str, summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        text = json.dumps(summary)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
