"""Finetune distilgpt2 on E2E rows chosen from their gradients.

First from a pool of E2E alone, against random rows. Then from a pool that is mostly
bank queries, with a few E2E examples as the target, against LESS-style top-k similarity.

E2E: Novikova, Dušek, Rieser 2017, CC BY-SA 4.0. LESS: Xia et al. 2024, arXiv:2402.04333.
"""

import argparse
import random
from collections.abc import Callable, Sequence
from functools import partial

import torch
import transformers
from torch import Tensor

from benchmarks import pools, tasks
from benchmarks.timing import print_table, spread
from torchid import data_selection

Chooser = Callable[[torch.Generator], Sequence[int]]


def bank_queries(count: int) -> list[tasks.Example]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(tasks.DISTILGPT2)
    texts = random.Random(0).sample(pools.banking77_texts()[0], count)
    rows = [torch.tensor(tokenizer(text + tokenizer.eos_token)["input_ids"]) for text in texts]
    return [{"input_ids": tokens, "labels": tokens} for tokens in rows]


def top_k(embeddings: Tensor, target: Tensor, size: int) -> list[int]:
    return (embeddings @ target.mean(0)).topk(size).indices.tolist()


def main(pool_size: int, size: int, steps: int, seeds: int) -> None:
    task = tasks.e2e()
    sample = random.Random(0).sample(task.train, pool_size + 16)
    pool, examples = sample[16:], sample[:16]
    # One model for every call: gradients are comparable only under the same A.
    embed = partial(data_selection.gradient_embeddings, tasks.with_adapter(task, 0), batch_size=8)
    embeddings, target = embed(pool), embed(examples)

    def outcome(rows: list[tasks.Example], choose: Chooser) -> list:
        chosen = [choose(torch.Generator().manual_seed(seed)) for seed in range(seeds)]
        subsets = [[rows[row] for row in subset] for subset in chosen]
        # Only an E2E row has a prompt, whose labels are masked.
        share = [100 * sum(int(e["labels"][0]) < 0 for e in subset) / size for subset in subsets]
        rate, models = tasks.finetune_on_each(task, subsets, steps, start=4e-3)
        losses = [tasks.evaluate(model, task, task.test) for model in models]
        return [spread(share, 0), rate, spread(losses, 3)]

    def selecting(pool: Tensor, **options: object) -> Chooser:
        return lambda generator: data_selection.select(pool, size, generator=generator, **options)

    header = ["subset", "E2E rows, %", "rate", "test loss"]
    choosers = {"select": selecting(embeddings), "random": selecting(embeddings, method="uniform")}
    rows = ([name, *outcome(pool, choose)] for name, choose in choosers.items())
    print_table(f"{size} of {pool_size:,} E2E rows", header, rows)

    relevant, others = pool_size // 4, bank_queries(pool_size - pool_size // 4)
    mixed, embeddings = pool[:relevant] + others, torch.cat([embeddings[:relevant], embed(others)])
    choosers = {
        "select with target=": selecting(embeddings, target=target),
        "top-k similarity": lambda _: top_k(embeddings, target, size),
        "random": selecting(embeddings, method="uniform"),
    }
    rows = ([name, *outcome(mixed, choose)] for name, choose in choosers.items())
    print_table(f"{size} of {pool_size:,} rows, a quarter of them E2E", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pool-size", type=int, default=1200)
    parser.add_argument("--size", type=int, default=48)
    parser.add_argument("--steps", type=int, default=24)
    parser.add_argument("--seeds", type=int, default=3)
    transformers.logging.set_verbosity_error()
    main(**vars(parser.parse_args()))
