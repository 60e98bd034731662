"""The speed of feature and gradient embeddings. Prints Markdown tables."""

import argparse
import random
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchid._embeddings.gradients.backward import USUAL_ROWS
from torchid._modeling.batches import Batching
from torchid._modeling.examples import Example
from torchid._modeling.view import ModelView
from torchid.data_selection import feature_embeddings, gradient_embeddings

from . import tasks
from .matrices import available
from .pools import MINILM, banking77_texts
from .timing import fastest, print_machine, print_table, race


def short_texts() -> list[str]:
    """All distinct, so that nothing is gained from copies."""
    return random.Random(0).sample(sorted(set(banking77_texts()[0])), 2000)


def mixed_lengths() -> list[str]:
    texts, chance = short_texts(), random.Random(1)
    return [" ".join(chance.sample(texts, int(2 ** chance.uniform(0, 4)))) for _ in range(500)]


def features() -> None:
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer(MINILM, device="cpu")

    def rows() -> Iterator[list[Any]]:
        for name, texts in available({"short": short_texts, "mixed": mixed_lengths}):
            texts = list(dict.fromkeys(texts))
            encode = partial(model.encode, texts, convert_to_tensor=True)
            peer = fastest([partial(encode, batch_size=size) for size in (8, 16, 32, 64, 128)], 2)
            own, theirs = race(partial(feature_embeddings, model, texts, progress=False), peer)
            cosine = float((own.result * normalize(theirs.result)).sum(1).min())
            size = peer.keywords["batch_size"]
            yield [name, len(texts), own, theirs, size, theirs.over(own), f"{cosine:.6f}"]

    header = ["texts", "rows", "torchid, ms", "sentence-transformers, ms", "its batch size"]
    print_table("MiniLM features", [*header, "lead", "least cosine"], rows())


def _gradient(model: nn.Module, batch: tasks.Example) -> Tensor:
    trainable = [p for p in model.parameters() if p.requires_grad]
    return torch.cat([g.flatten() for g in torch.autograd.grad(model(**batch).loss, trainable)])


def _gradient_row(name: str, task: tasks.Task, count: int) -> list[Any]:
    distinct = {tuple(row["input_ids"].tolist()): row for row in task.train}
    model, rows = tasks.with_adapter(task, 0), random.Random(0).sample([*distinct.values()], count)
    tasks.train(model, task, task.train, 1e-3, 3, 0)  # So that A has a gradient too.
    groups = Batching(None, USUAL_ROWS).groups(list(map(Example, rows)), ModelView(model))
    batches = [tasks.collate([rows[position] for position in group]) for group in groups]
    own, plain = race(
        partial(gradient_embeddings, model, rows, progress=False),
        lambda: [_gradient(model, batch) for batch in batches],
    )
    exact = normalize(torch.stack([_gradient(model, tasks.collate([row])) for row in rows[:64]]))
    pairs = tuple(torch.triu_indices(64, 64, 1))
    cosines = torch.stack([(E @ E.T)[pairs] for E in (own.result[:64], exact)])
    return [name, count, own, own.over(plain), f"{cosines.corrcoef()[0, 1]:.3f}"]


def gradients() -> None:
    builders = {
        "distilgpt2, E2E": lambda: (tasks.e2e(), 64),
        "MiniLM, Banking77": lambda: (tasks.banking77(), 512),
    }
    header = ["model", "rows", "ms", "over a plain forward and backward", "correlation of cosines"]
    rows = (_gradient_row(name, *case) for name, case in available(builders))
    print_table("Gradient embeddings of rank-8 LoRA, dim 4,096", header, rows)


TABLES = {table.__name__: table for table in (features, gradients)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    transformers.logging.set_verbosity_error()
    print_machine()
    for table in parser.parse_args().tables:
        TABLES[table]()
