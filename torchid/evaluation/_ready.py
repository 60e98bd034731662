"""A comparison's rows where the pool's embeddings are given."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._data.corpus import Corpus
from .._data.labels import Labels
from .._embeddings.embedder import Options
from .._embeddings.feature_embedder import FeatureEmbedder
from .._embeddings.provenance import check_comparable, provenance_of
from .._selection.pool import digests_of, open_pool
from ._inputs import Inputs
from ._rows import SplitRows, keys_of_records


def with_embeddings(
    inputs: Inputs, data: Any, embeddings: Any, test: Any, max_length: int | None
) -> tuple[SplitRows, Callable[[Tensor], Tensor]]:
    """The rows, not yet split, and what gives the embeddings at some of their positions."""
    corpus = inputs.open(data, "data", embeddings)
    pool = open_pool(corpus.matrix, "embeddings", None, None)
    has_test_rows = test is not None and not isinstance(test, tuple)
    if not has_test_rows and (inputs.source.model is not None or max_length is not None):
        raise ValueError("No model runs beside ready embeddings. Leave model and max_length out.")
    if has_test_rows:
        corpus = inputs.read(corpus, "data")
    corpus = corpus.for_training()
    usable = torch.from_numpy(corpus.positions())
    labels = _labels_of(corpus, inputs.labels)
    # Test embeddings may have been saved in another precision than the pool's.
    keys = torch.from_numpy(digests_of(pool, torch.float32)[:, 0].copy())[usable]
    if test is None:
        return SplitRows([corpus], Labels.of(labels), keys), lambda rows: pool.take(usable[rows])

    if has_test_rows:
        held = inputs.read(test, "test")
        labels += _labels_of(held, inputs.labels if isinstance(inputs.labels, str) else None)
        held_rows = _embedded_as_the_cache(held, corpus, inputs, max_length)
        keys = keys_of_records([corpus, held])
    elif len(test) == 2:
        held = Corpus.of_matrix(test[0], "test")
        labels += _labels_of(held, test[1])
        held_pool = open_pool(held.matrix, "test", None, None)
        held_rows = torch.as_tensor(held.matrix[:])
        keys = torch.cat([keys, torch.tensor(digests_of(held_pool, torch.float32)[:, 0])])
    else:
        raise ValueError("Beside embeddings, test must be a pair of embeddings and labels.")
    held_rows = pool.prepared(held_rows)

    def embed(positions: Tensor) -> Tensor:
        """The pool's rows are never asked for together with the test's."""
        if positions[0] < corpus.count:
            return pool.take(usable[positions])
        return held_rows[positions - corpus.count]

    return SplitRows([corpus, held], Labels.of(labels), keys), embed


def _labels_of(corpus: Corpus, given: Any) -> list[Any]:
    if given is None:
        given = corpus.label_column(None)
    labels = corpus.labels(given)
    if labels is None:
        raise ValueError("The probe needs labels. Pass labels= (--labels).")
    return labels


def _embedded_as_the_cache(
    held: Corpus, corpus: Corpus, inputs: Inputs, max_length: int | None
) -> Tensor:
    made = provenance_of(getattr(corpus.matrix, "path", None))
    if made.get("kind") != "features":
        raise ValueError(
            "The test rows can be embedded only if the embeddings are a cache of features. Leave "
            "the embeddings out, or in Python give test a pair of embeddings and labels."
        )
    options = Options(max_length=max_length, progress=False, output=Path(corpus.matrix.path))
    stored = options.stored()
    assert stored is not None
    source = inputs.source
    if source.model is None:
        source = replace(source, model=stored.model["name"])
    embedder = FeatureEmbedder(source, options)
    features = replace(
        embedder.features_of(corpus),
        layer=made["layer"],
        pooling=None if made["pooling"] == "mean" else made["pooling"],
        normalize=made["normalize"],
    )
    check_comparable(made, features.provenance)
    return features.runner().run(features.prepared(embedder.records_of(held)))
