"""Embeddings from a model's hidden states."""

import os
from typing import Any, get_args

from torch import nn

from ..._devices import on_host
from ..._modeling.batches import Batching
from ..._modeling.encoder import Encoder
from ..._modeling.runner import WINDOW, Runner
from ..._modeling.view import ModelView
from ..._records.reading import Records
from ..._storage.files import PathLike
from .._provenance import sketch_of_weights, with_provenance
from .._store.store import embed_to_store
from .hidden_states import FeaturePass, Pooling


@on_host()
def feature_embeddings(
    model: nn.Module | PathLike,
    data: Any,
    *,
    tokenizer: Any = None,
    column: str | None = None,
    completion: str | None = None,
    layer: str | None = None,
    pooling: Pooling | None = None,
    normalize: bool = True,
    batch_size: int | None = None,
    max_length: int | None = None,
    progress: bool = True,
    output: PathLike | None = None,
    shard_size: int = WINDOW,
    repair: bool = False,
) -> Any:
    """One float32 row on the CPU for each example: its pooled hidden state.

    Args:
        model: A Hugging Face, sentence-transformers or PEFT model, its name or folder, or any
            module. It runs in evaluation mode on its own device, and is left as it was found.
        data: A sequence, data frame, dataset, generator, unshuffled ``DataLoader`` or path,
            of texts, chats, prompts with answers, model inputs, images or sounds.
            docs/data.md lists the shapes.
        tokenizer: Needed for text. For images and sounds, the processor. A
            sentence-transformers model, and one given by name, bring their own.
        column, completion: The column that holds the example, and the one that answers it.
            By default they are found by their names.
        layer: The submodule whose output is pooled. By default, a Hugging Face model's
            last hidden state (its encoder's, if it has a decoder too), else the output.
        pooling: Over the real tokens, or an image's patches: their mean, first or last.
            By default the model's own embedding (sentence-transformers, CLIP), else the mean.
        normalize: Scale rows to length 1, so that selection compares directions.
        batch_size: Examples for each model call; affects speed and memory only. By default
            a budget of tokens decides, of at most what 32 of the longest examples take.
        max_length: Longer examples are cut, with a warning: a text at its end, a prompt at
            its start. The model's limit by default.
        progress: Show a progress bar on standard error.
        output: A folder to write shards to; a `torchid.StoredMatrix` is then returned.
            After an interruption, the same call goes on where it stopped.
        shard_size: Rows in each shard: the most work that an interruption loses.
        repair: Embed a missing or damaged shard again, where otherwise it is an error.
    """
    if pooling not in (None, *get_args(Pooling)):
        raise ValueError(f"pooling must be 'mean', 'first' or 'last', got {pooling!r}.")
    if isinstance(model, str | os.PathLike):
        from ..._modeling.loading import Loader

        model, own = Loader().for_features(os.fspath(model))
        tokenizer = own if tokenizer is None else tokenizer
    view = ModelView(model)
    if layer is not None:
        view.submodule(layer)
    records = Records.of(data, view.needs, column, completion)
    encoder = Encoder(view, tokenizer, max_length)
    embed = FeaturePass(encoder, layer, pooling)
    runner = Runner(encoder, embed, Batching(batch_size, 32), normalize, progress)
    settings = {"kind": "features", "layer": layer, "pooling": pooling or "mean"}
    # A pooler is often absent from a checkpoint, and then random at every load.
    body = view.backbone().model.named_parameters()
    sketch = sketch_of_weights(p for name, p in body if "pooler." not in name)
    if output is None:
        return with_provenance(runner.run(records), settings | {"sketch": sketch})
    return embed_to_store(runner, records, output, shard_size, repair, settings, sketch)
