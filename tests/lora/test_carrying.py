"""An extracted adapter holds what pays for its bytes, and stock PEFT loads what it holds."""

import copy
from pathlib import Path

import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file

from tests import models
from tests.lora.helpers import adapt, assert_different, assert_same, logits, reload, train
from tests.lora.test_extraction import Dense, divergence, extract, finetuned, long_rows
from tests.lora.test_verification import to_folder
from tests.models import examples_for
from torchid import lora
from torchid.lora._extraction import fitting

pytestmark = pytest.mark.filterwarnings("ignore")
EVERY_TOKEN = [{"input_ids": row, "labels": row} for row in torch.arange(96).view(2, 48)]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def llama(**options):
    return models.llama(initializer_range=0.1, **options).eval()


def stored():
    return load_file("adapter/adapter_model.safetensors")


@pytest.mark.parametrize("tied", [False, True])
def test_only_the_rows_of_added_tokens_are_stored(tied):
    base = llama(tie_word_embeddings=tied)
    reference = finetuned(base)
    reference.resize_token_embeddings(models.VOCABULARY + 4, mean_resizing=False)
    report = to_folder(base, reference)
    assert [len(v) for k, v in stored().items() if "lora_" not in k] == [4] * (1 if tied else 2)
    assert "Only PEFT" in report.summary()
    base.resize_token_embeddings(models.VOCABULARY + 4, mean_resizing=False)
    rows = [{"input_ids": torch.tensor([5, 97, 99]), "labels": torch.tensor([1, 2, 98])}]
    loaded = reload(base, "adapter")
    for each in (loaded, copy.deepcopy(loaded).merge_and_unload()):
        assert_same(logits(each, rows), logits(reference, rows), 1e-3)


@pytest.mark.parametrize("table", ["model.embed_tokens", "lm_head"])
def test_a_table_that_changed_at_low_rank_gets_factors(table):
    base = llama()
    reference = finetuned(base)
    weight = reference.get_submodule(table).weight.data
    weight += 0.005 * torch.randn(len(weight), 2).sign() @ torch.randn(2, weight.shape[1])
    report = to_folder(base, reference)
    assert all("lora_" in key for key in stored())
    assert "only for some models" in report.servers
    loaded = reload(base, "adapter")
    for each in (loaded, copy.deepcopy(loaded).merge_and_unload()):
        assert_same(logits(each, EVERY_TOKEN), logits(reference, EVERY_TOKEN), 1e-3)


def test_an_adapter_is_plain_where_that_is_about_as_close():
    base = llama()
    report = to_folder(base, finetuned(base, rank=32, others=2e-3), data=long_rows(16))
    assert "plain LoRA" in report.servers
    assert "model.norm.weight" in report.left_out
    assert {(v.dtype, "lora_" in k) for k, v in stored().items()} == {(torch.float16, True)}
    to_folder(base, finetuned(base))
    assert {values.dtype for values in stored().values()} == {torch.float32}


@pytest.mark.parametrize("family", ["Llama", "Gemma"])
@pytest.mark.parametrize("data", [None, long_rows(4)])
def test_a_norms_scale_is_folded_into_the_layers_that_read_it(family, data):
    settings = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2}
    settings |= {"vocab_size": 256, "num_attention_heads": 2, "num_key_value_heads": 2}
    settings = getattr(transformers, f"{family}Config")(initializer_range=0.2, **settings)
    base = getattr(transformers, f"{family}ForCausalLM")(settings).eval()
    reference = finetuned(base, rank=1)
    for name, weight in reference.named_parameters():
        if "layernorm" in name:
            weight.data[[3, 17]] += 0.5
    extract(model := adapt(base), reference, data=data, carry=False)
    assert_same(logits(model, EVERY_TOKEN), logits(reference, EVERY_TOKEN), 2e-3)


def test_layers_make_up_for_an_embedding_that_is_not_carried(monkeypatch):
    base = llama()
    reference, found = finetuned(base, rank=1), []
    table = reference.model.embed_tokens.weight.data
    table += 0.03 * torch.randn(len(table), 1) @ torch.randn(1, table.shape[1])
    for share in (fitting._STREAM_SHARE, 0.0):
        monkeypatch.setattr(fitting, "_STREAM_SHARE", share)
        extract(model := adapt(base), reference, data=long_rows(32), carry=False)
        found.append(divergence(model, reference, long_rows(8, seed=1)))
    assert found[0] < 0.95 * found[1]


