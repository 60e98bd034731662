"""Measure a saved adapter as its user will get it: loaded by stock PEFT, on a fresh base."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ..._devices import on_host
from ..._modeling.hub import labels_for
from ..._modeling.loading import Loader
from ..._modeling.trainable_copy import sharing_copy
from ..._modeling.view import ModelView
from ..._numerics.precision import without_autocast
from ..._ops.inputs import check_generator
from ..._storage.files import PathLike
from .._initialization.calibration import Sampling
from .._report import Report
from .._saving.folders import attach
from .closeness import Closeness, measure
from .differences import other_settings, unmatched_weights, vocabulary_of
from .probing import random_batch
from .reference import Reference, open_reference, tokenizer_of
from .rows import drawn_rows, in_batches, shortened
from .walk import CallInputs, Walk, can_skip_blocks
from .weights import Weights

# Another than that of the fit, so that whatever a checkpoint lacks comes out differently.
_LOADING_SEED = 1


@torch.no_grad()
@on_host()
def verify(
    base: nn.Module | PathLike,
    adapter: PathLike | None,
    reference: nn.Module | PathLike,
    *,
    data: Any = None,
    tokenizer: Any = None,
    column: str | None = None,
    completion: str | None = None,
    max_examples: int = 16,
    generator: torch.Generator | None = None,
    batch_size: int | None = None,
    max_length: int | None = None,
    load_in_4bit: bool = False,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
) -> Report:
    """Load any saved adapter with stock PEFT, and measure how close it comes to a reference.

    A reference that is given by name keeps its own settings and precision, and is read one block
    at a time. Modules that you pass are not changed.

    Args:
        base: A module with no adapter; or a name or folder, loaded in the reference's class.
        adapter: An adapter's folder, or None to measure the base alone.
        reference: A module, a model's name or folder, or an adapter's folder.
        data: Examples to measure on. By default they are random tokens or pixels.
        tokenizer: The reference's tokenizer or processor. By default it is the one in its folder.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        max_examples: How many examples are drawn, from all over ``data``.
        generator: The source of randomness. By default the seed is fixed.
        batch_size: Examples for each model call. By default a batch holds 512 tokens or one row.
        max_length: Longer examples are cut, with a warning. By default it is the model's limit.
        load_in_4bit: Whether to quantise a base that is given by name to NF4.
        device: Where such a base runs.
        dtype: The name of its dtype. By default it holds both models' weights exactly.
        trust_remote_code: Whether it may run its own code.

    Returns:
        A `Report` with the divergence before and after, the ``rows`` and ``tokens`` behind it, and
        in ``left_out`` the weights and settings that still differ outside the adapted layers.

    Raises:
        ValueError: If the adapter does not fit the base, or the models do not match.

    Example:
        >>> import copy, peft, torch
        >>> from torchid import lora
        >>> base = torch.nn.Sequential(torch.nn.Linear(16, 16))
        >>> config = peft.LoraConfig(r=2, target_modules=["0"], init_lora_weights=False)
        >>> trained = peft.get_peft_model(copy.deepcopy(base), config)
        >>> trained.save_pretrained("trained")
        >>> merged = trained.merge_and_unload()
        >>> lora.verify(base, "trained", merged, data=torch.randn(8, 16)).divergence_after < 1e-9
        True
    """
    check_generator(generator)
    generator = generator or torch.Generator().manual_seed(0)
    sampling = Sampling(tokenizer, column, completion, max_examples, batch_size, max_length)
    loader = Loader(device, trust_remote_code, dtype, load_in_4bit)
    model = fresh_base(loader, base, adapter, reference)
    batches = None
    if data is not None:
        if tokenizer is None:
            name = None if isinstance(reference, nn.Module) else os.fspath(reference)
            sampling = replace(sampling, tokenizer=tokenizer_of(name, model))
        view = ModelView(model)
        batches = in_batches(view, sampling, data, *drawn_rows(view, sampling, data, generator))
    return measured(model, adapter, reference, batches, generator)


def fresh_base(loader: Loader, base: Any, adapter: PathLike | None, reference: Any) -> nn.Module:
    if isinstance(base, nn.Module):
        return sharing_copy(base, set())[0]
    name = os.path.expanduser(base)
    loader = replace(loader, seed=_LOADING_SEED)
    if not isinstance(reference, nn.Module):
        other = os.path.expanduser(reference)
        return loader.for_both(name, other).model_like(name, other)[0]
    settings = {} if adapter is None else labels_for(os.fspath(adapter))
    return loader.in_class(type(ModelView(reference).core), name, settings)[0]


def measured(
    base: nn.Module,
    adapter: PathLike | None,
    reference: Any,
    batches: list[CallInputs] | None,
    generator: torch.Generator,
) -> Report:
    """``base`` gets the reference's tokens, if it has fewer. Without batches, random ones serve."""
    with _eagerly(), open_reference(reference, base) as opened:
        _take_vocabulary(base, opened)
        adapted = base
        if adapter is not None:
            adapted = attach(sharing_copy(base, set())[0], adapter)
        batches = batches or random_batches(base, generator)
        own = Weights(adapted)
        left_out = unmatched_weights(own, opened.weights) + other_settings(own, opened.weights)
        before, after = _closeness(opened, [Weights(base), own], batches)
    return Report(
        "verified",
        "outputs",
        [],
        divergence_before=before.divergence,
        divergence_after=after.divergence,
        agreement_before=before.agreement,
        agreement_after=after.agreement,
        left_out=left_out,
        rows=sum(len(next(iter(batch.values()))) for batch in batches),
        tokens=after.predictions,
    )


