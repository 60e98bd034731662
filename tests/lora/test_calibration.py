import copy
import itertools

import datasets
import pandas
import peft
import pytest
import torch
import transformers
import trl
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler

from tests import models
from tests.lora.helpers import (
    MODES,
    adapt,
    assert_different,
    assert_same,
    data_for,
    logits,
    reload,
    train,
)
from tests.models import examples_for
from tests.reference import decaying
from torchid import lora
from torchid.lora._initialization import sources as _sources
from torchid.lora._initialization.calibration import Sampling, prepare_calibration
from torchid.lora._layers.hosts import Host

SORTED = [{"input_ids": [3 + row // 50] * 3} for row in range(2000)]


def tokens_seen(data, **options):
    model, seen = adapt(models.llama(), target_modules=["q_proj"]), []
    model.get_input_embeddings().register_forward_pre_hook(
        lambda _, inputs: seen.extend(inputs[0][:, 0].tolist())
    )
    lora.initialize(model, source="gradient", data=data, **options)
    assert seen[: len(seen) // 2] == seen[len(seen) // 2 :]  # The sketch's two passes.
    return seen[: len(seen) // 2]


def as_batches(rows):
    return list(DataLoader(rows, 10, collate_fn=transformers.default_data_collator))


@pytest.mark.parametrize(
    "form",
    [
        list,
        iter,
        as_batches,
        lambda rows: iter(as_batches(rows)),
        lambda rows: DataLoader(rows, 16),
        datasets.Dataset.from_list,
        lambda rows: datasets.Dataset.from_list(rows).to_iterable_dataset(),
        pandas.DataFrame,
    ],
)
def test_sorted_data_is_sampled_from_all_over(form):
    seen = tokens_seen(form(SORTED))
    assert len(seen) == 128
    assert len(set(seen)) > 30


def test_rows_outside_a_loaders_sampler_are_not_read():
    loader = DataLoader(SORTED, 16, sampler=SubsetRandomSampler(range(200)))
    assert set(tokens_seen(loader)) == {3, 4, 5, 6}


def test_an_endless_stream(caplog):
    assert len(tokens_seen(itertools.cycle(SORTED), max_examples=8)) == 8
    assert "stream's first 16,384" in caplog.text


def test_an_error_names_the_rows_place_in_the_data():
    rows = [{"input_ids": [3, 4]}] * 300 + [{"input_ids": []}] * 300
    with pytest.raises(ValueError, match=r"data\[3\d\d\]"):
        tokens_seen(rows)


def test_the_recipe_measures_its_share_of_the_gradient_without_holding_it(monkeypatch):
    inputs, gradients = decaying(600, 400, 0.97, torch.float32), torch.randn(600, 300)
    inputs -= inputs.mean(0)
    model, sizes = adapt(nn.Sequential(nn.Linear(400, 300)), r=8, target_modules=["0"]), []
    centred = _sources._Sums.centred
    monkeypatch.setattr(
        _sources._Sums, "centred", lambda sums: sizes.append(sums.products.numel()) or centred(sums)
    )
    (layer,) = lora.initialize(
        model,
        data=[{"input": inputs, "labels": gradients}],
        loss=lambda model, batch: (model(batch["input"]) * batch["labels"]).sum(1),
        max_examples=600,
    ).layers
    G, A = gradients.T @ inputs, model.get_base_model()[0].lora_A["default"].weight.detach()
    assert layer.captured == pytest.approx(float((G @ A.T).norm() / G.norm()) ** 2, abs=0.01)
    assert max(sizes) < G.numel() / 4


@pytest.mark.parametrize("setup", ["embedding", "convolution"])
def test_the_sketch_agrees_with_the_exact_gradient(setup):
    base = models.llama() if setup == "embedding" else models.ConvNet()
    targets = ["embed_tokens"] if setup == "embedding" else ["first"]
    examples, model = examples_for(base), adapt(base, target_modules=targets)
    sampling = Sampling(None, None, None, 128, None, None)
    calibration = prepare_calibration(
        model, "gradient", examples, sampling, None, torch.Generator()
    )
    (layer,) = Host.of(model).layers("default")
    (exact,) = _sources.Exact(calibration, [layer])
    (sketched,) = _sources.SketchedSource(calibration, {layer: min(layer.shape)}, torch.Generator())
    assert_same(sketched.source.Q @ sketched.source.R, exact.source.values)


def test_the_recipe_falls_back_on_activations_without_a_loss():
    base = models.bert()
    examples = examples_for(base)
    unlabelled = [{"input_ids": example["input_ids"]} for example in examples]
    cases = [(base, examples), (base, unlabelled), (base.bert, examples)]
    reports = [lora.initialize(adapt(model, r=2), data=data) for model, data in cases]
    assert [report.source for report in reports] == ["gradient", "activation", "activation"]


PAIRS = [{"prompt": "Q" * (3 + n), "completion": "yes"[: 1 + n % 3] + str(n)} for n in range(6)]


def byte_llama():
    base = models.llama()
    base.resize_token_embeddings(264, mean_resizing=False)
    return base


def arguments(kind, folder, **options):
    options |= {"use_cpu": True, "bf16": False, "disable_tqdm": True, "report_to": "none"}
    return kind(str(folder), max_steps=2, learning_rate=1e-2, save_steps=1, **options)


def errors(base, data, **options):
    report = lora.initialize(adapt(base), data=data, **options)
    return torch.tensor([layer.error for layer in report.layers])


@pytest.mark.parametrize("packing", [{"packing": True}, {"padding_free": True, "max_length": None}])
def test_packed_batches_calibrate_as_their_rows_do(packing, tmp_path):
    base, tokenizer = byte_llama(), models.byte_tokenizer()
    model = adapt(base)
    trainer = trl.SFTTrainer(
        model,
        arguments(trl.SFTConfig, tmp_path, **packing),
        train_dataset=datasets.Dataset.from_list(PAIRS),
        processing_class=tokenizer,
    )
    report = lora.initialize(model, data=trainer.get_train_dataloader())
    found = torch.tensor([layer.error for layer in report.layers])
    assert_same(found, errors(base, PAIRS, tokenizer=tokenizer), 1e-3)
    trainer.train()
    examples = examples_for(base)
    assert_different(logits(model, examples), logits(base, examples))
    assert_same(logits(reload(base, tmp_path / "checkpoint-2"), examples), logits(model, examples))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_dpo_keeps_the_starting_adapter_as_its_reference(mode, tmp_path):
    base = byte_llama()
    examples, model = examples_for(base), adapt(base)
    lora.initialize(model, mode=mode, data=data_for(mode, examples))
    train(model, examples)
    start = logits(model, examples)
    rows = [{"prompt": p["prompt"], "chosen": p["completion"], "rejected": "no"} for p in PAIRS]
    trainer = trl.DPOTrainer(
        model,
        args=arguments(trl.DPOConfig, tmp_path),
        train_dataset=datasets.Dataset.from_list(rows),
        processing_class=models.byte_tokenizer(),
    )
    trainer.train()
    after = logits(model, examples)
    assert_different(after, start)
    trainer.train(str(tmp_path / "checkpoint-1"))
    assert_same(logits(model, examples), after)
    assert_same(logits(reload(base, tmp_path / "checkpoint-2"), examples), after)
    model.set_adapter("ref")
    assert_same(logits(model, examples), start)


@pytest.mark.parametrize("extra", [{}, {"ref_chosen_logps": torch.zeros(2)}])
def test_a_preference_batch_scores_its_completions_alone(extra):
    base, tokens = models.llama(), torch.randint(3, 50, (4, 9))
    mask = (torch.arange(9) > 4).expand(4, 9)
    batch = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens), **extra}
    labelled = {"input_ids": tokens, "labels": tokens.masked_fill(~mask, -100)}
    found = errors(base, [batch | {"completion_mask": mask.long()}])
    assert_same(found, errors(base, [labelled]), 1e-3)
    assert_different(found, errors(base, [batch]))


@pytest.mark.parametrize("as_loader", [False, True])
def test_batches_of_image_patches(as_loader):
    text = {"vocab_size": 60, "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
    text |= {"num_attention_heads": 2, "num_key_value_heads": 2}
    text["rope_parameters"] = {"rope_type": "default", "mrope_section": [2, 3, 3]}
    vision = {"depth": 1, "embed_dim": 16, "hidden_size": 32, "num_heads": 2, "patch_size": 2}
    base = transformers.Qwen2VLForConditionalGeneration(
        transformers.Qwen2VLConfig(
            text_config=text, vision_config=vision, image_token_id=59, vision_start_token_id=58
        )
    )

    def collator(rows):
        tokens = torch.tensor([[58, 59, 59, 3 + row, 7, 9] for row in rows])
        batch = {"input_ids": tokens, "labels": tokens.masked_fill(tokens > 57, -100)}
        batch |= {"mm_token_type_ids": (tokens == 59).long()}
        batch |= {"pixel_values": torch.randn(8 * len(rows), 24)}
        return batch | {"image_grid_thw": torch.tensor([[1, 2, 4]] * len(rows))}

    loader, targets = DataLoader(range(6), 2, collate_fn=collator), ["qkv", "v_proj"]
    model = peft.get_peft_model(copy.deepcopy(base), peft.LoraConfig(r=2, target_modules=targets))
    report = lora.initialize(model, data=loader if as_loader else list(loader))
    assert report.source == "gradient"
    assert [layer.skipped for layer in report.layers] == [None, None]


def test_rows_without_a_label_are_reported():
    base = models.bert()
    rows = examples_for(base) + [{"input_ids": [4, 5, 6]}] * 2
    with pytest.warns(UserWarning, match="2 of 9 sampled examples have no label") as caught:
        lora.initialize(adapt(base), data=rows)
    assert caught[0].filename == __file__
