"""A language model's head that is not carried, made up for in the last layer before it.

With E the base's head and R the reference's, the final state z becomes z + z Mᵀ, where E M is near
R − E on the likely tokens. A base may never have learnt the token with which a chat model ends its
turn, so its own end token then takes that one's place.
"""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..._numerics.precision import full_precision
from .stream import first_tensor
from .walk import CallInputs, SeenError, Walk
from .weights import Weights

_LIKELY_TOKENS = 8192
_STATES = 1024
_STATES_AT_ONCE = 64
_RIDGE = 1e-2
# Ending a turn is one choice among many tokens, and matters more than the others.
_WEIGHT_OF_THE_END = 3.0


def end_tokens(weights: Weights) -> list[int]:
    model = weights.called[""]
    found = []
    for settings in (getattr(model, name, None) for name in ("generation_config", "config")):
        tokens = getattr(settings, "eos_token_id", None)
        found += [tokens] if isinstance(tokens, int) else list(tokens or ())
    return list(dict.fromkeys(found))


def new_end_tokens(own: Weights, reference: Weights) -> list[int]:
    known = end_tokens(own)
    return [token for token in end_tokens(reference) if token not in known]


def head_of(weights: Weights) -> str | None:
    """The name of a language model's last weight."""
    head = getattr(weights.called[""], "get_output_embeddings", lambda: None)()
    names = (name for name, module in weights.called.items() if module is head)
    return next((f"{name}.weight" for name in names), None)


def stream_correction(
    own: Weights, reference: Walk, block: str, batches: list[CallInputs]
) -> Tensor | None:
    """K (d, d): the output h of the last ``block`` should be h + h K. None if it does not fit."""
    name = head_of(own)
    assert name is not None
    streams, states = _final_states(reference, block, name.removesuffix(".weight"), batches)
    if streams.shape != states.shape or not len(states):
        return None
    theirs = reference.weights.stored(name)
    with full_precision(states.device):
        parts = states.to(theirs.dtype).split(_STATES_AT_ONCE)
        chances = sum((part @ theirs.T).float().softmax(1).sum(0) for part in parts)
        assert isinstance(chances, Tensor)
        sources = torch.arange(len(chances), device=chances.device)
        new_ends = new_end_tokens(own, reference.weights)
        if new_ends and end_tokens(own):
            end = end_tokens(own)[0]
            sources[end] = new_ends[int(chances[new_ends].argmax())]
            chances[end] += _WEIGHT_OF_THE_END * chances[new_ends].sum()
            chances[new_ends] = 0
        shares, tokens = chances.topk(min(_LIKELY_TOKENS, len(chances)))
        shares = (shares / shares.sum())[:, None]
        # The norm before the head scales each channel.
        units = streams / streams.square().mean(1, keepdim=True).sqrt()
        gains = (states * units).sum(0) / units.square().sum(0).clamp_min(1e-30)
        ours = own.values(name)[tokens].float() * gains
        change = theirs[sources[tokens]].float() * gains - ours
        ours -= (shares * ours).sum(0)  # A shift of all logits changes nothing.
        gram = (ours.T @ (shares * ours)).cpu()
        gram.diagonal().add_(_RIDGE * gram.diagonal().mean())
        return torch.linalg.solve(gram, (ours.T @ (shares * change)).cpu()).T.to(states.device)


def _final_states(
    reference: Walk, block: str, head: str, batches: list[CallInputs]
) -> tuple[Tensor, Tensor]:
    """Of some tokens from every batch: the last block's output, and the head's input."""
    seen: list[Tensor] = []
    streams = []
    states = []
    generator = torch.Generator().manual_seed(0)

    def at_head(_: Any, inputs: Any) -> None:
        seen.append(inputs[0])
        raise SeenError

    called = reference.weights.called
    reference.restart()
    with (
        called[block].register_forward_hook(
            lambda _, __, out: seen.append(first_tensor(out).clone())
        ),
        called[head].register_forward_pre_hook(at_head),
    ):
        for batch in batches:
            seen.clear()
            with suppress(SeenError):
                reference.run(batch)
            mask = batch.get("attention_mask", torch.ones(seen[0].shape[:2]))
            if seen[0].shape == seen[-1].shape and seen[0].shape[:2] == mask.shape:
                is_real = mask.to(seen[0].device) != 0
                order = torch.randperm(int(is_real.sum()), generator=generator)
                chosen = order[: _STATES // len(batches) + 1]
                streams.append(seen[0][is_real][chosen].float())
                states.append(seen[-1][is_real][chosen].float())
    if not states:
        return torch.empty(0), torch.empty(0)
    return torch.cat(streams), torch.cat(states)
