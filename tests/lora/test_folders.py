"""An adapter's folder is right on the original base, whole, and of this model; or it is refused."""

import copy
import os

import peft
import pytest
import torch
import transformers

from tests import models
from tests.lora.helpers import adapt, assert_same, fixed_base, logits, reload, train
from tests.models import examples_for
from torchid import lora
from torchid._storage import files
from torchid.lora._fresh_adapter import add_lora


@pytest.mark.parametrize("start", ["pissa", "pissa_niter_2", "olora"])
def test_an_initialisation_that_changed_the_base_is_refused(start, tmp_path):
    model = adapt(fixed_base(), init_lora_weights=start, rank_pattern={"q_proj": 2})
    with pytest.raises(ValueError, match="changes the base weights"):
        lora.save(model, tmp_path / "adapter")
    assert not (tmp_path / "adapter").exists()


@pytest.mark.parametrize("options", [{}, {"use_rslora": True}])
@pytest.mark.parametrize("layers", [1, 3])
def test_a_model_with_other_layers_is_refused(layers, options, tmp_path):
    lora.save(adapt(fixed_base(), target_modules=["q_proj"], **options), tmp_path)
    with pytest.raises(ValueError, match="Use that run's model"):
        lora.load(other := models.llama(layers), tmp_path)
    assert not any("lora" in name for name in other.state_dict())


def test_an_adapter_on_some_blocks_loads(tmp_path):
    lora.save(adapt(fixed_base(), target_modules=["q_proj"], layers_to_transform=[1]), tmp_path)
    assert lora.load(fixed_base(), tmp_path).get_nb_trainable_parameters()[0] == 4 * 128


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("torchid_state.safetensors", lambda b: b[:-64] + bytes(64), "checksum"),
        ("torchid_state.safetensors", lambda b: b.replace(b'"cur"', b'"cux"'), "checksum"),
        ("adapter_model.safetensors", lambda b: b[: len(b) // 2], "cut off"),
        ("adapter_config.json", lambda b: b[: len(b) // 2], "cut off"),
        ("adapter_config.json", lambda _: b"{}", "cut off"),
        ("adapter_model.safetensors", None, "has no adapter_model"),
    ],
)
def test_damage_is_named(file, damage, message, tmp_path):
    lora.initialize(model := adapt(fixed_base()), mode="cur")
    train(model, examples_for(fixed_base()))
    lora.save(model, tmp_path)
    path = tmp_path / file
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(ValueError, match=message):
        lora.load(fixed_base(), tmp_path)
    with pytest.raises(ValueError, match="There is no folder"):
        lora.load(fixed_base(), tmp_path / "absent")


@pytest.mark.parametrize("killed", [False, True])
def test_an_interrupted_save_leaves_one_adapter_whole(killed, tmp_path, monkeypatch):
    base, examples = fixed_base(), examples_for(fixed_base())
    old, new = (adapt(base, lora_alpha=alpha, init_lora_weights=False) for alpha in (4, 16))
    for stop in range(1, 100):
        lora.save(old, folder := tmp_path / str(stop))
        calls, replace = iter(range(1, 100)), os.replace

        def interrupted(source, target, calls=calls, replace=replace, stop=stop):
            if next(calls) >= stop:
                raise KeyboardInterrupt
            replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", interrupted)
            if killed:
                patch.setattr(files, "_roll_back", lambda *_: None)
            try:
                lora.save(new, folder)
                break
            except KeyboardInterrupt:
                pass
        loaded = lora.load(copy.deepcopy(base), folder) if killed else reload(base, folder)
        assert_same(logits(loaded, examples), logits(old, examples))
    assert stop > 4
    assert_same(logits(reload(base, folder), examples), logits(new, examples))


@pytest.mark.filterwarnings("ignore:`lora_bias")
@pytest.mark.parametrize("options", [{"lora_bias": True}, {"trainable_token_indices": [3]}])
def test_what_llama_cpp_cannot_convert_is_a_warning(options, tmp_path):
    with pytest.warns(UserWarning, match=f"uses {next(iter(options))}.*llama.cpp does not"):
        lora.save(adapt(fixed_base(), **options), tmp_path)


def test_a_layer_without_a_gradient_costs_the_budget_what_its_mode_costs():
    class Unused(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.used, self.unused = torch.nn.Linear(32, 32), torch.nn.Linear(32, 32)

        def forward(self, x):
            return self.used(x)

    report = lora.initialize(adapt(Unused()), mode="cur", budget="same", data=torch.randn(64, 32))
    assert [(layer.rank, bool(layer.skipped)) for layer in report.layers] == [(4, False), (4, True)]


def test_all_linear_means_the_layers_that_peft_allows():
    settings = transformers.MambaConfig(vocab_size=32, hidden_size=16, num_hidden_layers=1)
    model = add_lora(transformers.MambaForCausalLM(settings), 2, 2, "all-linear")
    names = {
        n.rpartition(".")[2]
        for n, m in model.named_modules()
        if isinstance(m, peft.tuners.lora.LoraLayer)
    }
    assert names == {"in_proj", "x_proj"}
