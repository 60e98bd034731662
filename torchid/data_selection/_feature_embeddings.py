"""Embeddings from a model's hidden states, of every row or through a skeleton."""

from itertools import islice
from typing import Any, get_args

from torch import nn

from .._data.records.reading import Records
from .._data.records.shared_text import SharedText
from .._devices import on_host
from .._embeddings.embedder import Options
from .._embeddings.features import Features
from .._embeddings.hidden_states import Pooling
from .._embeddings.provenance import provenance_of
from .._embeddings.skeleton.embedder import Skeleton
from .._messages import note
from .._modeling.encoder import Encoder
from .._modeling.runner import WINDOW
from .._modeling.source import ModelSource
from .._modeling.view import ModelView
from .._selectors.base import check_count
from .._storage.distributed import Group, gather
from .._storage.files import PathLike

_SAMPLE = 256
_NOTEWORTHY_WORDS = 30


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
    skeleton: int | None = None,
    drop_shared: bool = False,
    like: Any = None,
    as_queries: bool = False,
    group: Group = None,
) -> Any:
    """Embed each example as the model's pooled hidden state.

    Args:
        model: A Hugging Face, sentence-transformers or PEFT model, its name or folder, or any
            module. It runs in evaluation mode on its own device, and is left as it was found.
        data: A sequence, data frame, dataset, generator, unshuffled ``DataLoader`` or path,
            of texts, chats, prompts with answers, model inputs, images or sounds.
        tokenizer: Needed for text. For images and sounds, the processor. A
            sentence-transformers model, and one given by name, bring their own.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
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
        skeleton: How many rows the model sees. The others are interpolated from their tokens,
            and a note says how closely. For text only. By default the model sees every row.
        drop_shared: Leave out text that many rows share, such as a system prompt.
        like: Embeddings that these will be compared with. The same shared text is left out.
        as_queries: Whether a sentence-transformers model reads the rows as queries, as a target's
            are, and not as documents. That matters if it has a prompt or a route for each.
        group: With ``skeleton``, a ``torch.distributed`` group whose ranks share one skeleton.
            ``data``, ``output`` and the result are each rank's own.

    Returns:
        (n, d) in float32 on the CPU, or with ``output`` a `torchid.StoredMatrix` of that shape.

    Raises:
        ValueError: If a row cannot be used, or ``output`` was made by another call.

    Example:
        >>> from torchid import data_selection
        >>> name = "sentence-transformers/all-MiniLM-L6-v2"
        >>> data_selection.feature_embeddings(name, ["Hello", "Goodbye"], progress=False).shape
        torch.Size([2, 384])
    """
    if pooling not in (None, *get_args(Pooling)):
        raise ValueError(f"pooling must be 'mean', 'first' or 'last', got {pooling!r}.")
    if skeleton is not None:
        check_count("skeleton", skeleton)
    module, processor = ModelSource(model=model, tokenizer=tokenizer).loaded
    view = ModelView(module, role="query" if as_queries else "document")
    if layer is not None:
        view.submodule(layer)
    records = Records.of(data, view.needs, column, completion)
    setting = provenance_of(like).get("shared_text")
    if drop_shared or skeleton is not None or setting is not None:
        records = records.repeatable()
    shared = SharedText.from_setting(setting, records)
    if drop_shared and like is None:
        shared = gather(group, SharedText.of(list(islice(records, _SAMPLE))))[0]
    elif like is None:
        _note_shared_text(records)
    options = Options(
        batch_size=batch_size,
        max_length=max_length,
        progress=progress,
        output=output,
        shard_size=shard_size,
        repair=repair,
    )
    # As the rows that these will stand beside were read.
    in_windows = options.began_in_windows() or "long_texts" in provenance_of(like)
    encoder = Encoder(view, processor, max_length, in_windows)
    features = Features(encoder, options, layer, pooling, normalize, shared)
    if skeleton is None:
        embedded = features.embed(records)
    else:
        embedded = Skeleton(features, int(skeleton), group).embed(records)
    embedded.report()
    return embedded.rows


def _note_shared_text(records: Records) -> None:
    shared = SharedText.of(records.first_texts(_SAMPLE))
    if shared.words >= _NOTEWORTHY_WORDS:
        note(f"The embeddings include {shared.describe()}. drop_shared=True leaves it out.")
