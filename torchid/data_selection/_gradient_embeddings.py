"""Embeddings from per-example gradients."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from torch import nn

from .._data.records.reading import Records
from .._devices import on_host
from .._embeddings.embedder import Options
from .._embeddings.gradients.backward import GradientPass, batching_for, wide_head
from .._embeddings.gradients.embedder import embed_like
from .._embeddings.provenance import (
    WARM_GRADIENTS,
    head_setting,
    provenance_of,
    sketch_of_weights,
    with_provenance,
)
from .._embeddings.store.filling import fill
from .._embeddings.store.store import Store
from .._messages import warn
from .._modeling.encoder import Encoder
from .._modeling.losses import Loss, check_targets
from .._modeling.runner import WINDOW, Runner
from .._modeling.view import ModelView
from .._selectors.base import check_count
from .._storage.checksums import fingerprint
from .._storage.files import PathLike

# PEFT keeps each adapter's parameters in a dict such as lora_A or modules_to_save.
_HOLDER = re.compile(r"_[A-Za-z]")


@on_host()
def gradient_embeddings(
    model: nn.Module,
    data: Any,
    *,
    tokenizer: Any = None,
    column: str | None = None,
    completion: str | None = None,
    dim: int = 4096,
    seed: int = 0,
    parameters: Literal["trainable", "last_layer"] = "trainable",
    loss: Loss | None = None,
    reduction: Literal["mean", "sum"] = "mean",
    normalize: bool | None = None,
    batch_size: int | None = None,
    max_length: int | None = None,
    progress: bool = True,
    output: PathLike | None = None,
    shard_size: int = WINDOW,
    repair: bool = False,
    like: Any = None,
) -> Any:
    """Embed each example as a random projection of its loss's gradient.

    Args:
        model: Any module, usually one with a LoRA adapter. It is left as it was found.
        data: The examples, in any form that `feature_embeddings` takes.
        tokenizer: The model's tokenizer or processor.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        dim: The width. Cosines are off by about ``1 / sqrt(dim)``.
        seed: Fixes the projection. Embeddings are comparable if they share the model's
            weights, ``dim`` and ``seed``.
        parameters: Those that require a gradient, or the last linear layer's. While a LoRA
            adapter's B is zero only B has a gradient, and it depends on A: keep the same A.
        loss: ``loss(model, batch)``, one value for each example. A scalar works too, one
            example at a time. By default, the mean cross-entropy over the example's label
            tokens: an assistant's turns, a completion, or else the whole text. A
            classifier's unlabelled example is scored against its predicted class.
        reduction: ``"sum"`` adds up the label tokens' losses, so that a row counts by its
            tokens as it does in training.
        normalize: Scale rows to length 1. By default only under ``"mean"``, since it would
            undo the sum.
        batch_size: Examples for each model call. By default a budget of tokens decides. It
            halves if memory runs out.
        max_length: Longer examples are cut, with a warning. By default it is the model's limit.
        progress: Whether to show a progress bar.
        output: A folder to write shards to, from which the same call resumes.
        shard_size: Rows in each shard.
        repair: Whether to embed a missing or damaged shard again.
        like: A store that these rows will be compared with. One from `select_examples` or
            `influence_examples` brings its own adapter, ``dim`` and summed loss, and ``model`` is
            the one that it was given. One from an earlier release brings its projection.

    Returns:
        (n, dim) in float32 on the CPU, or with ``output`` a `torchid.StoredMatrix`.

    Raises:
        ValueError: If a row has nothing to score, or no parameter is trainable.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> rows = [(torch.randn(8), label) for label in (0, 1, 2)]
        >>> model = torch.nn.Linear(8, 3)
        >>> data_selection.gradient_embeddings(model, rows, dim=16, progress=False).shape
        torch.Size([3, 16])
    """
    check_count("dim", dim)
    check_count("seed", seed, least=0)
    if parameters not in ("trainable", "last_layer"):
        raise ValueError(f"parameters must be 'trainable' or 'last_layer', got {parameters!r}.")
    if reduction not in ("mean", "sum"):
        raise ValueError(f"reduction must be 'mean' or 'sum', got {reduction!r}.")
    if reduction == "sum" and loss is not None:
        raise ValueError("reduction='sum' changes the default loss. With loss=, sum inside it.")
    if normalize is None:
        normalize = reduction == "mean"
    view = ModelView(model)
    records = Records.of(data, view.needs, column, completion)
    encoder = Encoder(view, tokenizer, max_length)
    earlier = provenance_of(output if like is None else like)
    if like is not None and earlier.get("kind") == WARM_GRADIENTS:
        if loss is not None or parameters != "trainable":
            raise ValueError("like= fixes the loss and the parameters. Leave those out.")
        options = Options(
            batch_size=batch_size,
            progress=progress,
            output=output,
            shard_size=shard_size,
            repair=repair,
        )
        embedded = embed_like(like, encoder, records, options)
        embedded.report()
        return embedded.rows
    head = head_setting(bool(wide_head(view, parameters == "last_layer")), earlier)
    trainable = {name: p for name, p in view.model.named_parameters() if p.requires_grad}
    rename = _naming(view, list(trainable), earlier)
    embed = GradientPass(
        view,
        encoder.tokenizer,
        dim=dim,
        summed=reduction == "sum",
        loss=loss,
        last_layer=parameters == "last_layer",
        seed=seed,
        rename=rename,
        widens_head=bool(head),
    )
    if loss is None:
        check = partial(check_targets, view)
    else:
        check = None
    runner = Runner(
        encoder=encoder,
        embed=embed,
        batching=batching_for(batch_size),
        normalize=normalize,
        progress=progress,
        check=check,
    )
    settings = {
        "kind": "gradients",
        "dim": int(dim),
        "seed": int(seed),
        "parameters": parameters,
        "trainable": fingerprint(map(rename, trainable))[0] if parameters == "trainable" else None,
        "loss": None if loss is None else "custom",
        "reduction": reduction,
        **head,
    }
    sketch = sketch_of_weights(trainable.values() if parameters == "trainable" else [])
    sketch += sketch_of_weights([next(view.model.parameters(), nn.Parameter())])
    provenance = settings | {"sketch": sketch}
    if output is None:
        return with_provenance(runner.run(records), provenance)
    filled = fill(Store.at(output, shard_size, repair=repair), runner, records, provenance)
    for message in filled.warnings:
        warn(message)
    return filled.rows


def _naming(view: ModelView, trainable: list[str], other: dict[str, Any]) -> Callable[[str], str]:
    """A parameter's name seeds its projection, so a lone adapter always counts as "default"."""
    configs = (getattr(module, "peft_config", None) for module in view.model.modules())
    known = {name for config in configs if isinstance(config, dict) for name in config}
    paths = {name: match for name in trainable if (match := _adapter_in(name, known))}
    adapters = {path.rpartition(".")[2] for path in paths.values()}
    if len(adapters) != 1 or other.get("trainable") == fingerprint(trainable)[0]:
        return str
    renamed = {
        name: f"{path.rpartition('.')[0]}.default{name[len(path) :]}"
        for name, path in paths.items()
    }
    return lambda name: renamed.get(name, name)


def _adapter_in(name: str, adapters: set[str]) -> str | None:
    """The start of a parameter's name, up to and with its adapter's."""
    parts = name.split(".")
    for end in range(len(parts) - 1, 0, -1):
        if parts[end] in adapters and _HOLDER.search(parts[end - 1]):
            return ".".join(parts[: end + 1])
    return None
