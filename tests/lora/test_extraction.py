"""Extraction, against a float64 SVD, a naive loop, and stock PEFT's reading of the result."""

import copy
import warnings

import peft
import pytest
import torch
import transformers
from torch import nn

from benchmarks.allocations import peak_of
from tests import models
from tests.lora.helpers import adapt, assert_different, assert_same, logits, reload
from tests.lora.test_stacks import config, flux, perturb, unet
from tests.models import assert_unchanged, examples_for, snapshot
from tests.processes import run_processes
from torchid import lora
from torchid._modeling.loading import Loader
from torchid._modeling.view import stores_transposed
from torchid.lora._extraction import directions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def extract(model, reference, **options):
    return lora.extract(model, reference, progress=False, **options)


@torch.no_grad()
def finetuned(base, rank=3, others=0.0, only=""):
    """With a change of this rank in each layer inside it, and noise in all other weights."""
    model = copy.deepcopy(base).eval()
    layers = {
        module.weight
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear) or type(module).__name__ == "Conv1D"
        if only in name and name not in ("lm_head", "classifier")
    }
    for weight in model.parameters():
        if weight in layers:
            change = torch.randn(len(weight), rank) @ torch.randn(rank, weight.shape[1])
            weight += 0.4 * weight.norm() / change.norm() * change
        else:
            weight += others * torch.randn_like(weight)
    return model


def update_of(layer):
    change = layer.get_delta_weight("default").double()
    return change.T if stores_transposed(layer.base_layer) else change.flatten(1)


@torch.no_grad()
def divergence(model, reference, examples):
    own, wanted = (
        torch.cat([m.eval()(e["input_ids"][None]).logits[0] for e in examples]).log_softmax(-1)
        for m in (model, reference)
    )
    return float((wanted.exp() * (wanted - own)).sum(1).mean())


