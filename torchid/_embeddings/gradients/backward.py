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
from .projection import Projection

USUAL_ROWS = 16


def batching_for(rows: int | None) -> Batching:
    return Batching(rows, USUAL_ROWS, BACKWARD_TOKENS)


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
    ) -> None:
        self.view = view
        self.tokenizer = tokenizer
        self.loss = loss
        self.last_layer = last_layer
        self.dim = dim
        self.seed = seed
        self.rename = rename
        self.summed = summed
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
            return self._embed(examples)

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
            p: Projection(self.rename(name), p, offloaded.get(p, p.device), self.dim, self.seed)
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
            grads = hooks.backward(losses.sum(), general)
        for parameter, grad in zip(general, grads, strict=True):
            if grad is not None:
                self.projections[parameter].add_gradients(grad[None], embeddings)
        return embeddings

    def _check_layout(self, module: nn.Module, output: Tensor, size: int) -> None:
        if size == 1:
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
