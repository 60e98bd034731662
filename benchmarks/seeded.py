"""Seeded calls of every tool, on tiny models, which a change of design must leave as they are."""

import copy
import tempfile
import warnings
from typing import Any

import peft
import torch
from torch import Tensor

from tests import models
from tests.stored.recipes import ANSWERED, MANY, PROMPTED, SHARED

SELECTORS = "rbrp brp rbgp bgp srp arp cpqr gain sklupp skcpqr sqnorm uniform leverage dpp"


def _seed() -> torch.Generator:
    return torch.Generator().manual_seed(1)


def _decompositions(torchid: Any) -> dict[str, Tensor]:
    X = torch.randn(2, 300, 40, generator=_seed()) * 0.9 ** torch.arange(40)
    found = {"cur": torchid.cur(X, 8, generator=_seed()).U}
    found["pivoted_qr"] = torchid.pivoted_qr(X, 8, generator=_seed()).R
    for method in SELECTORS.split():
        found[method] = torchid.interpolative(X, 8, method=method, generator=_seed()).interpolation
    return found


def _on_embeddings(tools: Any) -> dict[str, Tensor]:
    labels = torch.arange(900) % 6
    rows = torch.randn(900, 16, generator=_seed()) + 4 * torch.eye(16)[labels]
    amounts = 1 + torch.rand(900, generator=_seed())
    requests = {
        "a cover": {"size": 30},
        "herding": {"size": 30, "method": "herding"},
        "matching": {"size": 30, "method": "matching"},
        "labels and scores": {"size": 30, "labels": labels, "scores": amounts},
        "a budget": {"costs": amounts, "budget": 20, "initial": [3]},
        "a target": {"size": 10, "target": rows[:3] + 0.1},
        "rtol": {"rtol": 0.6},
    }
    found = {}
    for name, request in requests.items():
        found[f"select, {name}"] = tools.select(rows, generator=_seed(), **request).indices
    labels[:20] = labels[1:21].clone()
    found["audit"] = tools.audit(rows, labels).scores
    found["deduplicate"] = tools.deduplicate(rows, threshold=0.8).assignments
    return found


def _on_examples(torchid: Any, folder: str) -> dict[str, Tensor]:
    tools = torchid.data_selection
    model = models.with_fixed_weights(models.byte_gpt2())
    options = {"tokenizer": models.byte_tokenizer(models.CHATML), "progress": False}
    labelled = [{"text": text, "label": text[0]} for text in MANY]
    requests = {
        "labels": (labelled, {"labels": "label"}),
        "answers": (ANSWERED, {}),
        "a cache": (ANSWERED, {"output": folder}),
        "the cache again": (ANSWERED, {"output": folder}),
        "a skeleton": (MANY, {"skeleton": 30}),
        "a shared passage": (SHARED, {"target": SHARED[:2]}),
        "a system prompt": (PROMPTED, {}),
        "gradients": (ANSWERED, {"by": "gradients", "dim": 64, "audit": False}),
    }
    found = {}
    for name, (data, request) in requests.items():
        request = {"by": "features", "generator": _seed()} | options | request
        subset = tools.select_examples(model, data, 5, **request)
        found[f"select_examples, {name}"] = torch.cat([subset.indices, subset.assignments])
    for name, data in {"labels": labelled, "answers": ANSWERED}.items():
        found[f"audit_examples, {name}"] = tools.audit_examples(model, data, **options).scores
    for match in ("exact", "words", "near"):
        kept = tools.deduplicate_examples(SHARED + [text.lower() for text in SHARED], match=match)
        found[f"deduplicate_examples, {match}"] = kept.assignments
    for by, data in {"probe": labelled, "finetuning": ANSWERED}.items():
        result = torchid.evaluation.compare_subsets(
            model, data, range(0, 40, 3), by=by, seeds=2, **options
        )
        found[f"compare_subsets, {by}"] = torch.tensor([result.gain, *result.interval])
    return found


def _adapters(lora: Any) -> dict[str, Tensor]:
    base = models.with_fixed_weights(models.llama())
    reference, rows = copy.deepcopy(base), models.examples_for(base, 16)
    reference.model.layers[0].mlp.up_proj.weight.data *= 1.2
    calls = {
        "basis": lambda model: lora.initialize(model, data=rows, budget="same"),
        "cur": lambda model: lora.initialize(model, mode="cur"),
        "residual": lambda model: lora.initialize(model, mode="residual"),
        "extract": lambda model: lora.extract(model, reference, data=rows, progress=False),
    }
    found = {}
    for name, call in calls.items():
        torch.manual_seed(0)
        config = peft.LoraConfig(r=4, target_modules="all-linear")
        model = peft.get_peft_model(copy.deepcopy(base), config)
        call(model)
        factors = [value for key, value in model.state_dict().items() if "lora_" in key]
        found[f"lora, {name}"] = torch.cat([value.flatten() for value in factors])
    return found


def results(torchid: Any) -> dict[str, Tensor]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        found = _decompositions(torchid) | _on_embeddings(torchid.data_selection)
        return found | _on_examples(torchid, folder) | _adapters(torchid.lora)
