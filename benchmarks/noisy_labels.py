"""Labelled pools with three kinds of wrong label, and what cleanlab flags in them."""

import random
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchid.data_selection import feature_embeddings

from . import dirty, pools
from .matrices import data_path

KINDS = ("random", "similar", "weak model")
SHARES = (0.03, 0.2)
_DRAWS = {120: 6, 700: 2, 1500: 2, 10_000: 1}
_TOPICS = ("top", "transfer", "card")  # An intent that names none of them is the fourth class.


class Source(NamedTuple):
    """``weak_features`` are of the pool and then of the other rows, and are not the embeddings."""

    data: pools.Pool
    weak_features: Any


class Cell(NamedTuple):
    source: str
    rows: int
    kind: str
    share: float
    draw: int


def _word_counts(texts: list[str]) -> Any:
    from sklearn.feature_extraction.text import TfidfVectorizer

    return TfidfVectorizer(sublinear_tf=True).fit_transform(texts)


def _intents() -> Source:
    return Source(pools.banking77(), _word_counts(pools.banking77_texts()[0]))


def _topics() -> Source:
    data, features = source_named("77 intents")
    names = sorted({row["category"] for row in pools.read_rows("banking77/test.csv")})
    topics = torch.tensor([next((n for n, t in enumerate(_TOPICS) if t in x), 3) for x in names])
    data = data._replace(labels=topics[data.labels], test_labels=topics[data.test_labels])
    return Source(data, features)


def _commands() -> Source:
    """NL2Bash's descriptions, by their command's first word: a few classes, of very uneven size."""
    rows = pools.read_rows("nl2bash/train.csv")
    words = [row["command"].split()[0] for row in rows]
    names = [name for name, _ in Counter(words).most_common(9)[1:]]  # The first is most rows'.
    kept = [
        (row["description"], word) for row, word in zip(rows, words, strict=True) if word in names
    ]
    random.Random(0).shuffle(kept)
    texts = [text for text, _ in kept[:1000]]
    labels = torch.tensor([names.index(word) for _, word in kept[:1000]])
    points = pools.cached(
        "commands", lambda: feature_embeddings(pools.MINILM, texts, progress=False)
    )
    data = pools.Pool(points[:700], labels[:700], points[700:], labels[700:])
    return Source(data, _word_counts(texts))


def _images() -> Source:
    pixels = np.load(data_path("cifar10/sample.npz"))["images"] / 255
    blocks = pixels.reshape(-1, 8, 4, 8, 4, 3).mean((2, 4))
    return Source(pools.cifar10(), blocks.reshape(len(blocks), -1))


SOURCES: dict[str, tuple[Callable[[], Source], tuple[int, ...]]] = {
    "4 topics": (_topics, (120, 1500, 10_000)),
    # With 120 rows, most of 77 classes have a single one, which nothing can cross-validate.
    "77 intents": (_intents, (1500, 10_000)),
    "images": (_images, (120, 700)),
    # The audit's rules were settled before this pool was tried.
    "8 commands": (_commands, (120, 700)),
}


@cache
def source_named(name: str) -> Source:
    return SOURCES[name][0]()


def cells() -> Iterator[Cell]:
    noises = [("none", 0.0), *((kind, share) for kind in KINDS for share in SHARES)]
    for name, (_, sizes) in SOURCES.items():
        for rows in sizes:
            for kind, share in noises:
                yield from (Cell(name, rows, kind, share, draw) for draw in range(_DRAWS[rows]))


@cache
def _weak_labels(name: str, draw: int) -> Tensor:
    """From the most other rows with which the model still gets a quarter of the pool wrong."""
    from sklearn.linear_model import LogisticRegression

    data, features = source_named(name)
    others = np.random.default_rng(draw).permutation(len(data.test_labels))
    while True:
        model = LogisticRegression(C=10, max_iter=300)
        model.fit(features[len(data.labels) + others], data.test_labels[others])
        guesses = torch.from_numpy(model.predict(features[: len(data.labels)]))
        if (guesses != data.labels).float().mean() > 0.25:
            return guesses
        others = others[: len(others) * 2 // 3]


def noisy(cell: Cell) -> tuple[Tensor, Tensor, Tensor]:
    """The embeddings, the given labels and the true ones."""
    data = source_named(cell.source).data
    generator = torch.Generator().manual_seed(cell.draw)
    rows = torch.randperm(len(data.labels), generator=generator)[: cell.rows]
    points, true = data.pool[rows], data.labels[rows]
    if cell.kind == "weak model":
        others = _weak_labels(cell.source, cell.draw)[rows]
    else:
        similar = data.pool if cell.kind == "similar" else None
        others = dirty.flipped(data.labels, 1.0, similar, seed=cell.draw + 100)[rows]
    possible = (others != true).nonzero()[:, 0]
    order = torch.randperm(len(possible), generator=generator)
    wrong = possible[order[: round(cell.share * len(rows))]]
    return points, true.index_put((wrong,), others[wrong]), true


def flagged_by_cleanlab(points: Tensor, labels: Tensor) -> list[int]:
    """From five-fold logistic regression, at the penalty with the least loss on the first fold."""
    from cleanlab.filter import find_label_issues
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import StratifiedKFold

    X = (points - points.mean(0)).numpy()
    y = labels.unique(return_inverse=True)[1].numpy()

    def predicted(C: float, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        model = LogisticRegression(C=C, max_iter=300).fit(X[train], y[train])
        shares = np.full((len(test), y.max() + 1), 1e-9)
        shares[:, model.classes_] = model.predict_proba(X[test])
        return shares

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of classes with fewer rows than folds.
        folds = list(StratifiedKFold(5, shuffle=True, random_state=0).split(X, y))
        tuned_on = folds if len(y) < 1000 else folds[:1]

        def loss(C: float) -> float:
            parts = (predicted(C, a, b)[np.arange(len(b)), y[b]] for a, b in tuned_on)
            return -sum(np.log(part).sum() for part in parts)

        C = min((1, 3, 10, 30, 100), key=loss)
        shares = np.empty((len(y), y.max() + 1))
        for train, test in folds:
            shares[test] = predicted(C, train, test)
        return np.flatnonzero(find_label_issues(y, shares, n_jobs=1)).tolist()


def f1(flagged: Any, is_wrong: Tensor) -> float:
    found = int(is_wrong[torch.as_tensor(flagged, dtype=torch.int64)].sum())
    return 2 * found / max(len(flagged) + int(is_wrong.sum()), 1)
