"""What a user must know of an extracted adapter, in sentences."""

import json
from typing import Any

from ..._modeling.loading import find_file
from .._portable import server_limits
from .planning import Extraction
from .reference import Reference


def remarks_on(result: Extraction, config: Any, carries: bool) -> list[str]:
    found, remarks = result.differences, []
    if found.carried:
        size = sum(values.nbytes for values in found.carried.values()) / 1e6
        largest = max(found.carried, key=lambda name: found.carried[name].numel())
        remarks.append(
            f"The adapter carries {len(found.carried):,} whole tensor(s) of {size:,.1f} MB, the "
            f"largest being {largest}. {server_limits(config)} With carry=False it is plain LoRA."
        )
    if found.vocabulary is not None:
        remarks.append(
            f"The model now has the reference's {found.vocabulary:,} tokens. Call "
            f"resize_token_embeddings({found.vocabulary}) on a base before loading this adapter."
        )
    settings = [name for name in found.left_out if name.startswith("config.")]
    if weights := [name for name in found.left_out if name not in settings]:
        fix = "Add those that are layers to target_modules" if carries else "carry=True holds them"
        remarks.append(
            f"{len(weights):,} tensor(s) differ from the reference's and are not in the adapter, "
            f"such as {weights[0]}. {fix}."
        )
    if settings:
        remarks.append(
            f"No adapter can hold the reference's {', '.join(settings)}. Load the base with "
            "the same settings."
        )
    if result.closeness and not result.closeness[1].divergence < result.closeness[0].divergence:
        remarks.append(
            "On held-out rows the adapter is no closer to the reference than the base was. "
            "Raise the rank, adapt more layers, or give more data."
        )
    return remarks + found.notes


def tokenizer_remark(base: str | None, reference: Reference) -> list[str]:
    name = reference.name or getattr(reference.weights.called[""], "name_or_path", None)
    if not (base and name and (theirs := _text_settings(name))):
        return []
    own = _text_settings(base)
    differing = [what for what, value in theirs.items() if value and value != own.get(what)]
    remark = f"The reference has its own {' and '.join(differing)}. Use the tokenizer of {name}."
    return [remark] if differing else []


def _text_settings(name: str) -> dict[str, Any]:
    if (path := find_file(name, "tokenizer_config.json")) is None:
        return {}
    settings, template = json.loads(path.read_bytes()), find_file(name, "chat_template.jinja")
    end = settings.get("eos_token")
    return {
        "chat template": template.read_text("utf-8") if template else settings.get("chat_template"),
        "end token": end.get("content") if isinstance(end, dict) else end,
    }
