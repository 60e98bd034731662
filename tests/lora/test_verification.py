"""What the commands report is what stock PEFT gives on a fresh base, or nothing is written."""

import copy
import json
import os
import shutil
import stat
from pathlib import Path

import peft
import pytest
import torch
import transformers
from PIL import Image
from safetensors.torch import load_file, save_file

from benchmarks import families
from tests import models
from tests.lora.helpers import adapt, assert_same, logits
from tests.lora.test_extraction import divergence, extract, finetuned, long_rows
from tests.models import assert_unchanged, examples_for, snapshot
from torchid import lora
from torchid._modeling.loading import Loader
from torchid.lora import _folder_contents
from torchid.lora._layers.layer import matrix_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IN_CI = (
    "Mixtral Qwen2Moe DeepseekV3 Mamba Jamba Qwen3_5 T5 BertForSeq Roberta LlamaForSeq Dinov2 Llava"
)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def to_folder(base, reference, **options):
    base.save_pretrained("base")
    reference.save_pretrained("finetune")
    options = {"rank": 4, "progress": False} | options
    return lora.extract_to_folder("base", "finetune", "adapter", **options)


@pytest.mark.parametrize(
    "name", [name for name in families.FAMILIES if name.startswith(tuple(IN_CI.split()))]
)
@pytest.mark.slow
def test_nothing_is_left_in_a_family(name, tmp_path):
    assert families.left_after_extraction(name, tmp_path) < 1e-3
    if "Moe" in name or "Deepseek" in name:
        assert families.left_after_saving(name, tmp_path) < 1e-3


def test_verify_measures_any_adapter_as_a_naive_loop_does():
    base, rows = models.llama().eval(), long_rows(6)
    reference = finetuned(base, others=0.01)
    other = adapt(base, init_lora_weights=False)
    other.save_pretrained("adapter")
    base.save_pretrained("base")
    reference.save_pretrained("finetune")
    before = snapshot(base)
    for given in (base, "adapter", reference), ("base", "adapter", "finetune"):
        report = lora.verify(*given, data=rows)
        assert report.divergence_after == pytest.approx(divergence(other, reference, rows), 0.05)
        assert report.divergence_before == pytest.approx(divergence(base, reference, rows), 0.05)
        assert (report.rows, "model.norm.weight" in report.left_out) == (6, True)
    alone = lora.verify(base, None, reference)
    assert alone.divergence_after == alone.divergence_before > 0
    assert "predictions in 4 rows" in alone.summary()
    assert_unchanged(base, before)


def test_an_adapter_that_loads_otherwise_than_it_was_fitted_is_not_written(monkeypatch):
    write = _folder_contents.write_adapters

    def lossy(host, folder, dtype):
        write(host, folder, dtype)
        tensors = load_file(folder / "adapter_model.safetensors")
        spoiled = {name: -values if "norm" in name else values for name, values in tensors.items()}
        save_file(copy.deepcopy(spoiled), folder / "other.safetensors")
        del tensors, spoiled
        shutil.move(folder / "other.safetensors", folder / "adapter_model.safetensors")

    monkeypatch.setattr(_folder_contents, "write_adapters", lossy)
    base = models.llama()
    with pytest.raises(ValueError, match=r"Loaded again.*still differ: .*norm"):
        to_folder(base, finetuned(base, others=0.01), data=long_rows(8))
    assert not list(Path().glob("adapter/[!.]*"))


def test_a_finetune_is_not_rounded_to_its_bases_dtype():
    base = models.llama().bfloat16()
    wide = copy.deepcopy(base).float()
    reference = finetuned(wide)
    for changed, weight in zip(reference.parameters(), wide.parameters(), strict=True):
        changed.data = weight + (changed - weight) / 400
    to_folder(base, reference)
    model = adapt(base)
    extract(model, "finetune")
    lora.save(model, "from-python")
    rows = examples_for(base)
    for folder in "adapter", "from-python":
        loaded = peft.PeftModel.from_pretrained(copy.deepcopy(wide), folder)
        left = logits(loaded, rows) - logits(reference, rows)
        assert left.norm() < 0.02 * (logits(wide, rows) - logits(reference, rows)).norm()
    umask = os.umask(0)
    os.umask(umask)
    mode = stat.S_IMODE(os.stat("adapter/adapter_model.safetensors").st_mode)
    assert os.name == "nt" or mode == 0o666 & ~umask


def test_a_setting_is_refused_only_if_it_changes_the_outputs():
    base = models.llama(initializer_range=0.2)
    reference = finetuned(base)
    reference.config.max_position_embeddings *= 2
    assert to_folder(base, reference).divergence_after < 1e-6
    reference.config.rope_parameters["rope_theta"] = 2.0
    with pytest.raises(ValueError, match=r"rope_theta.*changes its outputs"):
        to_folder(base, reference)


def test_changed_biases_leave_the_base_alone():
    base = models.bert().eval()
    reference, rows = finetuned(base, others=0.01), examples_for(base)
    to_folder(base, reference)
    loaded = peft.PeftModel.from_pretrained(copy.deepcopy(base), "adapter")
    assert_same(logits(loaded, rows), logits(reference, rows), 1e-3)
    with loaded.disable_adapter():
        assert_same(logits(loaded, rows), logits(base, rows), 0)


