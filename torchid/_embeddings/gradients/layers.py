"""Per-example gradients of standard layers, projected from their inputs and output gradients."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from ..._modeling.view import stores_transposed
from .projection import Projection

# Given the gradient of a layer's output, adds the layer's share to the embeddings, (B, dim).
Share = Callable[[Tensor, Tensor], None]


def is_linear(module: nn.Module) -> bool:
    return type(module).forward is nn.Linear.forward or type(module).__name__ == "Conv1D"


def has_rule(module: nn.Module) -> bool:
    """Subclasses with a forward of their own may compute anything, and so have no rule."""
    forward = type(module).forward
    if isinstance(module, nn.Conv2d) and forward is nn.Conv2d.forward:
        plain_padding = module.padding_mode == "zeros" and not isinstance(module.padding, str)
        return module.groups == 1 and plain_padding
    if isinstance(module, nn.Embedding) and forward is nn.Embedding.forward:
        return not module.scale_grad_by_freq
    return is_linear(module) or forward is nn.LayerNorm.forward


def shares(
    module: Any, inputs: Tensor, size: int, weight: Projection | None, bias: Projection | None
) -> Iterator[Share]:
    """Inputs are folded now, so that only their projections wait for the backward pass."""

    def by_token(values: Tensor) -> Tensor:
        if isinstance(module, nn.Conv2d):
            return values.movedim(-3, -1).reshape(size, -1, module.out_channels)
        if isinstance(module, nn.LayerNorm):
            width = module.weight.numel()
        else:
            width = values.shape[-1]
        return values.reshape(size, -1, width)

    if bias is not None:
        yield lambda grad, out: bias.add_gradients(by_token(grad).float().sum(1), out)
    if weight is None:
        return
    if isinstance(module, nn.LayerNorm):
        normalised = functional.layer_norm(inputs.float(), module.normalized_shape, eps=module.eps)
        yield lambda grad, out: weight.add_gradients(by_token(grad * normalised).sum(1), out)
    elif stores_transposed(module):
        if isinstance(module, nn.Embedding):
            tokens = inputs.reshape(size, -1).long()
            rows = weight.rows.fold_one_hot(tokens)
            if module.padding_idx is not None:
                rows[tokens == module.padding_idx] = 0
        else:
            rows = weight.rows.fold(by_token(inputs))
        yield lambda grad, out: weight.add_sides(rows, weight.columns.fold(by_token(grad)), out)
    else:
        if isinstance(module, nn.Conv2d):
            geometry: Any = (module.kernel_size, module.dilation, module.padding, module.stride)
            patches = functional.unfold(inputs.reshape(-1, *inputs.shape[-3:]), *geometry)
            inputs = patches.mT
        columns = weight.columns.fold(inputs.reshape(size, -1, inputs.shape[-1]))
        yield lambda grad, out: weight.add_sides(weight.rows.fold(by_token(grad)), columns, out)
