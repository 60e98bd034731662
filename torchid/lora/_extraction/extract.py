"""Fill a fresh adapter so that its model behaves like another."""

import json
import os
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import nn

from ..._devices import on_host
from ..._messages import warn
from ..._modeling.hub import find_file
from ..._modeling.view import unwrap
from ..._numerics.precision import without_autocast
from ..._ops.inputs import check_generator
from ..._selectors import Selector, resolve_method
from ..._selectors.base import check_count
from .._initialization.agreement import from_first_rank
from .._initialization.calibration import Sampling
from .._initialization.checks import check_unwrapped, sort_layers
from .._initialization.initialize import apply_factors
from .._initialization.ranks import RankRule
from .._layers.changing import changing
from .._layers.hosts import Host
from .._layers.modes import BASIS, FROZEN
from .._report import Report
from .._saving.checkpoints import make_resumable
from .._saving.portable import check_base_is_original, is_portable, servers_for
from .carrying import carry as carry_weights
from .planning import Extraction, Extractor
from .reference import Reference, open_reference, tokenizer_of


@torch.no_grad()
@on_host()
def extract(
    model: nn.Module,
    reference: nn.Module | str | os.PathLike[str],
    *,
    data: Any = None,
    tokenizer: Any = None,
    carry: bool | Literal["auto"] = "auto",
    freeze: bool = False,
    distill_steps: int = 0,
    distill_rate: float = 5e-4,
    column: str | None = None,
    completion: str | None = None,
    max_examples: int = 128,
    budget: int | Literal["same"] | None = None,
    rtol: float | None = None,
    max_rank: int | None = None,
    method: str | Selector = "rbrp",
    generator: torch.Generator | None = None,
    adapter_name: str | None = None,
    synchronize: bool = True,
    batch_size: int | None = None,
    max_length: int | None = None,
    progress: bool = True,
) -> Report:
    """Fill a fresh LoRA adapter in place, so that the model behaves like ``reference``.

    It turns a full finetune into an adapter, undoes quantisation error, or shrinks an adapter.
    With data, each layer is fitted to the reference's outputs from the adapted model's own inputs,
    so it also corrects the layers before it. Without data, only the weights are compared.

    Args:
        model: The base model with a fresh LoRA adapter, as for `initialize`. It may be quantised.
        reference: A module, a model's name or folder, or an adapter's folder. A name or folder is
            read one block at a time. An adapter is applied to ``model``'s own base.
        data: Examples like those that the adapter will serve, in any form that `initialize` takes.
            They need no labels. One in eight is held out, to measure the result.
        tokenizer: The reference's tokenizer or processor. By default it is the one in the
            reference's folder.
        carry: Whether the adapter holds, whole, the norms, biases, heads and embeddings that
            differ. ``"auto"`` holds what pays for its bytes, and an embedding in its lightest
            form that does. With False it is plain LoRA, which servers take, and the fit makes up
            for them as far as it can.
        freeze: Whether the result stays frozen, beside a fresh adapter of the same rank that
            trains. Do this to train on from a 4-bit repair. The two are saved as one plain adapter
            of twice the rank.
        distill_steps: How many steps of 4 rows then train the factors towards the reference's
            outputs. That comes closer on data of the same kind, in the memory of LoRA training.
        distill_rate: The learning rate of those steps.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        max_examples: How many examples are drawn, from all over ``data``.
        budget: A number of parameters to share among the layers, by what each gains. ``"same"``
            is as many as the configured ranks give. With data it doubles the time, and takes
            a few backward passes.
        rtol: Gives each layer the rank at which its relative error falls to this.
        max_rank: Caps the ranks that ``budget`` or ``rtol`` give. Alone, it means
            ``budget="same"``.
        method: The selector that finds each layer's directions, as for `torchid.interpolative`.
        generator: The source of randomness. By default the seed is fixed.
        adapter_name: The adapter to fill. By default it is the active one.
        synchronize: Under ``torch.distributed`` or ``torchrun``, every rank must call this,
            and all get the result of rank 0. Pass False to extract on one rank alone.
        batch_size: Examples for each model call. By default a batch holds 512 tokens or one row.
        max_length: Longer examples are cut, with a warning. By default it is the model's limit.
        progress: Whether to show a progress bar.

    Returns:
        A `Report`: the divergence from the reference before and after, what was carried, and what
        was left out. Whatever was left out is also a warning.

    Raises:
        TypeError: If the model has no adapter.
        ValueError: If the models do not match or are equal, the adapter is not fresh, or it comes
            no closer than the base. The model has not changed by then.

    Example:
        >>> import copy, peft, torch
        >>> from torchid import lora
        >>> base = torch.nn.Sequential(torch.nn.Linear(16, 16))
        >>> finetuned = copy.deepcopy(base)
        >>> finetuned[0].weight.data += torch.randn(16, 2) @ torch.randn(2, 16) / 100
        >>> model = peft.get_peft_model(base, peft.LoraConfig(r=2, target_modules=["0"]))
        >>> _ = lora.extract(model, finetuned, progress=False)
        >>> torch.allclose(model(torch.ones(16)), finetuned(torch.ones(16)), atol=1e-5)
        True
    """
    if carry not in (True, False, "auto"):
        raise ValueError(f"carry must be True, False or 'auto', got {carry!r}.")
    ranks = RankRule(budget, rtol, max_rank)
    check_generator(generator)
    check_count("distill_steps", distill_steps, least=0)
    resolve_method(method, None)
    sampling = Sampling(tokenizer, column, completion, max_examples, batch_size, max_length)
    mode = FROZEN if freeze else BASIS
    check_unwrapped(model, ranks.resizes or bool(carry) or freeze)
    host = Host.of(model)
    adapter = host.adapter(adapter_name)
    check_base_is_original(adapter, host.configs[adapter])
    layers = host.layers(adapter)
    skipped = sort_layers(layers, mode, ranks.resizes, extracts=True)
    usable = [layer for layer in layers if layer not in skipped]
    parameters = [layer for layer in skipped if hasattr(layer.module, "parameter_name")]
    for layer in parameters:
        del skipped[layer]
    if not usable:
        raise ValueError(f"No layer can be extracted. {layers[0].name}: {skipped[layers[0]]}.")
    ranks.total(usable, BASIS)  # Refuses too small a budget before the reference is read.
    generator = generator or torch.Generator().manual_seed(0)
    # The whole of a wrapper, such as a sentence-transformers model, where the reference is one too.
    is_alike = isinstance(reference, nn.Module) and type(unwrap(reference)) is type(unwrap(model))
    if is_alike:
        root = unwrap(model)
    else:
        root = host.module

    def compute() -> Extraction:
        with open_reference(reference, host.base) as opened:
            own = sampling
            if tokenizer is None and data is not None:
                own = replace(sampling, tokenizer=tokenizer_of(opened.name, model))
            if root is not unwrap(model):
                opened.notes.append(f"Only the {type(host.base).__name__} inside is compared.")
            opened.notes += tokenizer_remark(getattr(host.base, "name_or_path", None), opened)
            extractor = Extractor(
                model=root,
                adapter=adapter,
                layers=usable,
                parameters=parameters,
                reference=opened,
                ranks=ranks,
                method=method,
                generator=generator,
                progress=progress,
                distill_steps=distill_steps,
                distill_rate=distill_rate,
            )
            return extractor.plan(data, own, carry)

    with changing(model):
        with without_autocast(torch.device("cpu")), torch.compiler.set_stance("force_eager"):
            if synchronize:
                result = from_first_rank(compute)
            else:
                result = compute()
        _check_is_closer(result)
        outcomes = result.plan.layers | {layer.name: reason for layer, reason in skipped.items()}
        reports = [
            apply_factors(layer, outcomes[layer.name], mode if layer in usable else BASIS)
            for layer in layers
        ]
        for layer in usable:
            layer.reset_magnitudes()
        carry_weights(root, adapter, result.differences)
        if ranks.resizes or freeze:
            host.record_ranks(adapter, mode.rank_multiple)
        if freeze or not is_portable(host.configs[adapter]):
            make_resumable(host, adapter)
    found = result.differences
    notes = remarks_on(result, bool(carry))
    for message in notes:
        warn(message)
    closeness: list[Any] = result.closeness
    before, after = closeness or [(None, None, None)] * 2
    return Report(
        mode.name,
        result.plan.source,
        reports,
        divergence_before=before[0],
        divergence_after=after[0],
        agreement_before=before[1],
        agreement_after=after[1],
        carried=found.sizes,
        servers=servers_for(host, adapter),
        left_out=[*found.left_out, *found.not_worth_carrying],
        notes=notes,
        rows=sum(len(next(iter(batch.values()))) for batch in result.held_out) or None,
        tokens=after[2],
        _held_out=result.held_out,
    )


