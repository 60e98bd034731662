"""Shrink a padded batch's key-value cache to a skeleton, inside a model compiled as one graph.

    python compress_the_cache.py paragraphs.csv --size 16

A prompt's tokens are the rows of a matrix, whose columns are the attention that they get from
the prompt's own queries. An ID of that matrix says which tokens to keep, and how to merge the
others into them. The measure is how far the predictions for the next tokens move.
"""

import argparse
import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AttentionInterface, AutoModelForCausalLM, AutoTokenizer

from torchid import interpolative

MODEL, NEXT, LONGEST = "distilbert/distilgpt2", 16, 160
# From queries, keys and values (batch, heads, n, d), a mask and a size: the kept tokens'
# positions, and for each the sum of values and the number of tokens that it stands for.
Compress = Callable[[Tensor, Tensor, Tensor, Tensor, int], tuple[Tensor, Tensor, Tensor]]


def at(rows: Tensor, indices: Tensor) -> Tensor:
    return rows.gather(-2, indices[..., None].expand(-1, -1, -1, rows.shape[-1]))


def skeleton(q: Tensor, k: Tensor, v: Tensor, real: Tensor, size: int, merges: bool = True) -> Any:
    scores = (k @ q.mT / k.shape[-1] ** 0.5).masked_fill(~real[..., None], -torch.inf)
    attention = scores.softmax(-2) * real[..., None, :]
    result = interpolative(attention, size, method="rbgp", mask=real)
    if not merges:
        return result.indices, at(v, result.indices), torch.ones_like(result.indices).to(v)
    weights = result.interpolation.clamp_min(0)
    return result.indices, weights.mT @ v, weights.sum(-2)


def keeping_the_best(score: Callable[[Tensor], Tensor]) -> Compress:
    """Every baseline also keeps the first token, which takes most of the attention."""

    def compress(q: Tensor, k: Tensor, v: Tensor, real: Tensor, size: int) -> Any:
        scores = score(v).masked_fill(real.cumsum(-1) == 1, torch.inf)
        indices = scores.masked_fill(~real, -torch.inf).topk(size).indices
        return indices, at(v, indices), torch.ones_like(indices).to(v)

    return compress


METHODS: dict[str, Compress] = {
    "skeleton, merged": skeleton,
    "skeleton, rows alone": partial(skeleton, merges=False),
    "most recent": keeping_the_best(lambda v: torch.ones_like(v[..., 0]).cumsum(-1)),
    "longest values": keeping_the_best(lambda v: v.norm(dim=-1)),
    "random": keeping_the_best(lambda v: torch.rand_like(v[..., 0])),
}


def attend(
    module: Any,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    _: Any,
    real: Tensor,
    compress: Any,
    size: int,
    **__: Any,
) -> tuple[Tensor, None]:
    """The prompt sees all of itself. The last NEXT tokens see only what is kept of it."""
    n, real = k.shape[-2] - NEXT, real[:, None].bool()
    is_earlier = torch.ones(n + NEXT, n + NEXT, dtype=torch.bool, device=q.device).tril()
    scores = (q @ k.mT / k.shape[-1] ** 0.5).masked_fill(~(is_earlier & real[..., None, :]), -1e9)
    output = scores.softmax(-1) @ v
    if compress is not None:
        kept, sums, counts = compress(
            q[..., :n, :], k[..., :n, :], v[..., :n, :], real[..., :n], size
        )
        to_kept = scores[..., n:, :n].gather(-1, kept[..., None, :].expand(-1, -1, NEXT, -1))
        shares = torch.cat([to_kept, scores[..., n:, n:]], -1).softmax(-1)
        counts = torch.nn.functional.pad(counts, (0, NEXT), value=1.0)[..., None]
        later = shares @ torch.cat([sums, v[..., n:, :]], -2) / (shares @ counts)
        output = torch.cat([output[..., :n, :], later], -2)
    return output.transpose(1, 2), None


@torch.no_grad()
def main(
    texts: list[str], size: int, name: str = MODEL, backend: str = "inductor"
) -> dict[str, float]:
    """Returns each method's mean KL divergence from the predictions under the whole cache."""
    torch.manual_seed(0)
    AttentionInterface.register("compressed", attend)
    model = AutoModelForCausalLM.from_pretrained(name, attn_implementation="compressed").eval()
    tokenizer = AutoTokenizer.from_pretrained(name, padding_side="left")
    tokenizer.pad_token = tokenizer.eos_token
    texts = [text for text in texts if len(tokenizer(text).input_ids) >= size + NEXT]
    batch = tokenizer(texts, padding=True, truncation=True, max_length=LONGEST, return_tensors="pt")

    def predict(tokens: Tensor, real: Tensor, compress: Compress | None) -> Tensor:
        options = {"real": real, "compress": compress, "size": size, "use_cache": False}
        positions = (real.cumsum(1) - 1).clamp_min(0)
        return model(
            tokens, position_ids=positions, logits_to_keep=NEXT, **options
        ).logits.log_softmax(-1)

    inputs, found = (batch.input_ids, batch.attention_mask), {}
    whole, length = predict(*inputs, None), float(inputs[1].sum(1).float().mean()) - NEXT
    print(f"{len(texts)} prompts of {length:.0f} tokens, cut to {size}:")
    for method, compress in METHODS.items():
        run = (
            torch.compile(predict, fullgraph=True, backend=backend)
            if compress is skeleton
            else predict
        )
        each = (whole.exp() * (whole - run(*inputs, compress))).sum(-1).mean(1)
        found[method] = float(each.mean())
        print(f"{method:22} KL {found[method]:.3f} ± {float(each.std()) / len(each) ** 0.5:.3f}")
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a CSV file with paragraphs in its 'text' column")
    parser.add_argument("--size", type=int, default=16, help="the tokens kept for each head")
    parser.add_argument("--rows", type=int, default=24)
    parser.add_argument("--backend", default="inductor", help="aot_eager needs no C++ compiler")
    options = parser.parse_args()
    with options.data.open(newline="", encoding="utf-8") as file:
        rows = [row["text"] for row in csv.DictReader(file)]
    main(
        rows[:: len(rows) // options.rows or 1][: options.rows],
        options.size,
        MODEL,
        options.backend,
    )
