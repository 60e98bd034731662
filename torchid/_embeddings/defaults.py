"""Which embedder a request comes to, given the data and what a store holds already."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from torch import nn

from .._data.corpus import Examples
from .._data.records.shared_text import SharedText
from .._messages import note, warn
from .._modeling.source import ModelSource
from .._selectors.base import check_count
from .._storage.distributed import Group
from .._storage.manifest import MANIFEST, Manifest
from .cold_gradients import ColdGradients
from .embedder import Embedder, Options
from .features import Features
from .gradients.embedder import WarmGradients
from .skeleton import Skeleton
from .skeleton.tokens import Tokeniser

SkeletonSize = int | Literal["auto", "all"] | None
# A fixed rule and not a timing, so that a call chooses alike on every run.
_OPERATIONS_A_SECOND = {"cpu": 8e10, "accelerator": 1e13}
_WORTHWHILE_SECONDS = 120
_SKELETON_SIZES, _SKELETON_SHARE, _LEAST_SAVING = (1000, 3000), 0.1, 5


def check_skeleton(skeleton: Any) -> None:
    if isinstance(skeleton, str) and skeleton not in ("auto", "all"):
        raise ValueError(f"skeleton must be a number of rows, 'auto' or 'all', got {skeleton!r}.")
    if skeleton not in ("auto", "all", None):
        check_count("skeleton", skeleton)


def resumed(options: Options) -> tuple[Options, dict[str, Any] | None]:
    """A store keeps the length and the shards that it was begun with. Also returns its settings."""
    folder = None if options.output is None else Path(options.output).expanduser()
    if folder is None or not (folder / MANIFEST).is_file():
        return options, None
    stored = Manifest.read(folder)
    limit = options.max_length or stored.settings.get("max_length")
    return replace(options, max_length=limit, shard_size=stored.shard_size), stored.settings


def for_gradients(
    source: ModelSource, options: Options, method: Any, target_is_ready: bool, steps: int, dim: int
) -> Embedder:
    """Matching needs a warmed adapter. Any other method covers a cold one's unit gradients."""
    if source.model is None:
        warn(
            f"Choosing by the gradients of {source.name}, whose choice does not help another "
            "model. Name the model that you will train, with --model."
        )
    options, stored = resumed(options)
    is_cold = (stored or {}).get("kind") == "gradients" or target_is_ready
    if method == "matching" or (method is None and not is_cold):
        return WarmGradients(source, options, steps, dim)
    if method is None:
        note("Covering a cold adapter's gradients. Matching needs examples and a cache of its own.")
    return ColdGradients(source, options, dim)


def for_features(
    source: ModelSource, options: Options, examples: Examples, skeleton: SkeletonSize, group: Group
) -> Embedder:
    options, stored = resumed(options)
    features = Features(source, options)
    sample = []
    if examples.kind == "text":
        sample = list(map(features.read(examples.records).read, examples.sample))
    shared = SharedText.of(sample)
    if stored is not None:
        if shared and "shared_text" not in stored:
            warn(
                f"{options.output} was embedded with {shared.describe()}. A new one leaves it out."
            )
        shared = SharedText.from_setting(stored.get("shared_text"))
    if shared:
        note(f"The embeddings leave out {shared.describe()}.")
    features = features.without(shared)
    if skeleton == "auto":
        sample = list(map(shared.removed_from, sample))
        size = _worthwhile(features, sample, examples.count) if stored is None else None
        skeleton = size or (stored or {}).get("skeleton")
    if skeleton is None or isinstance(skeleton, str):
        return features
    return Skeleton(features, int(skeleton), group, keeps_in_memory=False)


def _worthwhile(features: Features, sample: list[Any], count: int) -> int | None:
    """A skeleton's size, if the model on every row would take minutes longer."""
    size = min(max(round(_SKELETON_SHARE * count), _SKELETON_SIZES[0]), _SKELETON_SIZES[1])
    if count < _LEAST_SAVING * size or not sample:
        return None
    encoder = features.encoder
    try:
        for record in sample:
            Tokeniser(encoder, 1).content_of(record)
    except ValueError:
        return None
    lengths = [example.length for example in encoder.each(sample[:: len(sample) // 200 + 1])]
    body = encoder.view.backbone().model
    layers = (m for m in body.modules() if not isinstance(m, nn.Embedding | nn.EmbeddingBag))
    weights = sum(p.numel() for layer in layers for p in layer.parameters(recurse=False))
    rate = _OPERATIONS_A_SECOND["cpu" if encoder.view.device.type == "cpu" else "accelerator"]
    seconds = 2 * weights * sum(lengths) / len(lengths) * (count - size) / rate
    return size if seconds > _WORTHWHILE_SECONDS else None