def test_an_unrelated_base_and_a_new_head_are_refused():
    with pytest.raises(ValueError, match="Most layers are unrelated"):
        to_folder(models.llama(), models.llama())
    base = models.bert()
    reference = finetuned(base)
    reference.classifier.weight.data.normal_(std=0.04)
    with pytest.raises(ValueError, match=r"classifier is unrelated.*modules_to_save"):
        extract(adapt(base), reference)


def test_a_4_bit_repair_names_the_base_that_it_was_fitted_to():
    full = models.llama(initializer_range=0.1).eval()
    full.save_pretrained("full")
    options = {"rank": 16, "load_in_4bit": True, "progress": False, "data": long_rows(8)}
    report = lora.extract_to_folder("full", "full", "adapter", **options)
    assert report.divergence_after < 0.6 * report.divergence_before
    loaded = peft.AutoPeftModelForCausalLM.from_pretrained("adapter")
    assert loaded.config.quantization_config.bnb_4bit_quant_type == "nf4"
    with pytest.raises(ValueError, match="fitted to a base in nf4"):
        lora.load(full, "adapter")


def test_a_weight_that_bitsandbytes_has_repacked_is_read_rightly():
    from bitsandbytes import functional

    models.llama().save_pretrained("full")
    model = Loader("cpu", dtype="float32", in_4_bits=True).model("full", with_head=True)
    layer = model.model.layers[0].mlp.up_proj
    plain, weight = matrix_of(layer), layer.weight
    weight.data, weight.quant_state = functional._convert_weight_packed_for_cpu(
        weight.data, weight.quant_state
    )
    for _ in range(2):
        assert (matrix_of(layer).float() - plain).norm() < 0.01 * plain.norm()


@pytest.mark.parametrize("name", ["BartForConditionalGeneration", "LlamaForCausalLM"])
def test_added_tokens_are_stored_once(name, tmp_path):
    finetune = families.write_models(name, tmp_path)
    finetune.resize_token_embeddings(100, mean_resizing=False)
    finetune.save_pretrained("finetune")
    report = lora.extract_to_folder("base", "finetune", "adapter", rank=4, progress=False)
    assert report.divergence_after < 1e-3 * report.divergence_before
    assert not [key for key in load_file("adapter/adapter_model.safetensors") if "original" in key]


def test_a_tied_embedding_as_a_target():
    base = models.llama(tie_word_embeddings=True).eval()
    reference, rows = finetuned(base), examples_for(base)
    targets = ["embed_tokens", "q_proj", "k_proj", "v_proj", "o_proj"]
    targets += ["gate_proj", "up_proj", "down_proj"]
    model = adapt(base, target_modules=targets, ensure_weight_tying=True)
    extract(model, reference)
    assert_same(logits(model, rows), logits(reference, rows), 1e-3)


def test_a_bare_backbone_becomes_the_classifier_that_the_data_asks_for():
    settings = models.vit().config
    transformers.ViTModel(settings).save_pretrained("backbone")
    transformers.ViTImageProcessor(size=settings.image_size).save_pretrained("backbone")
    for number in range(6):
        Path(f"images/{'abc'[number % 3]}").mkdir(parents=True, exist_ok=True)
        Image.effect_noise((8, 8), 50).save(f"images/{'abc'[number % 3]}/{number}.png")
    lora.initialize_to_folder("backbone", "with-data", rank=2, data="images")
    model = Loader("cpu").model("with-data", with_head=True)
    assert model.config.id2label == {0: "a", 1: "b", 2: "c"}
    assert model.classifier.weight.requires_grad
    assert json.loads(Path("with-data/report.json").read_text())["source"] == "gradient"
    lora.initialize_to_folder("backbone", "bare", rank=2)
    with pytest.raises(ValueError, match="class that the adapter was made for"):
        lora.load(transformers.ViTForImageClassification.from_pretrained("backbone"), "bare")


@pytest.mark.parametrize("data", [None, long_rows(8)])
def test_embeddings_are_carried_only_where_they_matter(data):
    base = models.llama(tie_word_embeddings=True).eval()
    for change, options, is_carried in (
        (1e-5, {}, False),
        (1e-5, {"carry": True}, True),
        (0.05, {}, True),
    ):
        reference = finetuned(base, rank=8)
        table = reference.model.embed_tokens.weight.data
        table += change * torch.randn_like(table)
        report = extract(adapt(base), reference, data=data, **options)
        assert ("model.embed_tokens.weight" in report.carried) == is_carried
        assert ("lm_head.weight" in report.left_out) != is_carried


def test_a_model_of_sounds_is_checked_without_data():
    sizes = {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "max_source_positions": 8}
    sizes |= {"d_model": 16, "encoder_layers": 1, "decoder_layers": 1, "vocab_size": 50}
    tokens = dict.fromkeys(("pad_token_id", "bos_token_id", "eos_token_id"), 1)
    settings = transformers.WhisperConfig(decoder_start_token_id=2, **sizes, **tokens)
    base = transformers.WhisperForConditionalGeneration(settings)
    report = to_folder(base, finetuned(base, only="layers"))
    assert report.divergence_after < 1e-2 * report.divergence_before
