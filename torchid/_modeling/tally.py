"""What happened to the examples as they were encoded, counted, for warnings and summaries."""

from collections import Counter
from typing import Any

from .._tables.table import Place
from .._warnings import warn
from .examples import Example

_MOSTLY_UNKNOWN = 0.3
_MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"


class Tally:
    def __init__(self, tokenizer: Any, max_length: int | None) -> None:
        self.max_length = max_length
        self.counts: Counter[str] = Counter()
        self.firsts: dict[str, Place] = {}
        self.lengths: Counter[int] = Counter()
        self.unknown_tokens = self.tokens = 0
        self._special = set(getattr(tokenizer, "all_special_ids", ()))
        self._unknown = getattr(tokenizer, "unk_token_id", None)
        # GPT-2 names its end token as the unknown one, and has no use for it.
        if self._unknown in (getattr(tokenizer, f"{n}_token_id", None) for n in ("eos", "bos")):
            self._unknown = None
        self._uncut_by_cut: dict[int, int] = {}

    def add(self, example: Example) -> Example:
        kinds = list(dict.fromkeys(example.remarks))
        if example.length:
            self.lengths[example.uncut_length] += 1
            tokens = example.tensors["input_ids"].tolist()
            if example.was_cut:
                kinds.append("cut")
                uncut = hash((str(example.source), example.uncut_length))
                if self._uncut_by_cut.setdefault(hash(tuple(tokens)), uncut) != uncut:
                    kinds.append("alike")
            unknown = tokens.count(self._unknown)
            words = unknown + sum(token not in self._special for token in tokens)
            self.unknown_tokens, self.tokens = self.unknown_tokens + unknown, self.tokens + words
            kinds += ["unknown"] * (unknown > _MOSTLY_UNKNOWN * words)
        for kind in kinds:
            self.counts[kind] += 1
            self.firsts.setdefault(kind, example.place)
        return example

    def messages(self) -> list[str]:
        share = self.unknown_tokens / max(self.tokens, 1)
        wordings = {
            "cut": (
                f"were truncated to {self.max_length} tokens",
                " A prompt loses its start, and a plain text its end. Raise max_length if the "
                "model allows it.",
            ),
            "alike": (
                "became identical to another when truncated",
                " Remove the opening that they share, or pass it as a system turn.",
            ),
            "unknown": (
                "are largely unknown to the tokenizer",
                f" {share:.0%} of all tokens are unknown. Try a multilingual model, such as "
                f"{_MULTILINGUAL}.",
            ),
        }
        return [
            f"{count:,} example(s) {wordings.get(kind, (kind,))[0]}, the first being "
            f"{self.firsts[kind]}.{wordings.get(kind, (kind, ''))[1]}"
            for kind, count in self.counts.items()
        ]

    def warn(self) -> None:
        for message in self.messages():
            warn(message)
