"""Write skeleton factors into a PEFT model."""

from typing import Any, Literal, get_args

import torch
from torch import nn

from ..._devices import on_host
from ..._messages import warn
from ..._modeling.losses import Loss
from ..._numerics.precision import without_autocast
from ..._ops.inputs import check_generator
from ..._selectors import Selector, resolve_method
from .._layers.changing import changing
from .._layers.hosts import Host
from .._layers.layer import Layer
from .._layers.modes import Mode, ModeName, mode_named
from .._layers.modes.base import DEFAULT_METHOD, Factors, SkeletonIndices, SkeletonMode
from .._report import LayerReport, Report
from .._saving.checkpoints import make_resumable
from .._saving.portable import is_portable
from .agreement import from_first_rank
from .calibration import Sampling, Source, prepare_calibration
from .checks import check_unwrapped, sort_layers
from .planning import Plan, Planner
from .ranks import RankRule


@torch.no_grad()
@on_host()
def initialize(
    model: nn.Module,
    *,
    mode: ModeName = "basis",
    source: Source | None = None,
    method: str | Selector | None = None,
    generator: torch.Generator | None = None,
    data: Any = None,
    tokenizer: Any = None,
    column: str | None = None,
    completion: str | None = None,
    loss: Loss | None = None,
    max_examples: int = 128,
    budget: int | Literal["same"] | None = None,
    rtol: float | None = None,
    max_rank: int | None = None,
    adapter_name: str | None = None,
    synchronize: bool = True,
    batch_size: int | None = None,
    max_length: int | None = None,
) -> Report:
    """Initialise a fresh LoRA adapter in place, leaving the model's output as it was.

    Call it before creating the optimiser. Every layer keeps its configured rank unless you pass
    ``budget``, ``rtol`` or ``max_rank``.

    Args:
        model: Any module with a LoRA adapter in it, however PEFT put it there.
        mode: In ``"columns"``, only r columns of each weight train, which saves time and memory.
            In ``"basis"``, A spans the skeleton rows and B is zero. In ``"residual"``, the
            adapter starts as the weight's ID, less a frozen copy of it. In ``"cur"``, the update
            is C U R, and only the r × r matrix U trains. No mode changes a base weight.
        source: The matrix whose skeleton is taken. By default it is ``"weight"`` without data.
            With data it is ``"gradient"``, or ``"activation"`` if there is no loss.
        method: The selector, as for `torchid.interpolative`. By default it is ``"rbrp"``, and
            ``"columns"`` takes the columns with the largest norms.
        generator: The source of randomness. By default its seed is 0, whatever torch's is.
        data: Calibration examples in any form that selection reads, a loader, or batches.
            ``"columns"`` takes none.
        tokenizer: The model's tokenizer or processor, for data that is not yet tokenised.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        loss: A function of the model and a batch. By default it is the model's own loss.
        max_examples: How many examples are drawn, from all over ``data``.
        budget: A number of trainable parameters to share among the layers, by their error
            curves. ``"same"`` is as many as the configured ranks give.
        rtol: Gives each layer the rank at which its relative error falls to this.
        max_rank: Caps the ranks that ``budget`` or ``rtol`` give. Alone, it means
            ``budget="same"``. Alpha follows each new rank, so the scaling stays.
        adapter_name: The adapter to initialise. By default it is the active one.
        synchronize: Under ``torch.distributed`` or ``torchrun``, every rank must call this,
            and all get the factors of rank 0. Pass False to initialise on one rank alone.
        batch_size: Examples for each model call. By default a batch holds 512 tokens or one
            row, and no more rows than a loader's own batches. It halves if memory runs out.
        max_length: Longer examples are cut, with a warning. By default it is the model's limit.

    Returns:
        A `Report` of each layer's rank, skeleton and error.

    Raises:
        TypeError: If the model has no adapter.
        ValueError: If the adapter is trained already, its weights are sharded or offloaded, or
            the arguments contradict each other. No layer has changed by then.

    Example:
        >>> import peft, torch
        >>> from torchid import lora
        >>> base = torch.nn.Sequential(torch.nn.Linear(16, 16))
        >>> model = peft.get_peft_model(base, peft.LoraConfig(r=4, target_modules=["0"]))
        >>> lora.initialize(model).layers[0].rank
        4
    """
    form = mode_named(mode)
    ranks = RankRule(budget, rtol, max_rank)
    check_generator(generator)
    resolve_method(method or DEFAULT_METHOD, rtol)
    check_source(form, source, data)
    sampling = Sampling(tokenizer, column, completion, max_examples, batch_size, max_length)
    check_unwrapped(model, ranks.resizes or form.reshapes_parameters)
    host = Host.of(model)
    adapter = host.adapter(adapter_name)
    layers = host.layers(adapter)
    skipped = sort_layers(layers, form, ranks.resizes)
    usable = [layer for layer in layers if layer not in skipped]
    generator = generator or torch.Generator().manual_seed(0)
    planner = Planner(form, method, generator, ranks)
    ranks.total(usable, form)  # Refuses too small a budget before the data is read.

    def compute() -> Plan:
        calibration = None
        if data is not None:
            calibration = prepare_calibration(model, source, data, sampling, loss, generator)
        return planner.plan(usable, calibration)

    with changing(model):
        with without_autocast(torch.device("cpu")):
            if synchronize:
                plan = from_first_rank(compute)
            else:
                plan = compute()
        ranks_before = [layer.rank for layer in layers]
        outcomes = plan.layers | {layer.name: reason for layer, reason in skipped.items()}
        reports = [apply_factors(layer, outcomes[layer.name], form) for layer in layers]
        left = [report for report in reports if report.skipped]
        if left and len(left) == len(reports):
            warn(f"No layer was initialised. {left[0].name}: {left[0].skipped}.")
        else:
            is_resized = ranks.resizes or ranks_before != [layer.rank for layer in layers]
            if is_resized or form.rank_multiple > 1:
                host.record_ranks(adapter, form.rank_multiple)
            is_plain = is_portable(host.configs[adapter]) and not form.has_frozen_parts
            if is_resized or data is not None or not is_plain:
                make_resumable(host, adapter)
    return Report(mode, plan.source, reports, seed=generator.initial_seed())


def check_source(mode: SkeletonMode, source: Any, data: Any) -> None:
    if source is not None and source not in get_args(Source):
        raise ValueError(f"source must be 'weight', 'activation' or 'gradient', got {source!r}.")
    if not mode.takes_data and (data is not None or source not in (None, "weight")):
        raise ValueError(
            f"mode={mode.name!r} chooses from the weights, since a choice from data trains worse. "
            "Leave data= (--data) and source= out, or use mode='basis'."
        )
    if source == "weight" and data is not None:
        raise ValueError("source='weight' reads no data. Leave one of them out.")
    if source in ("activation", "gradient") and data is None:
        raise ValueError(
            f"source={source!r} needs data= (--data): a few batches, a DataLoader or examples."
        )


def apply_factors(layer: Layer, factors: Factors | str, mode: Mode) -> LayerReport:
    if isinstance(factors, str):
        return LayerReport(layer.name, layer.rank, skipped=factors)
    layer.write(mode.start(factors.B, factors.A, layer.scaling))
    indices = (None if each is None else each.tolist() for each in (factors.rows, factors.columns))
    layer.mark(mode, SkeletonIndices(*indices))
    return LayerReport(layer.name, layer.rank, factors.error, factors.rows, factors.columns)
