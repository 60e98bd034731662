"""Stores whose manifests do not say enough to be continued on trust.

One with no encoding version may hold rows that were read differently. It is continued only if
its finished rows are what they would be today. Plain rows are known to be; the first of each
shard, and every other kind of row, is embedded again.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from ..._data.records.forms import Array, Chat, Completion, Record, Tensors, Text
from ..._data.records.reading import Records
from ..._modeling.examples import Example
from ..._modeling.placement import offloaded_to
from ..._modeling.runner import Runner
from ..._storage.checksums import fingerprint
from ..._storage.manifest import Manifest
from .fingerprints import of_weights

# Raise this whenever some record's tokens or labels change.
ENCODING_VERSION = 2
_PLAIN_INPUTS = {"input_ids", "attention_mask", "token_type_ids", "labels", "pixel_values"}
# Above another device's rounding, and below what a changed token does.
_TOLERANCE = 0.01
_FLOAT32_TOLERANCE = 1e-4
_CHECKED_AT_ONCE = 64


def lacks_encoding_version(manifest: Manifest) -> bool:
    return "reading" not in manifest.settings


def refusal(folder: Path, cause: str) -> ValueError:
    return ValueError(
        f"{folder} was begun by an earlier release, {cause}. Going on would mix two encodings. "
        "Its shards are untouched and still readable; name a new output folder."
    )


def migrated(
    runner: Runner, records: Records, stored: Manifest, wanted: Manifest, folder: Path
) -> Manifest:
    was_costly = _verify(runner, records, stored, folder)
    wanted.shards = stored.shards
    if was_costly:
        wanted.write(folder)
    return wanted


def accept_partial_checksum(
    runner: Runner, records: Records, stored: Manifest, wanted: Manifest, folder: Path
) -> None:
    """A checksum that left out offloaded weights holds if the first rows come out the same."""
    view = runner.encoder.view
    if stored.model["weights"] == wanted.model["weights"] or not offloaded_to(view.model):
        return
    if stored.model["weights"] != of_weights(view, wanted.settings, with_offloaded=False):
        return
    first = stored.names[0]
    if first in stored.shards and not stored.damage(folder, first):
        then = safetensors.torch.load((folder / first).read_bytes())["embeddings"]
        examples = list(map(runner.encoder, islice(records, min(len(then), _CHECKED_AT_ONCE))))
        if view.dtype != torch.float32:
            tolerance = _TOLERANCE
        else:
            tolerance = _FLOAT32_TOLERANCE
        if any(
            _differ(*pair, tolerance)
            for pair in zip(then, runner.embed_examples(examples), strict=False)
        ):
            return
    stored.model["weights"] = wanted.model["weights"]


def _verify(runner: Runner, records: Records, stored: Manifest, folder: Path) -> bool:
    """Raises if any finished row differs. Returns whether doubtful rows had to be embedded."""
    for as_stored in (_as_given, _as_on_the_command_line):
        if fingerprint(value for value, _ in as_stored(records))[0] == stored.data_fingerprint:
            break
    else:
        raise refusal(folder, f"on other data ({stored.rows} rows), or reading it differently")
    pairs = as_stored(records)
    doubted = False
    for name in stored.names:
        window = list(islice(pairs, stored.shard_size))
        if name not in stored.shards:
            continue
        examples = [runner.encoder(record) for _, record in window]
        rows = [i for i, pair in enumerate(window) if not _is_plain(*pair, examples[i], runner)]
        doubted = doubted or bool(rows)
        rows = sorted({0, *rows})
        then = safetensors.torch.load((folder / name).read_bytes())["embeddings"]
        for start in range(0, len(rows), _CHECKED_AT_ONCE):
            part = rows[start : start + _CHECKED_AT_ONCE]
            now = runner.embed_examples([examples[row] for row in part])
            for row, embedding in zip(part, now, strict=True):
                if _differ(then[row], embedding):
                    raise refusal(folder, f"which embedded {examples[row].place} differently")
    return doubted


def _differ(then: Tensor, now: Tensor, tolerance: float = _TOLERANCE) -> bool:
    return then.shape != now.shape or bool((then - now).norm() > tolerance * then.norm())


def _as_given(records: Records) -> Iterator[tuple[Any, Record]]:
    return ((row.value, records.read(row)) for row in records.rows())


def _as_on_the_command_line(records: Records) -> Iterator[tuple[Any, Record]]:
    for record in records:
        value: Any = record.text if isinstance(record, Text) else None
        if isinstance(record, Chat) and not record.is_instruction:
            value = [{"role": t.role, "content": t.text, **t.details} for t in record.turns]
        elif isinstance(record, Chat | Completion):
            if isinstance(record, Chat):
                prompt, answer = (turn.text for turn in record.turns)
            else:
                prompt = record.prompt
                answer = record.completion
            if not prompt[-1:].isspace():
                prompt += "\n"
            value = {"prompt": prompt, "completion": answer}
        yield value, record


def _is_plain(value: Any, record: Record, example: Example, runner: Runner) -> bool:
    encoder = runner.encoder
    if example.was_cut or (
        record.label is not None and runner.check and not encoder.view.generates
    ):
        return False
    if isinstance(record, Tensors):
        return record.values.keys() <= _PLAIN_INPUTS
    if isinstance(record, Array):
        return encoder.processor is None
    if isinstance(value, Mapping):
        fields = value
    else:
        fields = {"text": value}
    if isinstance(record, Text):
        pairs = [(fields.get("text"), record.text)]
    elif isinstance(record, Completion):
        pairs = [(fields.get(n), getattr(record, n)) for n in ("prompt", "completion")]
    else:
        return False
    special = getattr(encoder.tokenizer, "all_special_tokens", ())
    return all(then == now and not any(token in now for token in special) for then, now in pairs)
