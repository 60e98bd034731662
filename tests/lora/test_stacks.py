"""Each way of putting LoRA on a model, reloaded by that stack's own loader."""

import copy
import pickle

import diffusers
import peft
import pytest
import torch
import transformers
from torch import nn
from torch.distributed.algorithms._checkpoint import checkpoint_wrapper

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
from torchid import data_selection, lora

pytestmark = pytest.mark.parametrize("mode", MODES)
SMALL = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 1}
SMALL |= {"num_attention_heads": 2}


def config(**options):
    return peft.LoraConfig(**{"r": 4, "lora_alpha": 12, "target_modules": "all-linear"} | options)


def perturb(model):
    for parameter in (p for p in model.parameters() if p.requires_grad):
        parameter.data += 0.3 * torch.randn_like(parameter)


@pytest.mark.parametrize("inject", [False, True])
@pytest.mark.slow
def test_adapters_without_a_peft_model(mode, inject, tmp_path):
    base = models.llama()
    examples, model, own = examples_for(base), copy.deepcopy(base), config()
    peft.inject_adapter_in_model(own, model) if inject else model.add_adapter(own)
    lora.initialize(model, mode=mode, data=data_for(mode, examples))
    assert (own.r, own.rank_pattern) == (4, {})
    assert_same(logits(model, examples), logits(base, examples))
    train(model, examples)
    after = logits(model, examples)
    assert_different(after, logits(base, examples))
    lora.save(model, tmp_path / "saved")
    assert_same(logits(reload(base, tmp_path / "saved"), examples), after)
    if not inject:
        model.save_pretrained(tmp_path / "ordinary")
    base.load_adapter(str(tmp_path / ("saved" if inject else "ordinary")))
    assert_same(logits(base, examples), after)


def test_a_bare_tuner(mode, tmp_path):
    base = models.llama()
    examples, model = examples_for(base), peft.LoraModel(copy.deepcopy(base), config(), "default")
    lora.initialize(model, mode=mode, budget="same")
    train(model, examples)
    lora.save(model, tmp_path)
    assert_same(logits(reload(base, tmp_path), examples), logits(model, examples))


def unet():
    model = diffusers.UNet2DConditionModel(
        sample_size=8,
        block_out_channels=(16,),
        layers_per_block=1,
        norm_num_groups=4,
        down_block_types=("CrossAttnDownBlock2D",),
        up_block_types=("CrossAttnUpBlock2D",),
        cross_attention_dim=16,
    )
    batch = {"sample": torch.randn(2, 4, 8, 8), "timestep": 7}
    batch["encoder_hidden_states"] = torch.randn(2, 5, 16)
    others = dict.fromkeys(["vae", "text_encoder", "tokenizer", "scheduler", "safety_checker"])
    others |= {"feature_extractor": None, "requires_safety_checker": False}
    return model, batch, lambda base: diffusers.StableDiffusionPipeline(unet=base, **others)


def flux():
    model = diffusers.FluxTransformer2DModel(
        in_channels=8,
        num_layers=1,
        num_single_layers=1,
        attention_head_dim=16,
        num_attention_heads=2,
        joint_attention_dim=16,
        pooled_projection_dim=16,
        axes_dims_rope=(4, 4, 8),
    )
    batch = {"hidden_states": torch.randn(2, 6, 8), "encoder_hidden_states": torch.randn(2, 5, 16)}
    batch |= {"pooled_projections": torch.randn(2, 16), "timestep": torch.rand(2)}
    batch |= {"img_ids": torch.rand(6, 3), "txt_ids": torch.zeros(5, 3)}
    names = ["vae", "text_encoder", "tokenizer", "scheduler", "text_encoder_2", "tokenizer_2"]
    others = dict.fromkeys(names)
    return model, batch, lambda base: diffusers.FluxPipeline(transformer=base, **others)


def squared_output(model, batch):
    return model(**batch).sample.square().mean()


@pytest.mark.parametrize("source", ["weight", "activation", "gradient"])
@pytest.mark.parametrize("build", [unet, flux])
@pytest.mark.slow
def test_diffusers(mode, build, source, tmp_path):
    if mode == "columns" and source != "weight":
        pytest.skip("this mode takes no data")
    base, batch, pipeline = build()
    model = copy.deepcopy(base.eval())
    model.add_adapter(config(target_modules=["to_q", "to_v", "to_out.0", "conv1", "proj_out"]))
    options = {"weight": {}, "activation": {"data": [batch]}}
    report = lora.initialize(
        model, mode=mode, **options.get(source, {"data": [batch], "loss": squared_output})
    )
    assert report.source == source
    skipped = [model.get_submodule(layer.name) for layer in report.layers if layer.skipped]
    assert all(mode == "columns" and each.weight.ndim == 4 for each in skipped)
    assert_same(model(**batch).sample, base(**batch).sample)
    perturb(model)
    assert_different(model(**batch).sample, base(**batch).sample)
    lora.save(model, tmp_path)
    pipeline(base).load_lora_weights(tmp_path)
    assert_same(base(**batch).sample, model(**batch).sample)