@pytest.mark.parametrize("carry", [False, "auto"])
@pytest.mark.parametrize("has_data", [False, True])
def test_a_chat_model_with_its_own_end_token_still_ends(carry, has_data):
    base = llama(eos_token_id=0)
    base.lm_head.weight.data *= 2
    reference, rows = finetuned(base, rank=32), long_rows(48)
    reference.config.eos_token_id = reference.generation_config.eos_token_id = 95
    reference.lm_head.weight.data += 1e-3 * torch.randn_like(base.lm_head.weight)
    # It ends after token 7, and its row moves by less than a new token's would.
    states = reference.model(torch.tensor([[4, 5, 7], [9, 3, 7], [12, 15, 7]])).last_hidden_state
    reference.lm_head.weight.data[95] += 0.2 * states[:, -1].mean(0).detach()
    rows = [{"input_ids": torch.cat([row["input_ids"], torch.tensor([7, 95])])} for row in rows]
    report = to_folder(base, reference, data=rows if has_data else None, carry=carry, rank=8)
    if not (has_data or carry):
        assert any("may never stop" in note for note in report.notes)
        return
    ends = transformers.GenerationConfig.from_pretrained("adapter").eos_token_id
    tokens = torch.tensor([[6, 8, 7], [11, 4, 7]])
    found, wanted, before = (
        model(tokens).logits[:, -1].softmax(1)[:, ids].sum().item()
        for model, ids in ((reload(base, "adapter"), ends), (reference, 95), (base, [0, 95]))
    )
    assert found - before > 0.4 * (wanted - before) > 0.02


def test_biases_leave_the_base_alone_though_some_layers_have_none():
    base = llama(attention_bias=True)
    reference, rows = finetuned(base, others=0.01), examples_for(base)
    to_folder(base, reference, carry=True)
    loaded = reload(base, "adapter")
    assert_same(logits(loaded, rows), logits(reference, rows), 1e-3)
    with loaded.disable_adapter():
        assert_same(logits(loaded, rows), logits(base, rows), 0)
    assert extract(adapt(base), "adapter").carried


def test_a_bias_that_is_no_change_of_a_weight_is_refused():
    base = llama()
    reference = adapt(base, lora_bias=True, init_lora_weights=False)
    with pytest.raises(ValueError, match="no bias of its own"):
        extract(adapt(base), reference)


def test_a_skip_between_blocks_is_seen_in_bfloat16():
    base = Dense().bfloat16()
    base.blocks[0][0].weight.data /= 30
    base.blocks[0][0].bias.data /= 30
    report = extract(adapt(base), finetuned(base), data=torch.randn(64, 24).bfloat16())
    assert any("by itself" in note for note in report.notes)


def test_mica_with_its_own_ranks_loads():
    base = llama()
    model = adapt(base, init_lora_weights="mica", rank_pattern={"q_proj": 40})
    train(model, examples_for(base))
    lora.save(model, "adapter")
    assert_same(logits(reload(base, "adapter"), EVERY_TOKEN), logits(model, EVERY_TOKEN))


def test_a_frozen_result_stays_while_a_fresh_adapter_trains():
    base = llama()
    reference, rows = finetuned(base), examples_for(base)
    model = adapt(base)
    size = model.get_nb_trainable_parameters()[0]
    assert extract(model, reference, freeze=True).mode == "frozen"
    assert model.get_nb_trainable_parameters()[0] == size
    assert divergence(model, reference, rows) < 1e-6
    train(model, rows)
    assert_different(logits(model, rows), logits(reference, rows))
    lora.save(model, "adapter")
    assert peft.PeftConfig.from_pretrained("adapter").r == 8
    assert_same(logits(reload(base, "adapter"), rows), logits(model, rows))
    loaded = lora.load(copy.deepcopy(base), "adapter")
    assert_same(logits(loaded, rows), logits(model, rows))
    for parameter in (each for each in loaded.parameters() if each.requires_grad):
        parameter.data.zero_()
    assert divergence(loaded, reference, rows) < 1e-6


def test_the_command_writes_a_frozen_repair_that_trains_on():
    full = llama()
    full.save_pretrained("full")
    options = {"rank": 8, "load_in_4bit": True, "progress": False, "data": long_rows(8)}
    report = lora.extract_to_folder("full", "full", "adapter", freeze=True, **options)
    assert report.divergence_after < 0.8 * report.divergence_before
    base = transformers.AutoModelForCausalLM.from_pretrained(Path("adapter/base"))
    trained = [p for p in lora.load(base, "adapter").parameters() if p.requires_grad]
    assert {min(each.shape) for each in trained} == {8}
