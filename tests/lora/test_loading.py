"""A saved adapter opens in its own mode: compact, without its state, and beside others."""

import copy
import json
import sys

import peft
import pytest
import torch
from peft.utils.hotswap import hotswap_adapter
from safetensors import safe_open
from safetensors.torch import load_file
from torch import nn

from tests import models
from tests.lora.helpers import (
    MODES,
    adapt,
    assert_same,
    data_for,
    fixed_base,
    logits,
    reload,
    train,
)
from tests.lora.test_training import trained_values
from tests.models import assert_unchanged, examples_for, snapshot
from torchid import lora
from torchid.lora._saving import folders, restoring

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def trained(mode, config=None, base=None, **options):
    base = base or fixed_base()
    examples, model = examples_for(base), adapt(base, **config or {})
    lora.initialize(model, mode=mode, **options)
    train(model, examples)
    return base, model, examples


def shapes(model):
    return sorted(values.shape for values in trained_values(model).values())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("calibrated", [False, True])
def test_a_compact_file_gives_the_same_adapter(mode, calibrated, tmp_path):
    config = {"target_modules": ["embed_tokens", "q_proj"], "modules_to_save": ["lm_head"]}
    options = (
        {"data": data_for(mode, examples_for(fixed_base())), "budget": "same"} if calibrated else {}
    )
    base, model, examples = trained(mode, config | {"use_rslora": calibrated}, **options)
    lora.save(model, tmp_path)
    lora.save(model, tmp_path, compact=True)
    assert [each.name for each in tmp_path.glob("*.safetensors")] == ["torchid_compact.safetensors"]
    loaded = lora.load(copy.deepcopy(base), tmp_path)
    torch.testing.assert_close(trained_values(loaded), trained_values(model))
    assert_same(logits(loaded, examples), logits(model, examples), 1e-5)
    lora.save(loaded, tmp_path)
    assert_same(logits(reload(base, tmp_path), examples), logits(model, examples))
    assert not (tmp_path / "torchid_compact.safetensors").exists()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_compact_file_is_small_and_only_for_its_base(mode, dtype, tmp_path):
    base = nn.Sequential(nn.Linear(512, 400)).to(dtype)
    lora.initialize(model := adapt(base, r=32), mode=mode)
    lora.save(model, tmp_path, compact=True)
    size = sum(values.nbytes for values in trained_values(model).values())
    assert (tmp_path / "torchid_compact.safetensors").stat().st_size < 1.25 * size
    assert shapes(lora.load(copy.deepcopy(base).bfloat16(), tmp_path)) == shapes(model)
    base[0].weight.data[7, 9] += 0.01
    before = snapshot(base)
    with pytest.raises(ValueError, match="base with other weights"):
        lora.load(base, tmp_path)
    assert_unchanged(base, before)
    assert type(base[0]) is nn.Linear


def test_a_compact_file_is_checked(tmp_path):
    base, model, _ = trained("cur")
    lora.save(model, tmp_path, compact=True)
    with pytest.raises(ValueError, match="is compact"):
        lora.verify(base, tmp_path, base)
    path = tmp_path / "torchid_compact.safetensors"
    path.write_bytes(path.read_bytes()[:-8] + bytes(8))
    with pytest.raises(ValueError, match="damaged"):
        lora.load(base, tmp_path)
    model.merge_adapter()
    with pytest.raises(ValueError, match="unmerge"):
        lora.save(model, tmp_path, compact=True)


@pytest.mark.parametrize("mode", MODES)
def test_a_plain_file_keeps_the_skeleton(mode, tmp_path):
    report = lora.initialize(model := adapt(fixed_base()), mode=mode)
    assert "seed=0" in report.summary()
    lora.save(model, tmp_path / "first")
    lora.save(lora.load(fixed_base(), tmp_path / "first"), tmp_path)
    with safe_open(tmp_path / "adapter_model.safetensors", "pt") as file:
        saved = json.loads(file.metadata()["torchid"])["layers"]
    for layer in report.layers:
        indices = [None if x is None else x.tolist() for x in (layer.indices, layer.columns)]
        assert saved[layer.name] == [4, *indices]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("budget", [None, "same"])
@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.sampled
def test_the_mode_stays_without_the_state_file(mode, budget, calibrated, tmp_path):
    data = data_for(mode, examples_for(fixed_base())) if calibrated else None
    base, model, examples = trained(mode, data=data, budget=budget)
    lora.save(model, tmp_path)
    (tmp_path / "torchid_state.safetensors").unlink(missing_ok=True)
    loaded = lora.load(copy.deepcopy(base), tmp_path)
    assert shapes(loaded) == shapes(model)
    assert_same(logits(loaded, examples), logits(model, examples))


@pytest.mark.parametrize("mode", ["columns", "cur"])
def test_load_adapter_keeps_the_mode(mode, tmp_path):
    _, model, examples = trained(mode)
    expected, own = logits(model, examples), shapes(model)
    model.save_pretrained(tmp_path)
    model.load_adapter(tmp_path, "again", is_trainable=True)
    model.set_adapter("again")
    assert shapes(model) == own
    assert_same(logits(model, examples), expected)


