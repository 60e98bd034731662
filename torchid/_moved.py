"""Stored pickles name a class by its module. This finds those of modules that have since moved."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "torchid._fitting": "torchid._ops.fitting",
    "torchid._tables.jsontext": "torchid._data.tables.jsontext",
    "torchid._tables.opening": "torchid._data.tables.opening",
    "torchid.lora._checkpoints": "torchid.lora._saving.checkpoints",
    "torchid.lora._computed": "torchid.lora._layers.computed",
    "torchid.lora._migration": "torchid.lora._saving.migration",
}
_FORMER_PACKAGE = "torchid._tables"


class MovedModules:
    """An import hook. It comes last, so it is asked only about modules that do not exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name not in _MOVED and name != _FORMER_PACKAGE:
            return None
        return ModuleSpec(name, self, is_package=name == _FORMER_PACKAGE)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _MOVED:
            sys.modules[module.__name__] = import_module(_MOVED[module.__name__])
