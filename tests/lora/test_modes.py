import copy

import peft
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader

from tests import models
from tests.lora.helpers import MODES, adapt, assert_different, assert_same, logits, reload, train
from tests.models import assert_unchanged, examples_for, output_and_loss, snapshot
from tests.reference import decaying, least_squares_error, seeded
from torchid import lora
from torchid._modeling.examples import Example
from torchid._modeling.losses import scored_count
from torchid._modeling.view import ModelView
from torchid.lora._initialization import sources as _sources

SETUPS = {
    "llama": (models.llama, {}),
    "gpt2": (models.gpt2, {}),
    "bert": (models.bert, {"task_type": "SEQ_CLS"}),
    "t5": (models.t5, {}),
    "vit": (models.vit, {"target_modules": ["projection", "q_proj", "query"]}),
    "convolutions": (models.ConvNet, {"target_modules": ["first", "head"]}),
    "embedding": (models.llama, {"target_modules": ["embed_tokens", "lm_head", "q_proj"]}),
    "rslora and patterns": (
        models.llama,
        {"use_rslora": True, "rank_pattern": {"q_proj": 2}, "alpha_pattern": {"v_proj": 3}},
    ),
    "dora": (models.llama, {"use_dora": True}),
}


def life_cycle(base, model, examples, directory, tolerance=2e-4, **options):
    """Unchanged at first, trains, reloads in stock PEFT, can be disabled, and merges."""
    before, own_config = logits(base, examples), model.peft_config["default"]
    as_given, parameters = copy.deepcopy(own_config), model.get_nb_trainable_parameters()[0]
    report = lora.initialize(model, **options)
    assert own_config == as_given
    assert model.get_nb_trainable_parameters()[0] <= parameters
    assert not any(layer.skipped for layer in report.layers)
    assert_same(logits(model, examples), before, tolerance)
    train(model, examples)
    after = logits(model, examples)
    assert_different(after, before)
    state, config = snapshot(model), copy.deepcopy(model.peft_config)
    lora.save(model, directory / "saved")
    model.save_pretrained(directory / "ordinary")
    assert_unchanged(model, state)
    for name in ("r", "lora_alpha", "rank_pattern", "alpha_pattern", "inference_mode"):
        assert getattr(model.peft_config["default"], name) == getattr(config["default"], name)
    for name in ("saved", "ordinary"):
        assert_same(logits(reload(base, directory / name), examples), after, tolerance)
    stock = peft.get_peft_model(copy.deepcopy(base), config["default"])
    peft.set_peft_model_state_dict(stock, peft.get_peft_model_state_dict(model))
    assert_same(logits(stock, examples), after, tolerance)
    with model.disable_adapter():
        assert_same(logits(model, examples), before, tolerance)
    assert_same(logits(model.merge_and_unload(), examples), after, tolerance)


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize(
    ("mode", "source"),
    [
        *(("basis", source) for source in ("weight", "gradient", None)),
        *(("cur", source) for source in ("weight", "gradient")),
        *(("residual", source) for source in ("weight", "activation")),
    ],
)
@pytest.mark.slow
def test_life_cycle(setup, mode, source, tmp_path):
    build, config = SETUPS[setup]
    base = build()
    examples = examples_for(base)
    options = {} if source == "weight" else {"data": examples}
    options |= {"budget": "same"} if source == "gradient" else {}
    life_cycle(base, adapt(base, **config), examples, tmp_path, mode=mode, source=source, **options)


@pytest.mark.parametrize("setup", ["llama", "gpt2", "bert", "rslora and patterns"])
@pytest.mark.parametrize("options", [{}, {"method": "cpqr"}, {"budget": "same"}])
@pytest.mark.sampled
def test_life_cycle_of_columns(setup, options, tmp_path):
    build, config = SETUPS[setup]
    base = build()
    examples = examples_for(base)
    life_cycle(base, adapt(base, **config), examples, tmp_path, mode="columns", **options)


@pytest.mark.parametrize("mode", MODES)
def test_bfloat16(mode, tmp_path):
    base = models.llama().bfloat16()
    life_cycle(base, adapt(base), examples_for(base), tmp_path, 0.05, mode=mode)