def test_many_tasks_on_one_base(tmp_path):
    model, wanted = fixed_base(), {}
    for mode in MODES:
        _, own, examples = trained(mode)
        wanted[mode] = shapes(own), logits(own, examples)
        lora.save(own, tmp_path / mode, compact=mode == "cur")
        model = lora.load(
            model,
            tmp_path / mode,
        )
        assert shapes(model) == shapes(own)
    assert list(model.peft_config) == ["default", *MODES[1:]]
    with pytest.raises(ValueError, match="'cur' already"):
        lora.load(model, tmp_path / "cur")
    for compact in (False, True):
        lora.save(model, tmp_path / "all", compact=compact)
        loaded = lora.load(fixed_base(), tmp_path / "all")
        for name, mode in zip(model.peft_config, MODES, strict=True):
            loaded.set_adapter(name)
            assert shapes(loaded) == wanted[mode][0]
            assert_same(logits(loaded, examples), wanted[mode][1])
    alone = lora.load(fixed_base(), tmp_path / "all", adapter_name="columns")
    assert (list(alone.peft_config), shapes(alone)) == (["columns"], wanted["columns"][0])


def test_a_name_on_the_hub(tmp_path, monkeypatch):
    _, model, examples = trained("cur")
    lora.save(model, tmp_path / "downloaded")
    find_file = folders.find_file

    def from_the_hub(name, file):
        return find_file(str(tmp_path / "downloaded") if name == "someone/task" else name, file)

    monkeypatch.setattr(restoring, "find_file", from_the_hub)
    loaded = lora.load(fixed_base(), "someone/task", adapter_name="task")
    assert shapes(loaded) == shapes(model)
    assert_same(logits(loaded, examples), logits(model, examples))


@pytest.mark.parametrize("mode", MODES[1:])
def test_hotswapping_is_refused(mode, tmp_path):
    _, model, _ = trained(mode)
    lora.save(model, tmp_path)
    with pytest.raises(ValueError, match="hotswapping"):
        hotswap_adapter(lora.load(fixed_base(), tmp_path), tmp_path, "default", torch_device="cpu")


@pytest.mark.parametrize("save", [lora.save, lambda model, folder: model.save_pretrained(folder)])
def test_a_small_residual_update_survives_bfloat16(save, tmp_path):
    lora.initialize(model := adapt(nn.Sequential(nn.Linear(96, 80)), r=32), mode="residual")
    for values in trained_values(model).values():
        values += 1e-5 * torch.randn_like(values).sign()
    save(model, tmp_path)
    A, B = (
        x.double() for _, x in sorted(load_file(tmp_path / "adapter_model.safetensors").items())
    )
    layer = model.base_model.model[0]
    exact = layer.lora_B["default"].weight.double() @ layer.lora_A["default"].weight.double()
    assert_same(B @ A, exact, 1e-4)
    assert_same(B.bfloat16().double() @ A.bfloat16().double(), exact, 0.004)


@pytest.mark.parametrize("mode", ["columns", "cur"])
def test_a_rank_above_a_layers_size_is_capped(mode, tmp_path):
    base, model, examples = trained(mode, {"r": 48})
    assert {min(shape) for shape in shapes(model)} == {32, 48}
    lora.save(model, tmp_path)
    assert_same(logits(reload(base, tmp_path), examples), logits(model, examples))
    assert shapes(lora.load(base, tmp_path)) == shapes(model)


@pytest.mark.parametrize("options", [*({"mode": m} for m in MODES), {"budget": "same"}])
def test_an_adapter_that_was_initialised_in_inference_mode_trains(options):
    model = adapt(base := fixed_base())
    with torch.inference_mode():
        lora.initialize(model, **options)
    models.output_and_loss(model, examples_for(base)[0])[1].backward()
    assert all(each.grad is not None for each in model.parameters() if each.requires_grad)


@pytest.mark.parametrize("mode", ["columns", "residual"])
def test_ctrl_c_leaves_the_model_as_it_was_or_finished(mode):
    base, rows = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8)), torch.randn(6, 8)
    for stop in range(1, 10_000, 23):
        model, lines = adapt(base).train(), iter(range(10_000))
        before = snapshot(model)

        def interrupt(frame, event, _, lines=lines, stop=stop):
            name = frame.f_code.co_filename
            if event == "line" and next(lines) == stop:
                raise KeyboardInterrupt
            is_ours = "torchid" in name and ("lora" in name or name.endswith("view.py"))
            return interrupt if is_ours and "changing" not in name else None

        sys.settrace(interrupt)
        try:
            lora.initialize(model, mode=mode, data=data_for(mode, rows))
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(None)
        assert all(module.training for module in model.modules())
        assert_same(model(rows), base(rows))
        if type(model) is peft.PeftModel:
            assert_unchanged(model, before)
            lora.initialize(model, mode=mode)
    assert stop > 200
