"""Pick the rows of a pool that are worth labelling or finetuning on."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .._data.tables.opening import DataFile as DataFile

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # The others load on first use, so that a command can read its file before torch is imported.
    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            return globals().setdefault(name, getattr(import_module("._api", __name__), name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __getattr__("__all__")
