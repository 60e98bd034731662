"""Open saved adapters for more training."""

import os
import re
from pathlib import Path
from typing import Any

from peft import PeftModel
from torch import nn

from ..._devices import on_host
from ..._storage.files import PathLike, is_unfinished
from .._layers.changing import changing
from .._layers.hosts import Host
from .checkpoints import make_resumable
from .folders import CONFIG_FILE
from .restoring import SavedAdapter, local_folder

_DEFAULT = "default"


@on_host()
def load(model: nn.Module, directory: PathLike, *, adapter_name: str | None = None) -> Any:
    """Open an adapter for more training, in the mode and with the ranks that it was saved with.

    A folder of several adapters, as `save` writes it, gives each under its own name. The first
    that is loaded becomes the active one, and ``set_adapter`` switches to another.

    Args:
        model: The base model, or a ``PeftModel`` whose adapters stay.
        directory: A folder from `save`, ``save_pretrained``, a ``Trainer`` or ``torchid lora``;
            or the name of one on the hub.
        adapter_name: The name that it gets. In a folder of several, it also picks that one alone.
            By default it is ``"default"``, or the folder's own name if the model has that one.

    Returns:
        A trainable ``PeftModel`` on ``model``.

    Raises:
        ValueError: If the folder is damaged, of a later format, or for another model, or if the
            name is taken. The model has not changed by then.

    Example:
        >>> import copy, peft, torch
        >>> from torchid import lora
        >>> base = torch.nn.Sequential(torch.nn.Linear(16, 16))
        >>> config = peft.LoraConfig(r=4, target_modules=["0"])
        >>> model = peft.get_peft_model(copy.deepcopy(base), config)
        >>> _ = lora.initialize(model, mode="cur")
        >>> lora.save(model, "saved")
        >>> lora.load(base, "saved").get_nb_trainable_parameters()[0]
        16
    """
    if isinstance(directory, Path) or str(directory).startswith("~"):
        directory = Path(directory).expanduser()
    taken = set(model.peft_config) if isinstance(model, PeftModel) else set()
    folders = _folders(directory, adapter_name, taken)
    for name in folders.keys() & taken:
        raise ValueError(f"The model has an adapter {name!r} already. Pass another adapter_name.")
    saved = {name: SavedAdapter.open(folder) for name, folder in folders.items()}
    with changing(model):
        adapted: Any = model
        for name, each in saved.items():
            adapted = each.add_to(adapted, name)
            if each.state or each.mode.has_frozen_parts:
                make_resumable(Host(adapted), name)
        if taken or len(saved) > 1:
            adapted.set_adapter(next(iter(saved)))
    return adapted


def _folders(directory: PathLike, name: str | None, taken: set[str]) -> dict[str, PathLike]:
    """By the names that their adapters get."""
    if name is not None:
        return {name: local_folder(directory, name) or local_folder(directory) or directory}
    inner: dict[str, PathLike] = {}
    for path in sorted(Path(directory).glob(f"*/{CONFIG_FILE}")):
        is_checkpoint = re.fullmatch(r"checkpoint-\d+", path.parent.name)
        if not (is_checkpoint or is_unfinished(path.parent) or "." in path.parent.name):
            inner[path.parent.name] = path.parent
    root = local_folder(directory)
    if inner and root is None:
        return inner
    name = _DEFAULT
    if name in taken:
        name = os.path.basename(os.path.abspath(directory)).replace(".", "_")
    return {name: root or directory} | {key: path for key, path in inner.items() if key != name}