def effect_of_settings(base: nn.Module, reference: str) -> tuple[list[str], float]:
    """The reference's own settings, and their share in how far the base is from it."""
    with _eagerly(), open_reference(reference, base) as opened:
        settings = other_settings(Weights(base), opened.weights)
        batch = random_batch(ModelView(base), torch.Generator().manual_seed(0))
        if not settings or batch is None:
            return settings, 0.0
        with open_reference(reference, base, with_settings_of_base=True) as other:
            resized = sharing_copy(base, set())[0]
            _take_vocabulary(resized, opened)
            part, whole = _closeness(opened, [other, Weights(resized)], [batch])
    return settings, part.divergence / max(whole.divergence, 1e-12)


@contextmanager
def _eagerly() -> Iterator[None]:
    with (
        torch.no_grad(),
        without_autocast(torch.device("cpu")),
        torch.compiler.set_stance("force_eager"),
    ):
        yield


def _take_vocabulary(base: Any, reference: Reference) -> None:
    size = vocabulary_of(reference.weights)
    if size and size != base.config.get_text_config().vocab_size:
        with torch.random.fork_rng(devices=[]):
            base.resize_token_embeddings(size, mean_resizing=False)


def random_batches(base: nn.Module, generator: torch.Generator) -> list[CallInputs]:
    batch = random_batch(ModelView(base), generator)
    if batch is None:
        raise ValueError(
            f"No inputs can be made up for a {type(base).__name__}, so nothing can be measured. "
            "Pass data= (--data)."
        )
    return [batch]


def _closeness(
    reference: Reference, others: list[Weights | Reference], batches: list[CallInputs]
) -> list[Closeness]:
    every = {name for name, module in reference.weights.called.items() if name}
    stacks = reference.weights.stacks(every)
    with ExitStack() as stack:
        walks = [
            stack.enter_context(_walk_of(each, stacks).installed()) for each in (reference, *others)
        ]
        probe = shortened(batches[-1])
        can_skip = can_skip_blocks(walks[-1], probe)
        return measure(walks[0], walks[1:], batches, can_skip)


def _walk_of(model: Weights | Reference, stacks: list[list[str]]) -> Walk:
    if isinstance(model, Weights):
        return Walk(model, stacks)
    model.keep_outside([block for stack in stacks for block in stack], {})
    return Walk(model.weights, stacks, model.load_block)