def test_sentence_transformers(mode, tmp_path):
    from sentence_transformers import SentenceTransformer

    transformers.BertModel(transformers.BertConfig(vocab_size=264, **SMALL)).save_pretrained(
        tmp_path
    )
    models.byte_tokenizer().save_pretrained(tmp_path)
    base, model = (SentenceTransformer(str(tmp_path), device="cpu") for _ in "ab")
    texts = ["My card was stolen", "Tomato soup, please", "Will it rain"]
    model.add_adapter(config(target_modules=["query", "value"]))
    report = lora.initialize(model, mode=mode, data=data_for(mode, texts))
    assert report.source == ("weight" if mode == "columns" else "activation")

    def encode(model):
        return model.encode(texts, convert_to_tensor=True)

    assert_same(encode(model), encode(base))
    perturb(model)
    assert_different(encode(model), encode(base))
    lora.save(model, tmp_path / "adapter")
    base.load_adapter(str(tmp_path / "adapter"))
    assert_same(encode(base), encode(model))
    model.save_pretrained(str(tmp_path / "whole"))
    assert_same(encode(SentenceTransformer(str(tmp_path / "whole"), device="cpu")), encode(model))


def encoder_layer():
    model = nn.TransformerEncoderLayer(16, 2, 32)
    return model, {"src": torch.randn(2, 5, 16)}, ["out_proj", "linear1"]


def attention():
    return *encoder_layer()[:2], ["self_attn", "linear1"]


def siglip():
    settings = transformers.SiglipVisionConfig(image_size=16, patch_size=8, **SMALL)
    inputs = {"pixel_values": torch.randn(2, 3, 16, 16)}
    return transformers.SiglipVisionModel(settings), inputs, ["out_proj", "fc1"]


def wavlm():
    convolutions = {"conv_dim": (8,), "conv_stride": (5,), "conv_kernel": (10,)}
    settings = transformers.WavLMConfig(
        num_conv_pos_embeddings=4, initializer_range=0.2, **convolutions, **SMALL
    )
    inputs = {"input_values": torch.randn(2, 60)}
    return transformers.WavLMModel(settings), inputs, ["q_proj", "out_proj", "output_dense"]


def experts(kind="Mixtral", **options):
    options |= {"vocab_size": 50, "num_key_value_heads": 2, "num_local_experts": 3}
    settings = getattr(transformers, f"{kind}Config")(**options, **SMALL)
    model = getattr(transformers, f"{kind}ForCausalLM")(settings)
    return model, {"input_ids": torch.randint(50, (2, 6))}, "all-linear"


def qwen_experts():
    return experts("Qwen3Moe", num_experts_per_tok=2, moe_intermediate_size=16)


def two_classes():
    model = nn.Sequential(nn.Linear(16, 16), nn.Linear(16, 2))
    return model, {"input": torch.randn(9, 16)}, ["0", "1"]


def grouped():
    model = nn.Sequential(nn.Conv1d(8, 8, 3), nn.Conv1d(8, 8, 3, groups=2))
    return model, {"input": torch.randn(3, 8, 9)}, ["0", "1"]


SKIPPED = {attention: "self_attn", experts: "experts", qwen_experts: "experts"}
SKIPPED |= {two_classes: "1", grouped: "1"}


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("build", [encoder_layer, siglip, wavlm, *SKIPPED])
@pytest.mark.slow
def test_architectures(mode, build, calibrated, tmp_path):
    base, inputs, targets = build()

    def output(model):
        values = model.eval()(**inputs)
        return (
            values
            if torch.is_tensor(values)
            else torch.cat([v.flatten() for v in values[:2] if torch.is_tensor(v)])
        )

    model = adapt(base, target_modules=targets)
    report = lora.initialize(
        model, mode=mode, data=data_for(mode, [inputs]) if calibrated else None
    )
    skipped = [layer.name for layer in report.layers if layer.skipped]
    assert len(skipped) < len(report.layers) or (build, mode) == (grouped, "columns")
    if build is two_classes and mode in ("columns", "cur"):
        assert not skipped  # These lower a small layer's rank.
    elif build in SKIPPED:
        assert any(SKIPPED[build] in name for name in skipped)
    assert_same(output(model), output(base))
    perturb(model)
    after = output(model)
    assert_different(after, output(base))
    model.save_pretrained(tmp_path)
    assert_same(output(reload(base, tmp_path)), after)
    perturb(model)
    model.load_adapter(tmp_path, "default")
    assert_same(output(model), after)


