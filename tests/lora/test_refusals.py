import peft
import pytest
import torch
from torch import nn

from tests import models
from tests.lora.helpers import adapt
from tests.models import assert_unchanged, snapshot
from torchid import lora

LAST = r"layers\.1\.mlp\.down_proj"


def last_layer(model):
    return model.get_base_model().model.layers[1].mlp.down_proj


def with_nan(model):
    last_layer(model).base_layer.weight.data[3, 3] = torch.nan


def sharded(model):
    last_layer(model).base_layer.weight.ds_id = 0


def trained(model):
    last_layer(model).lora_B["default"].weight.data += 1


def second_adapter(model):
    model.add_adapter("other", peft.LoraConfig(target_modules=["q_proj"]))


@pytest.mark.parametrize(
    ("config", "spoil", "options", "message"),
    [
        ({}, with_nan, {"mode": "residual"}, f"{LAST}.*NaN"),
        ({}, sharded, {}, f"{LAST}.*sharded.*before"),
        ({}, trained, {}, f"{LAST}.*already trained"),
        ({}, second_adapter, {"mode": "residual"}, "q_proj.*other adapters.*basis"),
        ({}, lora.initialize, {}, "q_proj.*already initialised"),
        ({}, lambda model: model.merge_adapter(), {}, "q_proj.*unmerge_adapter"),
        ({"init_lora_weights": "pissa"}, None, {}, "q_proj.*already trained or initialised"),
        ({"r": 40}, None, {}, "k_proj.*rank 40 exceeds.*rank_pattern"),
        ({"target_modules": ["q_proj", "lm_head"]}, None, {"mode": "residual"}, "lm_head.*tied"),
        ({}, None, {"mode": "pissa"}, "mode must be"),
        ({}, None, {"method": "svd"}, "Unknown method"),
        ({}, None, {"source": "data"}, "source must be"),
        ({}, None, {"source": "gradient"}, "needs data="),
        ({}, None, {"source": "gradient", "data": []}, "data is empty"),
        ({}, None, {"source": "gradient", "data": ["text"]}, "needs tokenizer="),
        ({}, None, {"data": ["text"]}, "reads no data"),
        ({}, None, {"budget": 10}, "budget must be at least 2048"),
        ({}, None, {"budget": "same", "rtol": 0.5}, "one of them"),
        ({}, None, {"rtol": 2}, "rtol must be"),
        ({}, None, {"adapter_name": "missing"}, "not one of"),
    ],
)
def test_refusals_change_nothing(config, spoil, options, message):
    model = adapt(models.llama(tie_word_embeddings=True), **config)
    if spoil:
        spoil(model)
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        lora.initialize(model, **options)
    assert_unchanged(model, before)


def test_meta_weights():
    model = adapt(models.llama())
    last_layer(model).base_layer.to("meta")
    with pytest.raises(ValueError, match=f"{LAST}.*meta device"):
        lora.initialize(model)


def test_fused_experts():
    base = nn.Module()
    base.experts = nn.Module()
    base.experts.up = nn.Parameter(torch.randn(3, 8, 8))
    model = adapt(base, target_modules=[], target_parameters=["experts.up"])
    with pytest.raises(ValueError, match=r"experts.*target_parameters"):
        lora.initialize(model)


def test_a_plain_model():
    with pytest.raises(TypeError, match="get_peft_model"):
        lora.initialize(models.llama())


def test_no_adapter_joins_a_residual_one(tmp_path):
    base = models.llama()
    adapt(base).save_pretrained(tmp_path)
    model = adapt(base)
    lora.initialize(model, mode="residual")
    for join in (second_adapter, lambda model: model.load_adapter(tmp_path, "other")):
        with pytest.raises(ValueError, match="fresh base model"):
            join(model)
    with pytest.raises(ValueError, match=r"PeftModel.from_pretrained"):
        model.load_adapter(tmp_path, "default")


@pytest.mark.parametrize(
    ("weight", "rank", "message"),
    [
        (torch.ones(4, 3, 3), 2, "flatten"),
        (torch.ones(9, 3), 4, "3 columns"),
        (torch.ones(3, 9), 4, "weight has only 3 rows"),
        (torch.full((3, 3), torch.inf), 1, "weight contains NaN or infinity"),
    ],
)
def test_bad_factors(weight, rank, message):
    with pytest.raises(ValueError, match=message):
        lora.factors(weight, rank)
