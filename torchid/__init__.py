"""Interpolative decomposition for PyTorch: a matrix as combinations of a few of its own rows."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import MovedModules

__version__ = "0.3.0"
_SUBMODULES = ("data_selection", "evaluation", "lora", "nn", "scipy_compat")

sys.meta_path.append(MovedModules())

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # Names load on first use, so that the command line's help does not wait for torch.
    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return import_module(f".{name}", __name__)
        if name == "__all__" or not (name.startswith("_") or name == "cli"):
            api = import_module("._api", __name__)
            if name == "__all__" or name in api.__all__:
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module 'torchid' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__getattr__("__all__"), *_SUBMODULES, "__version__"])