def _check_is_closer(result: Extraction) -> None:
    if not result.closeness:
        return
    before, after = result.closeness
    if before.divergence > 0 and not after.divergence < before.divergence:
        raise ValueError(
            f"On held-out rows the adapter is no closer to the reference than the base was "
            f"({after.divergence:.3g} against {before.divergence:.3g}). Check that this is its "
            "base, and then raise the rank, adapt more layers, or give more data."
        )


def remarks_on(result: Extraction, carries: bool) -> list[str]:
    found = result.differences
    remarks = []
    sizes = found.sizes
    if sizes:
        remarks.append(
            f"The adapter carries {len(sizes):,} further tensor(s) of "
            f"{sum(sizes.values()) / 1e6:,.1f} MB, the largest being "
            f"{max(sizes, key=sizes.__getitem__)}. With carry=False it is plain LoRA."
        )
    if found.vocabulary is not None:
        remarks.append(
            f"The model now has the reference's {found.vocabulary:,} tokens. Call "
            f"resize_token_embeddings({found.vocabulary}) on a base before loading this adapter."
        )
    settings = [name for name in found.left_out if name.startswith("config.")]
    weights = [name for name in found.left_out if name not in settings]
    if weights:
        if carries:
            fix = "Add those that are layers to target_modules"
        else:
            fix = "carry=True holds them"
        remarks.append(
            f"{len(weights):,} tensor(s) differ from the reference's and are not in the adapter, "
            f"such as {weights[0]}. {fix}."
        )
    if settings:
        remarks.append(
            f"No adapter can hold the reference's {', '.join(settings)}. Load the base with "
            "the same settings."
        )
    return remarks + found.notes


def tokenizer_remark(base: str | None, reference: Reference) -> list[str]:
    name = reference.name or getattr(reference.weights.called[""], "name_or_path", None)
    if not (base and name and (theirs := _text_settings(name))):
        return []
    own = _text_settings(base)
    differing = [what for what, value in theirs.items() if value and value != own.get(what)]
    remark = f"The reference has its own {' and '.join(differing)}. Use the tokenizer of {name}."
    if differing:
        return [remark]
    return []


def _text_settings(name: str) -> dict[str, Any]:
    path = find_file(name, "tokenizer_config.json")
    if path is None:
        return {}
    settings = json.loads(path.read_bytes())
    template = find_file(name, "chat_template.jinja")
    end = settings.get("eos_token")
    return {
        "chat template": template.read_text("utf-8") if template else settings.get("chat_template"),
        "end token": end.get("content") if isinstance(end, dict) else end,
    }
