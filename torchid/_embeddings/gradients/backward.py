"""One backward pass that yields every example's projected gradient."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..._modeling.batches import BACKWARD_TOKENS, Batching, collate
from ..._modeling.examples import Example
from ..._modeling.gradient_hooks import GradientHooks, differentiable, hooked
from ..._modeling.losses import Loss, compute_losses
from ..._modeling.memory import keeping_checkpoints
from ..._modeling.placement import check_loaded, offloaded_to
from ..._modeling.view import ModelView
from ..._numerics.precision import full_precision
from .layers import has_rule, is_linear, shares
from .projection import WHOLE_SIDE, Projection

USUAL_ROWS = 16
_LOSS_SCALE = 2.0**12
# How far a row's embedding may be from that of the row alone, by rounding.
_SAME = 0.01
_SAME_IN_HALF = 0.2


def batching_for(rows: int | None) -> Batching:
    return Batching(rows, USUAL_ROWS, BACKWARD_TOKENS)


def wide_head(view: ModelView, last_layer: bool = False) -> set[Tensor]:
    """The last linear layer's parameters, if they count and have too many classes to fold."""
    linear = [m for name, m in view.model.named_modules() if is_linear(m) and "lora_" not in name]
    own = list(linear[-1].parameters()) if linear else []
    if not own or len(own[0]) <= WHOLE_SIDE:
        return set()
    return {parameter for parameter in own if last_layer or parameter.requires_grad}


class _CannotSeparate(Exception):
    """The examples' gradients cannot be told apart in this batch."""


