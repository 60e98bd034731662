"""Features of a corpus: without its shared text, and through a skeleton where that pays."""

from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, Literal

from torch import nn

from .._data.corpus import Corpus
from .._data.records.forms import Record
from .._data.records.shared_text import SharedText
from .._messages import note, warn
from .._modeling.source import ModelSource
from .._selectors.base import check_count
from .._storage.distributed import Group
from .._storage.manifest import Manifest
from .embedder import Embedded, ModelEmbedder, Options
from .features import Features
from .skeleton.embedder import PoorSkeleton, Skeleton
from .skeleton.tokens import Tokeniser

SkeletonSize = int | Literal["auto", "all"] | None

# A fixed rule and not a timing, so that a call chooses alike on every run.
_CPU_OPERATIONS_A_SECOND = 8e10
_DEVICE_OPERATIONS_A_SECOND = 1e13
_WORTHWHILE_SECONDS = 120
_SKELETON_SIZES = (1000, 3000)
_SKELETON_SHARE = 0.1
_LEAST_SAVING = 5


def check_skeleton(skeleton: Any) -> None:
    if isinstance(skeleton, str) and skeleton not in ("auto", "all"):
        raise ValueError(f"skeleton must be a number of rows, 'auto' or 'all', got {skeleton!r}.")
    if skeleton not in ("auto", "all", None):
        check_count("skeleton", skeleton)


class FeatureEmbedder(ModelEmbedder):
    def __init__(
        self,
        source: ModelSource,
        options: Options,
        skeleton: SkeletonSize = None,
        group: Group = None,
    ) -> None:
        super().__init__(source, options, group)
        if skeleton == "all":
            self.skeleton = None
        else:
            self.skeleton = skeleton

    def within(self, *folders: str) -> "FeatureEmbedder":
        """With the same model, and a store of its own inside this one's."""
        return FeatureEmbedder(
            self.source, self.options.within(*folders), self.skeleton, self.group
        )

    def settings(self) -> list[Any]:
        return ["features"]

    def accepts(self, manifest: Manifest) -> bool:
        return self.skeleton in ("auto", manifest.settings.get("skeleton"))

    def reads_in_windows(self) -> bool:
        """Unless the caller asked for a cut. A store goes on as it began."""
        began = self.options.began_in_windows()
        if began is None:
            return self.options.max_length is None
        return began

    @cached_property
    def features(self) -> Features:
        """Of whole records."""
        return Features(self.encoder, self.options.resumed())

    def features_of(self, corpus: Corpus) -> Features:
        """Without the text that its rows share, or that the store was begun without."""
        sample = self._sample(corpus)
        shared = SharedText.of(sample)
        stored = self.options.stored()
        if stored is not None:
            if shared and "shared_text" not in stored.settings:
                warn(
                    f"{self.options.output} was embedded with {shared.describe()}. A new one "
                    "leaves it out."
                )
            records = chain(sample, self.records_of(corpus))
            shared = SharedText.from_setting(stored.settings.get("shared_text"), records)
        if shared:
            note(f"The embeddings leave out {shared.describe()}.")
        return replace(self.features, shared=shared)

    def compute(self, corpus: Corpus, target: Corpus | None) -> Embedded:
        features = self.features_of(corpus)
        aim = None
        if target is not None:
            if target.contents is None:
                aim = target.matrix
            else:
                aim = self.records_of(target)
        size = self._skeleton_size(features, corpus)
        if size is None:
            return features.embed(self.records_of(corpus), aim)
        skeleton = Skeleton(
            features, size, self.group, keeps_in_memory=False, may_be_poor=self.skeleton != "auto"
        )
        try:
            return skeleton.embed(self.records_of(corpus), aim)
        except PoorSkeleton as poor:
            note(f"{poor} So every row is embedded.")
            return features.embed(self.records_of(corpus), aim)

    def _sample(self, corpus: Corpus) -> list[Record]:
        if corpus.kind != "text":
            return []
        return list(map(self.records_of(corpus).read, corpus.sample))

    def _skeleton_size(self, features: Features, corpus: Corpus) -> int | None:
        if self.skeleton is None:
            return None
        if self.skeleton != "auto":
            return int(self.skeleton)
        stored = self.options.stored()
        if stored is not None:
            return stored.settings.get("skeleton")
        least, most = _SKELETON_SIZES
        size = min(max(round(_SKELETON_SHARE * corpus.count), least), most)
        if corpus.count < _LEAST_SAVING * size:
            return None
        sample = list(map(features.shared.removed_from, self._sample(corpus)))
        if not self._can_interpolate(sample):
            return None
        saved_seconds = self._seconds_a_row(sample) * (corpus.count - size)
        if saved_seconds > _WORTHWHILE_SECONDS:
            return size
        return None

    def _can_interpolate(self, sample: list[Record]) -> bool:
        try:
            for record in sample:
                Tokeniser(self.encoder, 1).content_of(record)
        except ValueError:
            return False
        return bool(sample)

    def _seconds_a_row(self, sample: list[Record]) -> float:
        view = self.encoder.view
        spaced = sample[:: len(sample) // 200 + 1]
        tokens = 0.0
        for example in self.encoder.each(spaced):
            tokens += sum(each.length for each in example.windows or [example]) / len(spaced)
        weights = 0
        for layer in view.backbone().model.modules():
            if not isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                weights += sum(parameter.numel() for parameter in layer.parameters(recurse=False))
        if view.device.type == "cpu":
            return 2 * weights * tokens / _CPU_OPERATIONS_A_SECOND
        return 2 * weights * tokens / _DEVICE_OPERATIONS_A_SECOND
