"""Skeleton columns compute what stock PEFT does with the same factors, in less memory."""

import copy

import peft
import pytest
import torch
from scipy.linalg import qr
from torch import nn

from benchmarks.allocations import Allocations
from benchmarks.columns import saved_bytes
from tests import models
from tests.lora.helpers import adapt, assert_same, logits, train
from tests.lora.test_stacks import perturb
from tests.models import examples_for, output_and_loss
from torchid import lora


def with_twin(base, **config):
    model, stock = adapt(base, **config), adapt(base, **config)
    lora.initialize(model, mode="columns")
    perturb(model)
    stock.load_state_dict(model.state_dict())
    return model, stock


@pytest.mark.filterwarnings("ignore:`lora_bias")
@pytest.mark.parametrize("setting", ["plain", "bias", "checkpoint", "reentrant", "autocast"])
@pytest.mark.parametrize("build", [models.llama, models.gpt2])
def test_the_gradients_are_pefts(build, setting):
    base = build()
    example, gradients = examples_for(base)[0], []
    for model in with_twin(base, lora_bias=setting == "bias"):
        if setting in ("checkpoint", "reentrant"):
            model.gradient_checkpointing_enable({"use_reentrant": setting == "reentrant"})
            model.enable_input_require_grads()
            model.train()
        torch.manual_seed(0)
        with torch.autocast("cpu", enabled=setting == "autocast"):
            loss = output_and_loss(model, example)[1]
        loss.backward()
        named = model.named_parameters()
        gradients.append(torch.cat([p.grad.flatten() for name, p in named if "lora_B" in name]))
    assert_same(*gradients, 0.05 if setting == "autocast" else 1e-4)


def test_second_derivatives_and_transforms():
    base = nn.Sequential(nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 5)).double()
    model, stock = with_twin(base, r=2)
    inputs = torch.randn(3, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(model, inputs)
    torch.testing.assert_close(*(torch.func.jacrev(each)(inputs) for each in (model, stock)))


def test_only_the_chosen_columns_change():
    base = nn.Sequential(nn.Linear(30, 20))
    weight = base[0].weight.detach()
    expected = {None: weight.norm(dim=0).topk(4).indices, "cpqr": qr(weight, pivoting=True)[2][:4]}
    for method, columns in expected.items():
        model = adapt(base)
        assert lora.initialize(model, mode="columns", method=method).layers[0].columns.tolist() == (
            columns.tolist()
        )
        assert model.get_nb_trainable_parameters()[0] == 4 * 20
        perturb(model)
        changed = (model.merge_and_unload()[0].weight != weight).any(0)
        assert changed.nonzero()[:, 0].tolist() == sorted(columns.tolist())


def test_nothing_is_as_wide_as_the_input():
    base = nn.Sequential(nn.Linear(1024, 8)).bfloat16()
    model = adapt(base, lora_dropout=0.5).train()
    lora.initialize(model, mode="columns")
    inputs = torch.randn(64, 1024).bfloat16().requires_grad_()
    with Allocations() as allocations:
        torch.autograd.grad(model(inputs).sum(), inputs)
    assert allocations.written < 1.2 * inputs.nbytes  # The input's own gradient.


def test_it_keeps_about_the_activations_of_no_adapter():
    base = models.llama().bfloat16().requires_grad_(False)
    model, stock = with_twin(base, r=2)
    tokens = torch.randint(90, (1, 32))
    none, ours, plain = (saved_bytes(each, tokens) for each in (base, model, stock))
    assert ours < 1.05 * none < 0.6 * plain


def test_other_layers_stay_plain_and_say_so():
    model = adapt(models.llama(1), target_modules=["embed_tokens", "q_proj"])
    embedding, query = lora.initialize(model, mode="columns").layers
    assert "stays plain LoRA" in embedding.skipped
    assert not query.skipped
    with pytest.warns(UserWarning, match="reads every column"):
        lora.initialize(adapt(models.llama(1), use_dora=True), mode="columns")


def test_data_is_refused_before_anything_changes():
    model = adapt(base := models.llama(1))
    before = models.snapshot(model)
    for options in ({"data": examples_for(base)}, {"source": "gradient"}):
        with pytest.raises(ValueError, match="chooses from the weights"):
            lora.initialize(model, mode="columns", **options)
    models.assert_unchanged(model, before)


def test_switching_and_other_factors():
    base = models.llama()
    examples = examples_for(base)
    model, stock = with_twin(base)
    for each in (model, stock):
        torch.manual_seed(0)
        each.add_adapter("b", peft.LoraConfig(target_modules=["q_proj"], init_lora_weights=False))
    for active in (["b"], ["default", "b"], ["default"]):
        for each in (model, stock):
            each.base_model.set_adapter(active)
        assert_same(logits(model, examples), logits(stock, examples))
    other = adapt(base)
    lora.initialize(other, mode="columns", method="uniform")
    train(other, examples)
    for source in (other, adapt(base, init_lora_weights=False)):
        peft.set_peft_model_state_dict(model, peft.get_peft_model_state_dict(source))
        assert_same(logits(copy.deepcopy(model), examples), logits(source, examples))