class GradientPass:
    """Batched where the layers allow; otherwise one example at a time, through the same map."""

    def __init__(
        self,
        view: ModelView,
        tokenizer: Any,
        *,
        dim: int,
        summed: bool,
        loss: Loss | None = None,
        last_layer: bool = False,
        seed: int = 0,
        rename: Callable[[str], str] = str,
        widens_head: bool = True,
    ) -> None:
        self.view = view
        self.tokenizer = tokenizer
        self.loss = loss
        self.last_layer = last_layer
        self.dim = dim
        self.seed = seed
        self.rename = rename
        self.summed = summed
        self.head = wide_head(view, last_layer) if widens_head else set()
        self.is_checked = False
        # Gradients underflow in float16, so the loss is scaled as in mixed-precision training.
        self.scale = _LOSS_SCALE if view.dtype == torch.float16 else 1.0
        # PEFT repeats a learnt prompt over the batch itself, so its lookup cannot be widened.
        configs = getattr(view.model, "peft_config", {}).values()
        self.batched = not any(config.is_prompt_learning for config in configs)
        self.projections: dict[Tensor, Projection] = {}
        self.layers: list[nn.Module] = []
        self.owned: dict[nn.Module, list[Any]] = {}
        self.batch_first: set[nn.Module] = set()
        # Parameters that need autograd's own gradient: no rule covers all their uses.
        self.general: set[Tensor] = set()

    def __call__(self, examples: list[Example]) -> Tensor:
        with differentiable(), keeping_checkpoints(self.view.model):
            if not self.projections:
                self._choose_parameters(examples[0])
            if self.is_checked or not self.batched or len(examples) == 1:
                return self._embed(examples)
            return self._embed_and_check(examples)

    def _embed_and_check(self, examples: list[Example]) -> Tensor:
        """A shape cannot show that rows share an input or a loss, so one is also run alone."""
        self.is_checked = True
        alone = self._embed(examples[:1])[0]
        embeddings = self._embed(examples)
        tolerance = _SAME if self.view.dtype in (torch.float32, torch.float64) else _SAME_IN_HALF
        if self.batched and (embeddings[0] - alone).norm() > tolerance * alone.norm():
            self.batched = False
            return self._embed(examples)
        return embeddings

    def _embed(self, examples: list[Example]) -> Tensor:
        if self.batched or len(examples) == 1:
            try:
                return self._run(examples)
            except _CannotSeparate:
                pass
        if self.batched and len(examples) > 1:
            return torch.cat([self._embed(examples[:-1]), self._embed(examples[-1:])])
        return torch.cat([self._embed([example]) for example in examples])

    def _choose_parameters(self, example: Example) -> None:
        model = self.view.model
        if self.last_layer:
            self.layers = [self._last_linear(example)]
            chosen = set(self.layers[0].parameters())
        else:
            chosen = {parameter for parameter in model.parameters() if parameter.requires_grad}
            self.layers = [
                module
                for module in model.modules()
                if has_rule(module) and chosen.intersection(module.parameters(recurse=False))
            ]
        if not chosen:
            raise ValueError(
                "The model has no trainable parameters. Load the adapter with is_trainable=True, "
                "or pass parameters='last_layer'."
            )
        offloaded = offloaded_to(model)
        named = [(name, p) for name, p in model.named_parameters() if p in chosen]
        check_loaded((name, p) for name, p in named if not (self.last_layer and p in offloaded))
        self.projections = {
            p: Projection(
                self.rename(name),
                p,
                offloaded.get(p, p.device),
                self.dim,
                self.seed,
                p in self.head,
            )
            for name, p in named
        }
        # Looked up now: while an offloaded layer runs, it has other parameter objects.
        self.owned = {m: [getattr(m, n, None) for n in ("weight", "bias")] for m in self.layers}

    @torch.no_grad()
    def _last_linear(self, example: Example) -> nn.Module:
        named = self.view.model.named_modules()
        linear = [module for name, module in named if is_linear(module) and "lora_" not in name]
        called: list[nn.Module] = []
        with hooked(linear, lambda module, _input, _output: called.append(module)):
            compute_losses(self.view, collate([example], self.view, self.tokenizer), self.loss)
        if not called:
            raise ValueError("The model runs no linear layer. Use parameters='trainable'.")
        return called[-1]

    def _run(self, examples: list[Example]) -> Tensor:
        size = len(examples)
        hooks = GradientHooks()
        embeddings = torch.zeros(size, self.dim, dtype=torch.float32, device=self.view.device)
        watched: Counter[Tensor] = Counter()

        def observe(module: Any, inputs: Tensor, output: Tensor) -> Tensor | None:
            if not torch.is_grad_enabled():
                return None
            if isinstance(module, nn.Embedding) and inputs.ndim == 2 and len(inputs) == 1:
                # Position embeddings are looked up once and broadcast over the batch.
                inputs = inputs.expand(size, -1)
                output = output.expand(size, -1, -1)
            self._check_layout(module, output, size)
            owned = self.owned[module]
            weight, bias = (None if p in self.general else self.projections.get(p) for p in owned)
            watched.update(p for p in owned if p is not None)
            parts = list(shares(module, inputs, size, weight, bias))

            def receive(grad: Tensor) -> None:
                with full_precision(grad.device):
                    for part in parts:
                        part(grad, embeddings)

            return hooks.watch(output, receive)

        # The hooks stay for the backward pass, in which a checkpointed layer runs again.
        with hooked(self.layers, observe):
            batch = collate(examples, self.view, self.tokenizer)
            losses = compute_losses(self.view, batch, self.loss, self.summed)
            if not self.last_layer:
                self._check_uses(losses, watched)
            if size > 1 and (losses.ndim == 0 or self.general):
                self.batched = False
                raise _CannotSeparate
            general = [parameter for parameter in self.projections if parameter in self.general]
            grads = hooks.backward(
                losses.sum().to(torch.promote_types(losses.dtype, torch.float32)) * self.scale,
                general,
            )
        for parameter, grad in zip(general, grads, strict=True):
            if grad is not None:
                self.projections[parameter].add_gradients(grad[None], embeddings)
        if self.scale > 1 and not embeddings.isfinite().all():
            self.scale /= _LOSS_SCALE**0.25
            return self._run(examples)
        return embeddings / self.scale

    def _check_layout(self, module: nn.Module, output: Tensor, size: int) -> None:
        if size == 1:
            # Such as captions that all images are scored against, whose count a batch may match.
            self.batched = self.batched and output.ndim > 1 and len(output) == 1
            return
        if output.ndim < 2 or len(output) != size:
            self.batched = False
            raise _CannotSeparate
        if module not in self.batch_first and output.ndim == 3 and output.shape[1] == size:
            # As many tokens as examples: a smaller batch will show which comes first.
            raise _CannotSeparate
        self.batch_first.add(module)

    def _check_uses(self, losses: Tensor, watched: Counter[Tensor]) -> None:
        """A parameter used outside its layer's forward, as attention kernels do, has no rule."""
        uses = _count_uses(losses)
        missed = {p for p in self.projections if uses[p] > watched[p]} - self.general
        if missed:
            self.general |= missed
            self.batched = False
            raise _CannotSeparate


def _count_uses(loss: Tensor) -> Counter[Tensor]:
    """How many edges of the loss's graph lead to each leaf."""
    uses: Counter[Tensor] = Counter()
    waiting: list[Any] = [loss.grad_fn] if loss.grad_fn else []
    seen = set(waiting)
    while waiting:
        for node, _ in waiting.pop().next_functions:
            if hasattr(node, "variable"):
                uses[node.variable] += 1
            elif node is not None and node not in seen:
                seen.add(node)
                waiting.append(node)
    return uses