@pytest.mark.parametrize("mode", MODES)
def test_tied_weights_and_a_second_named_adapter(mode, tmp_path):
    base = models.gpt2()
    examples, model = examples_for(base), adapt(base, init_lora_weights=False)
    first = logits(model, examples)
    model.add_adapter("other", peft.LoraConfig(r=2, target_modules=["wte", "lm_head", "c_fc"]))
    lora.initialize(model, mode=mode, adapter_name="other")
    assert_same(logits(model, examples), first)
    model.set_adapter("other")
    train(model, examples)
    lora.save(model, tmp_path)
    assert_same(logits(reload(base, tmp_path / "other"), examples), logits(model, examples))
    assert_same(logits(reload(base, tmp_path), examples), first)
    model.delete_adapter("other")
    assert not any("other" in key for key in model.state_dict())


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("mode", MODES)
def test_quantised_bases(bits, mode, tmp_path):
    import transformers

    base = models.llama(initializer_range=0.1)
    base.save_pretrained(tmp_path / "base")
    quantisation = transformers.BitsAndBytesConfig(**{f"load_in_{bits}bit": True})

    def load():
        return type(base).from_pretrained(
            tmp_path / "base", quantization_config=quantisation, device_map="cpu"
        )

    examples, config = examples_for(base), peft.LoraConfig(r=4, target_modules=["up_proj"])
    model = peft.get_peft_model(load(), config)
    before = logits(model, examples)
    first = lora.initialize(model, mode=mode).layers[0]
    weight = base.get_submodule(first.name).weight
    skeleton = (weight.T, first.columns) if mode == "columns" else (weight, first.indices)
    assert first.error == pytest.approx(least_squares_error(*skeleton), abs=0.01)
    assert_same(logits(model, examples), before)
    train(model.train(), examples)
    assert_different(logits(model, examples), before)
    lora.save(model, tmp_path / "adapter")
    reloaded = peft.PeftModel.from_pretrained(load(), tmp_path / "adapter")
    assert_same(logits(reloaded, examples), logits(model, examples), 1e-2)


def test_factors(device):
    weight = decaying(60, 40, 0.8, torch.float32).to(device)
    C, R = lora.factors(weight, 5, mode="cur", generator=seeded())
    rows = (R[:, None] == weight).all(-1).int().argmax(1)
    assert torch.equal(R, weight[rows])
    assert (C.T[:, None] == weight.T).all(-1).any(1).all()
    B, A = lora.factors(weight, 5, generator=seeded())
    assert B.shape == (60, 5)
    assert not B.any()
    torch.testing.assert_close(A @ A.T, torch.eye(5, device=device))
    torch.testing.assert_close(R @ A.T @ A, R)
    projection = weight @ A.T @ A
    B, A = lora.factors(weight, 5, mode="residual", generator=seeded())
    torch.testing.assert_close(B @ A, projection)
    torch.testing.assert_close(B.T @ B, A @ A.T)


def test_a_zero_weight_keeps_a_full_basis():
    A = lora.factors(torch.zeros(9, 7), 3)[1]
    torch.testing.assert_close(A @ A.T, torch.eye(3))


def test_residual_mode_trains_from_the_id_and_leaves_the_base_weight():
    base = models.gpt2()
    model = adapt(base, target_modules=["c_fc"])
    first = lora.initialize(model, mode="residual").layers[0]
    weight = base.get_submodule(first.name).weight.detach().T
    layer = model.get_base_model().get_submodule(first.name)
    update = weight @ torch.linalg.pinv(weight[first.indices]) @ weight[first.indices]
    A, B = (p for p in layer.parameters() if p.requires_grad)
    torch.testing.assert_close(3 * B @ A, update)
    assert torch.equal(layer.base_layer.weight.T, weight)
    assert first.error == pytest.approx(least_squares_error(weight, first.indices), rel=1e-4)
    assert_same(logits(model.unload(), examples_for(base)), logits(base, examples_for(base)))


def test_only_the_core_trains_in_cur_mode():
    model = adapt(models.llama(), target_modules=["embed_tokens", "up_proj"])
    lora.initialize(model, mode="cur")
    with model.disable_adapter():
        pass
    model.set_adapter("default")
    assert [p.shape for p in model.parameters() if p.requires_grad] == [(4, 4)] * 3


@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.parametrize("setup", ["gpt2", "convolutions", "embedding"])
def test_the_gradient_source_is_the_gradient_on_centred_inputs(setup, is_exact, monkeypatch):
    monkeypatch.setattr(_sources, "_GROUP_BYTES", 1)
    build, config = SETUPS[setup]
    base = build().eval()
    examples, model = examples_for(base), adapt(base, **config).train()
    # A tolerance takes the exact matrices, here one in each pass.
    options = {"rtol": 0.5} if is_exact else {}
    report = lora.initialize(model, source="gradient", data=examples, **options)
    assert model.training
    assert all(parameter.grad is None for parameter in model.parameters())
    seen = {base.get_submodule(layer.name): [] for layer in report.layers}

    def record(module, inputs, output):
        x, channels = inputs[0].detach(), 1 if isinstance(module, nn.Conv2d) else -1
        if isinstance(module, nn.Embedding):
            x = nn.functional.one_hot(x, module.num_embeddings).float()
        elif isinstance(module, nn.Conv2d):
            x = nn.functional.unfold(x, module.kernel_size, padding=module.padding).mT
        output.register_hook(
            lambda delta: seen[module].append(
                (x.flatten(0, -2), delta.movedim(channels, -1).flatten(0, -2))
            )
        )
        return output.clone()

    for module in seen:
        module.register_forward_hook(record)
    counts = [scored_count(ModelView(base), Example(example)) for example in examples]
    sum(n * output_and_loss(base, e)[1] for n, e in zip(counts, examples, strict=True)).backward()
    for layer, pairs in zip(report.layers, seen.values(), strict=True):
        x, delta = map(torch.cat, zip(*pairs, strict=True))
        gradient = delta.T @ (x - x[delta.any(1)].mean(0))
        assert layer.error == pytest.approx(least_squares_error(gradient, layer.indices), abs=1e-3)