def trained(mode, **options):
    base = models.llama()
    examples, model = examples_for(base), adapt(base, **options)
    lora.initialize(model, mode=mode, budget="same")
    train(model, examples)
    return base, model, examples


def test_a_mixed_batch_reaches_the_original_model(mode):
    base, model, _ = trained(mode)
    tokens = torch.randint(3, 50, (2, 6))
    mixed = model(tokens, adapter_names=["__base__", "default"]).logits
    assert_same(mixed[0], base(tokens).logits[0])
    assert_same(mixed[1], model(tokens).logits[1])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_is_independent(mode, clone, tmp_path):
    base, model, examples = trained(mode, target_modules=["embed_tokens", "q_proj"])
    after, twin = logits(model, examples), clone(model)
    twin.save_pretrained(tmp_path)
    twin.delete_adapter("default")
    assert_same(logits(twin.base_model.model, examples), logits(base, examples))
    assert_same(logits(model, examples), after)
    model.load_adapter(tmp_path, "default")
    assert_same(logits(model, examples), after)
    twin.add_adapter("default", config())
    twin.set_adapter("default")
    assert not any(layer.skipped for layer in lora.initialize(twin, mode=mode).layers)


@pytest.mark.slow
def test_compiling(mode, tmp_path):
    base, model, examples = trained(mode, target_modules=["embed_tokens", "q_proj"])
    torch.compiler.reset()
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    train(compiled, examples, 1)
    lora.save(compiled, tmp_path)
    assert_same(logits(reload(base, tmp_path), examples), logits(model, examples))


@pytest.mark.parametrize("kind", [*checkpoint_wrapper.CheckpointImpl, "compiled"])
@pytest.mark.slow
@pytest.mark.sampled
def test_wrapped_blocks(mode, kind, tmp_path):
    base = models.llama()
    examples, model, plain = examples_for(base), adapt(base), adapt(base)
    blocks = model.get_base_model().model.layers
    if kind == "compiled":
        blocks[1] = torch.compile(blocks[1], backend="eager")
    else:
        blocks[1] = checkpoint_wrapper.checkpoint_wrapper(blocks[1], kind)
    reports = [
        lora.initialize(each, mode=mode, data=data_for(mode, examples)) for each in (model, plain)
    ]
    assert str(reports[0]) == str(reports[1])
    perturb(model)
    with torch.compiler.set_stance("force_eager"):
        after = logits(model, examples)
    lora.save(model, tmp_path / "saved")
    assert_same(logits(reload(base, tmp_path / "saved"), examples), after)
    model.save_pretrained(tmp_path / "checkpoint")
    model.load_adapter(tmp_path / "checkpoint", "default")
    plain.load_adapter(tmp_path / "checkpoint", "default")
    assert_same(logits(plain, examples), after)


@pytest.mark.parametrize("cast", ["from the start", "parameters alone"])
def test_bfloat16_adapters(mode, cast, tmp_path):
    base = models.llama().bfloat16()
    examples, settings = examples_for(base), config(target_modules=["embed_tokens", "q_proj"])
    upcast = cast == "parameters alone"
    model = peft.get_peft_model(copy.deepcopy(base), settings, autocast_adapter_dtype=upcast)
    lora.initialize(model, mode=mode, budget="same")
    for parameter in model.parameters():
        parameter.data = parameter.data.bfloat16()
    assert_same(logits(model, examples), logits(base, examples), 0.02)
    train(model, examples)
    after = logits(model, examples)
    model.save_pretrained(tmp_path)
    assert_same(logits(reload(base, tmp_path), examples), after, 0.05)
    model.add_adapter("other", config())
    model.load_adapter(tmp_path, "default", is_trainable=True)
    assert_same(logits(model, examples), after, 0.02)


def test_a_weighted_sum_of_adapters(mode):
    _, model, examples = trained(mode)
    after = logits(model, examples)
    model.add_weighted_adapter(["default", "default"], [0.5, 0.5], "sum", "svd", svd_rank=32)
    model.set_adapter("sum")
    assert_same(logits(model, examples), after, 1e-3)


def test_gradient_embeddings_see_what_trains(mode):
    _, model, examples = trained(mode, target_modules=["q_proj"])
    trainable = [p for p in model.parameters() if p.requires_grad]
    losses = (models.output_and_loss(model, example)[1] for example in examples)
    exact = [torch.cat([g.flatten() for g in torch.autograd.grad(x, trainable)]) for x in losses]
    exact = nn.functional.normalize(torch.stack(exact))
    found = data_selection.gradient_embeddings(model, examples, progress=False)
    torch.testing.assert_close(found @ found.T, exact @ exact.T, atol=0.1, rtol=0)