def long_rows(count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [
        {"input_ids": torch.randint(3, 20, (24 + n % 7,), generator=generator)}
        for n in range(count)
    ]


@pytest.mark.parametrize("given", ["module", "folder"])
@pytest.mark.parametrize("build", [models.llama, models.gpt2, models.bert, models.t5, models.vit])
@pytest.mark.slow
@pytest.mark.sampled
def test_a_change_of_low_rank_and_all_else_are_recovered(build, given, tmp_path):
    base = build().eval()
    reference, examples = finetuned(base, others=0.01), examples_for(base, 16)
    reference.save_pretrained(tmp_path / "reference")
    model = adapt(base, exclude_modules=["classifier"])
    source = reference if given == "module" else tmp_path / "reference"
    before = snapshot(reference)
    report = extract(model, source, data=examples)
    assert (report.left_out, report.source) == ([], "outputs")
    assert not any("by itself" in note for note in report.notes)
    assert report.divergence_after < 1e-3 * report.divergence_before
    assert_unchanged(reference, before)
    lora.save(model, tmp_path / "adapter")
    loaded = reload(base, tmp_path / "adapter")
    for each in (model, loaded, copy.deepcopy(loaded).merge_and_unload()):
        assert_same(logits(each, examples), logits(reference, examples), 1e-3)


@pytest.mark.parametrize("options", [{"use_rslora": True}, {"use_dora": True}, {"r": 40}])
@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize("kind", ["embedding", "convolution"])
def test_every_kind_of_layer(kind, with_data, options, tmp_path):
    base, names = (models.llama(), ["embed_tokens", "q_proj"])
    if kind == "convolution":
        base, names = models.ConvNet(), ["first", "head"]
    reference, examples = adapt(base, r=2, target_modules=names), examples_for(base)
    perturb(reference)
    reference = reference.merge_and_unload()
    model = adapt(base, target_modules=names, **options)
    extract(model, reference, data=examples if with_data else None)
    lora.save(model, tmp_path)
    assert_same(logits(reload(base, tmp_path), examples), logits(reference, examples), 1e-3)


@pytest.mark.parametrize("large", [1 << 23, 0])
def test_without_data_it_is_as_good_as_the_svd_and_balanced(large, monkeypatch):
    monkeypatch.setattr(directions, "_LARGE", large)
    base = nn.Sequential(nn.Linear(300, 200))
    reference, model = copy.deepcopy(base), adapt(base, target_modules=["0"])
    U, V = (torch.linalg.qr(torch.randn(size, 200)).Q for size in (200, 300))
    D = (U / torch.arange(1, 201)) @ V.T
    reference[0].weight.data += D
    (found,) = extract(model, reference).layers
    layer, best = model.base_model.model[0], torch.linalg.svdvals(D.double())[4:].norm()
    error = (update_of(layer) - D).norm()
    assert best <= error < 1.005 * best
    assert found.error == pytest.approx(float(error / D.norm()), rel=1e-3)
    norms = [factor["default"].weight.norm() for factor in (layer.lora_A, layer.lora_B)]
    torch.testing.assert_close(*norms)


def test_data_beats_the_svd_and_the_report_is_true():
    base = models.llama(3, initializer_range=0.1).eval()
    reference, rows, found = finetuned(base, rank=32), long_rows(32), {}
    for name, data in (("weights", None), ("data", rows)):
        report = extract(model := adapt(base), reference, data=data)
        found[name] = divergence(model, reference, long_rows(16, seed=1))
    assert found["data"] < 0.7 * found["weights"]
    # The last token of a row predicts nothing.
    held_out = [{"input_ids": row["input_ids"][:-1]} for row in rows[7::8]]
    assert report.divergence_after == pytest.approx(divergence(model, reference, held_out), 1e-3)
    assert report.divergence_before == pytest.approx(divergence(base, reference, held_out), 1e-3)
    assert report.agreement_after > report.agreement_before
    assert f"{report.divergence_after:.3g} after" in report.summary()


@pytest.mark.slow
def test_distillation_comes_closer_still(tmp_path):
    base = models.llama(initializer_range=0.1).eval()
    (reference := finetuned(base, rank=32, others=0.01)).save_pretrained(tmp_path)
    found = []
    for steps in (0, 40):
        report = extract(model := adapt(base), tmp_path, data=long_rows(64), distill_steps=steps)
        found.append(divergence(model, reference, long_rows(16, seed=1)))
        assert found[-1] == pytest.approx(report.divergence_after, rel=0.2)
    assert found[1] < 0.95 * found[0]
    with pytest.raises(ValueError, match="needs data"):
        extract(adapt(base), reference, distill_steps=1)


def test_padding_and_batches_change_nothing():
    base = models.llama(initializer_range=0.1).eval()
    reference, pair = finetuned(base, rank=32), [adapt(base), adapt(base)]
    for model, size in zip(pair, (1, 16), strict=True):
        extract(model, reference, data=long_rows(16), batch_size=size)
    assert_same(*(logits(model, examples_for(base)) for model in pair), 2e-3)


class Dense(nn.Module):
    """Every block's output reaches the result, so none can be skipped."""

    def __init__(self):
        super().__init__()
        self.blocks = nn.ModuleList(nn.Sequential(nn.Linear(24, 24), nn.Tanh()) for _ in range(3))

    def forward(self, x):
        total = 0
        for block in self.blocks:
            total = total + (x := block(x))
        return total


def test_a_model_that_cannot_be_walked_is_fitted_layer_by_layer():
    base = Dense()
    reference, model = finetuned(base, rank=24), adapt(base)
    rows = torch.randn(64, 3) @ torch.randn(3, 24)
    report = extract(model, reference, data=rows)
    assert any("by itself" in note for note in report.notes)
    assert report.agreement_after is None
    D, layer = reference.blocks[0][0].weight - base.blocks[0][0].weight, model.blocks[0][0]
    U = torch.linalg.svd(D).U[:, :4]
    errors = [(rows @ (each - D).T).norm() for each in (update_of(layer).float(), U @ U.T @ D)]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("build", [unet, flux])
@pytest.mark.slow
def test_diffusers(build):
    base, batch, _ = build()
    model, reference = copy.deepcopy(base.eval()), finetuned(base, only="to_v")
    model.add_adapter(config(target_modules=["to_v"]))
    extract(model, reference, data=[batch])
    assert_same(model(**batch).sample, reference(**batch).sample)


@pytest.mark.parametrize("given", ["module", "folder"])
@pytest.mark.parametrize(
    "options",
    [
        {"rank_pattern": {"q_proj": 2}, "use_rslora": True, "modules_to_save": ["norm"]},
        {"use_dora": True, "bias": "all"},
        {"lora_bias": True, "trainable_token_indices": [5, 6]},
    ],
)
@pytest.mark.slow
def test_an_adapter_is_the_reference(given, options, tmp_path):
    base = models.llama(attention_bias=True, mlp_bias=True)
    reference, examples = adapt(base, r=3, **options), examples_for(base)
    for parameter in (p for p in reference.parameters() if p.requires_grad):
        parameter.data += 0.02 * torch.randn_like(parameter)
    reference.save_pretrained(tmp_path / "large")
    model = adapt(base, r=64 if "use_dora" in options else 4)
    assert not extract(model, reference if given == "module" else tmp_path / "large").left_out
    lora.save(model, tmp_path / "small")
    assert_same(logits(reload(base, tmp_path / "small"), examples), logits(reference, examples))


def test_an_adapters_product_is_never_formed():
    base = nn.Sequential(nn.Linear(1024, 1024, bias=False))
    reference, model = (adapt(base, r=rank, target_modules=["0"]) for rank in (8, 2))
    perturb(reference)
    assert peak_of(lambda: extract(model, reference)) < base[0].weight.nbytes / 2
    wanted, own = (update_of(each.base_model.model[0]) for each in (reference, model))
    torch.testing.assert_close((wanted - own).norm(), torch.linalg.svdvals(wanted)[2:].norm())


@pytest.mark.parametrize("bits", ["4", "8", "bfloat16"])
@pytest.mark.slow
def test_a_narrow_base_is_repaired(bits, tmp_path):
    reference, rows = models.llama(initializer_range=0.1).eval(), long_rows(16)
    reference.save_pretrained(tmp_path / "full")

    def load():
        if bits == "8":
            settings = transformers.BitsAndBytesConfig(load_in_8bit=True)
            return type(reference).from_pretrained(tmp_path / "full", quantization_config=settings)
        loader = Loader("cpu", dtype="float32" if bits == "4" else bits, in_4_bits=bits == "4")
        return loader.model(str(tmp_path / "full"), with_head=True)

    if bits == "bfloat16":
        (reference := finetuned(reference)).save_pretrained(tmp_path / "finetuned")
    model = peft.get_peft_model(load(), config(r=32))
    report = extract(model, tmp_path / ("finetuned" if bits == "bfloat16" else "full"), data=rows)
    assert (report.carried, report.left_out) == ({}, [])
    lora.save(model, tmp_path / "adapter")
    loaded = peft.PeftModel.from_pretrained(load(), tmp_path / "adapter")
    distances = [
        (logits(each, examples_for(reference)) - logits(reference, examples_for(reference))).norm()
        for each in (model, loaded, load())
    ]
    torch.testing.assert_close(distances[0], distances[1])
    assert distances[1] < (0.95 if bits == "8" else 0.6) * distances[2]


@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize("options", [{"budget": "same"}, {"rtol": 0.01}])
def test_ranks_go_to_the_layers_that_gain(options, with_data, tmp_path):
    base = models.llama(1).eval()
    reference = finetuned(finetuned(base, rank=1), rank=9, only="down_proj")
    model, examples = adapt(base), examples_for(base)
    size = model.get_nb_trainable_parameters()[0]
    report = extract(model, reference, data=long_rows(16) if with_data else None, **options)
    assert report.layers[-1].rank >= 10
    assert model.get_nb_trainable_parameters()[0] <= size
    lora.save(model, tmp_path)
    assert_same(logits(reload(base, tmp_path), examples), logits(reference, examples), 1e-2)


def test_what_is_not_carried_is_named_and_the_base_stays():
    base = models.llama().eval()
    reference, examples = finetuned(base, others=0.01), examples_for(base)
    reference.config.rms_norm_eps = 0.1
    for carry in (True, False):
        own = config(target_modules=["q_proj"])
        model = peft.get_peft_model(copy.deepcopy(base), own)
        with pytest.warns(UserWarning, match="are not in the adapter"):
            report = extract(model, reference, carry=carry)
        assert {"model.layers.0.mlp.up_proj.weight", "config.rms_norm_eps"} < set(report.left_out)
        assert ("model.norm.weight" in report.carried) == carry
        assert ("model.norm.weight" in report.left_out) != carry
        assert own.modules_to_save is None
        with model.disable_adapter():
            assert_same(logits(model, examples), logits(base, examples), 0)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.slow
def test_added_tokens_and_a_chat_template(tied, tmp_path):
    base = models.llama(tie_word_embeddings=tied)
    reference = finetuned(base)
    reference.resize_token_embeddings(264, mean_resizing=False)
    for name, model, template in (("base", base, None), ("chat", reference, models.CHATML)):
        model.save_pretrained(tmp_path / name)
        models.byte_tokenizer(template).save_pretrained(tmp_path / name)
    model = adapt(type(base).from_pretrained(tmp_path / "base"))
    with pytest.raises(ValueError, match=r"resize_token_embeddings\(264\)"):
        extract(model, tmp_path / "chat", carry=False)
    report = extract(model, tmp_path / "chat", data=["Some text", "More of it", "ÿ and more"])
    assert [n for n in report.notes if "own chat template" in n]
    assert [n for n in report.notes if "resize_token_embeddings(264)" in n]
    lora.save(model, tmp_path / "adapter")
    base.resize_token_embeddings(264, mean_resizing=False)
    examples = [{"input_ids": torch.tensor([5, 200, 263]), "labels": torch.tensor([1, 2, 260])}]
    assert_same(logits(reload(base, tmp_path / "adapter"), examples), logits(reference, examples))


def test_a_folder_is_read_a_block_at_a_time(tmp_path, monkeypatch):
    base, loaded = models.llama(4), []
    finetuned(base).save_pretrained(tmp_path, max_shard_size="200KB")
    kind = transformers.models.llama.modeling_llama.LlamaMLP
    forward, seen = kind.forward, set()

    def watching(self, x):
        seen.add(self) if type(self.up_proj) is nn.Linear else None
        loaded.append(sum(not each.up_proj.weight.is_meta for each in seen))
        return forward(self, x)

    monkeypatch.setattr(kind, "forward", watching)
    extract(adapt(base), tmp_path, data=long_rows(8))
    assert (len(seen), max(loaded)) == (4, 1)


def test_spare_ranks_and_equal_layers_still_train():
    base = models.llama(1)
    model = adapt(base)
    report = extract(model, finetuned(base, rank=1, only="down_proj"))
    assert [layer.skipped for layer in report.layers].count("it equals the reference's") == 6
    models.output_and_loss(model, examples_for(base)[0])[1].backward()
    factors = [p for name, p in model.named_parameters() if "lora_B" in name]
    assert all(B.grad.norm(dim=0).min() > 0 for B in factors)


def test_an_adapter_that_is_not_the_active_one():
    base = models.llama().eval()
    model, reference, examples = adapt(base), finetuned(base, others=0.01), examples_for(base)
    model.add_adapter("second", config())
    extract(model, reference, adapter_name="second", data=examples)
    assert_same(logits(model, examples), logits(base, examples))
    model.set_adapter("second")
    assert_same(logits(model, examples), logits(reference, examples), 1e-3)


def broken(base):
    model = finetuned(base)
    model.model.layers[1].mlp.up_proj.weight.data[0, 0] = torch.nan
    return model


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (copy.deepcopy, "nothing to extract"),
        (lambda base: copy.deepcopy(base).bfloat16(), "nothing to extract"),
        (lambda _: models.llama(3), "do not match"),
        (lambda _: models.llama(head_dim=8), "do not match"),
        (lambda _: models.gpt2(), "do not match"),
        (lambda base: finetuned(base).model, "do not match|has no lm_head"),
        (broken, "NaN"),
    ],
)
def test_refusals_leave_the_model_as_it_was(make, message, saved, tmp_path):
    base = models.llama()
    model, reference = adapt(base), make(base)
    reference.save_pretrained(tmp_path)
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        extract(model, tmp_path if saved else reference, data=examples_for(base))
    assert_unchanged(model, before)


def test_a_second_extraction_and_a_missing_reference_are_refused(tmp_path):
    base = models.llama()
    with pytest.raises(ValueError, match="check the name or folder"):
        extract(model := adapt(base), tmp_path / "absent")
    extract(model, finetuned(base))
    with pytest.raises(ValueError, match="already"):
        extract(model, finetuned(base))


def _on_each_rank(rank):
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    base = models.llama()
    model, reference = adapt(base), finetuned(base, rank=16, others=0.01)
    extract(model, reference, data=long_rows(4, seed=rank))
    assert_different(logits(model, examples_for(base)), logits(base, examples_for(base)))
    return logits(model, examples_for(base))


def test_ranks_agree(tmp_path):
    assert_same(*run_processes(_on_each_rank, 2, tmp_path), 0)
