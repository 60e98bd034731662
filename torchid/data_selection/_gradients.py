"""Embeddings from per-example gradients."""

from functools import partial
from typing import Any, Literal

from torch import Tensor, nn

from .._modeling.losses import Loss, check_targets
from .._modeling.view import ModelView
from .._selectors.base import check_count
from ._backward import GradientPass
from ._embedder import Embedder


def gradient_embeddings(
    model: nn.Module,
    data: Any,
    *,
    tokenizer: Any = None,
    dim: int = 4096,
    seed: int = 0,
    parameters: Literal["trainable", "last_layer"] = "trainable",
    loss: Loss | None = None,
    normalize: bool = True,
    batch_size: int = 16,
    max_length: int | None = None,
    progress: bool = True,
) -> Tensor:
    """One float32 row on the CPU for each example: a random projection of its loss's gradient.

    Args:
        model, data, tokenizer, normalize, batch_size, max_length, progress:
            As for `feature_embeddings`.
        dim: The width. Cosines are off by about ``1 / sqrt(dim)``.
        seed: Fixes the projection. Embeddings are comparable if they share the model's
            weights, ``dim`` and ``seed``.
        parameters: Those that require a gradient, or the last linear layer's. While a LoRA
            adapter's B is zero only B has a gradient, and it depends on A: keep the same A.
        loss: ``loss(model, batch)``, one value for each example. A scalar works too, one
            example at a time. By default, the mean cross-entropy over the example's label
            tokens: an assistant's turns, a completion, or else the whole text. A
            classifier's unlabelled example is scored against its predicted class.
    """
    check_count("dim", dim)
    check_count("seed", seed, least=0)
    if parameters not in ("trainable", "last_layer"):
        raise ValueError(f"parameters must be 'trainable' or 'last_layer', got {parameters!r}.")
    view = ModelView(model)
    embed = GradientPass(view, tokenizer, loss, parameters == "last_layer", dim, seed)
    check = partial(check_targets, view) if loss is None else None
    embedder = Embedder(view, tokenizer, embed, batch_size, max_length, normalize, progress, check)
    return embedder.run(data)