@pytest.mark.parametrize(
    "form", [list, iter, lambda batches: DataLoader(torch.cat(batches), 5, True)]
)
def test_the_activation_source_finds_the_inputs_subspace(form):
    directions = torch.linalg.qr(torch.randn(30, 4)).Q.T
    model = adapt(nn.Sequential(nn.Linear(30, 20)), target_modules=["0"])
    offset = 5 * torch.randn(30)
    batches = [torch.randn(8, 4) @ directions + offset for _ in range(3)]
    lora.initialize(model, source="activation", data=form(batches))
    A = model.get_base_model()[0].lora_A["default"].weight
    torch.testing.assert_close(directions @ A.T @ A, directions, atol=1e-3, rtol=0)


def stack_of_ranks():
    base = nn.Sequential(nn.Linear(40, 40), nn.Sequential(nn.Linear(40, 40)))
    base[0].weight.data = decaying(40, 40, 0.3, torch.float32)
    base[1][0].weight.data = decaying(40, 40, 0.9, torch.float32)
    return base


@pytest.mark.parametrize("options", [{"budget": 16 * 80 + 70}, {"rtol": 0.1}])
def test_ranks_follow_the_error_curves(options):
    base = stack_of_ranks()
    model = adapt(base, target_modules=["0"])
    report = lora.initialize(model, **options)
    steep, flat = report.layers
    assert 2 * steep.rank < flat.rank
    if "budget" in options:
        assert model.get_nb_trainable_parameters()[0] == 16 * 80
    else:
        for layer in report.layers:
            weight = base.get_submodule(layer.name).weight
            assert least_squares_error(weight, layer.indices) <= 0.1
            assert least_squares_error(weight, layer.indices[:-1]) > 0.1
    assert model.get_base_model()[0].scaling["default"] == 3
    stock = adapt(base, target_modules=["0"], rank_pattern=report.rank_pattern).get_base_model()
    assert [stock[0].r["default"], stock[1][0].r["default"]] == [steep.rank, flat.rank]


@pytest.mark.parametrize("mode", ["basis", "residual", "cur"])
def test_a_skipped_layer_is_reported_and_still_saved(mode, tmp_path):
    base = models.ConvNet()
    base.unused = nn.Linear(8, 8)
    examples, model = examples_for(base), adapt(base, target_modules=["first", "unused"])
    report = lora.initialize(model, mode=mode, source="gradient", data=examples)
    lines = str(report).splitlines()
    error = report.layers[0].error
    assert lines[2].split() == ["first", "4", f"{error:.4f}", f"{1 - error**2:.1%}"]
    axes = report.plot(Figure().subplots())
    assert [bar.get_width() for bar in axes.patches] == [4, 4]
    assert axes.figure.axes[1].lines[0].get_xdata()[0] == pytest.approx(1 - error**2)
    assert "unused     4  skipped: the calibration data gives it no gradient" in lines[3]
    train(model, examples)
    lora.save(model, tmp_path)
    assert_same(logits(reload(base, tmp_path), examples), logits(model, examples))


@pytest.mark.parametrize(
    ("family", "name", "targets"),
    [
        ("CausalLM", "distilbert/distilgpt2", r".*h\.0\..*c_(attn|proj)"),
        ("SequenceClassification", "sentence-transformers/all-MiniLM-L6-v2", ["query"]),
        ("Seq2SeqLM", "google-t5/t5-small", r".*block\.0\..*\.q"),
    ],
)
@pytest.mark.slow
def test_pretrained_families(family, name, targets, tmp_path):
    import transformers

    base = getattr(transformers, f"AutoModelFor{family}").from_pretrained(name)
    example = examples_for(base)[0]
    before = logits(base, [example])
    for mode in MODES:
        model = adapt(base, target_modules=targets)
        lora.initialize(model, mode=mode)
        assert_same(logits(model, [example]), before)
        for parameter in (p for p in model.parameters() if p.requires_grad):
            parameter.data += 0.03 * torch.randn_like(parameter)
        after = logits(model, [example])
        assert_different(after, before)
        lora.save(model, tmp_path / mode)
        assert_same(logits(reload(base, tmp_path / mode), [example]), after)
