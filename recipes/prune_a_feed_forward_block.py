"""Prune a transformer's feed-forward block to a skeleton of its neurons, from a stream of texts.

    python prune_a_feed_forward_block.py paragraphs.csv --keep 0.5

A column ID of the block's activations names the neurons to keep, and writes the others as
combinations of them. Those combinations are folded into the next weight, so nothing is trained.
The measure is the block's output on texts that the ID did not see. Layers are named as in Llama.
"""

import argparse
import copy
import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

import torchid

MODEL, BATCH, LONGEST = "HuggingFaceTB/SmolLM2-135M", 4, 128


def inputs_of(layer: nn.Module, model: Any, tokenizer: Any, texts: list[str]) -> Iterator[Tensor]:
    """For each batch of texts, what the layer gets at the real tokens."""
    seen: list[Tensor] = []
    with layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        for start in range(0, len(texts), BATCH):
            options = {"padding": True, "truncation": True, "max_length": LONGEST}
            batch = tokenizer(texts[start : start + BATCH], return_tensors="pt", **options)
            model(batch["input_ids"], attention_mask=batch["attention_mask"], use_cache=False)
            yield seen.pop()[batch["attention_mask"].bool()]


def pruned(block: Any, neurons: Tensor, down: Tensor) -> nn.Module:
    """A copy that has only those neurons, and ``down`` as its last weight."""
    block = copy.deepcopy(block)
    for layer in (block.gate_proj, block.up_proj):
        layer.weight = nn.Parameter(layer.weight[neurons])
        layer.out_features = len(neurons)
        if layer.bias is not None:
            layer.bias = nn.Parameter(layer.bias[neurons])
    block.down_proj.weight = nn.Parameter(down)
    block.down_proj.in_features = len(neurons)
    return block


@torch.no_grad()
def main(texts: list[str], name: str, layer: int, keep: float) -> dict[str, float]:
    """Returns each way's median relative error over the tokens of the last fifth of the texts."""
    tokenizer = AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    model = AutoModel.from_pretrained(name, dtype=torch.float32)
    model.layers = model.layers[: layer + 1]  # The later ones cannot change this block's inputs.
    block = model.layers[layer].mlp
    down = block.down_proj.weight
    size, edge = round(keep * down.shape[1]), len(texts) * 4 // 5

    # A neuron counts by what it adds to the output, and not by its own scale.
    reach = down.norm(dim=0)
    energies = torch.zeros_like(reach)

    def activations() -> Iterator[Tensor]:
        for batch in inputs_of(block.down_proj, model, tokenizer, texts[:edge]):
            energies.add_((batch * reach).square().sum(0))
            yield batch * reach

    result = torchid.interpolative(activations(), size, dim=-1, method="gain")
    folded = (down / reach) @ result.interpolation.T * reach[result.indices]
    largest = energies.topk(size).indices
    blocks = {
        "skeleton": pruned(block, result.indices, folded),
        "largest neurons": pruned(block, largest, down[:, largest]),
    }

    unseen = torch.cat(list(inputs_of(block, model, tokenizer, texts[edge:])))
    expected = block(unseen)
    print(f"Kept {size} of {down.shape[1]} neurons. The error on {len(unseen):,} unseen tokens:")
    errors = {}
    for way, smaller in blocks.items():
        errors[way] = float(
            ((smaller(unseen) - expected).norm(dim=1) / expected.norm(dim=1)).median()
        )
        print(f"{way}: {errors[way]:.3f}")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, help="a CSV file with a column named text")
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--layer", type=int, default=5)
    parser.add_argument("--keep", type=float, default=0.5, help="the share of neurons")
    parser.add_argument("--count", type=int, default=200, help="how many texts to use")
    options = parser.parse_args()
    with options.texts.open(encoding="utf-8-sig", newline="") as file:
        texts = [row["text"] for row in csv.DictReader(file)][: options.count]
    main(texts, options.model, options.layer, options.keep)
