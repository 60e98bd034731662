"""Adapters as servers read them. Each rule is from that server's source, which was not run."""

import copy
import json
import shutil
import warnings
from pathlib import Path

import peft
import pytest
import torch
from peft.utils.hotswap import hotswap_adapter
from safetensors.torch import load_file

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
from tests.models import examples_for
from tests.stored.recipes import calibrated_run
from torchid import lora

STORED = Path(__file__).parents[1] / "stored"


def llama_cpp(config, factors):
    """One alpha, over each tensor's own rank."""
    return {name: config["lora_alpha"] / len(A) * B @ A for name, (A, B) in factors.items()}


def vllm(config, factors):
    """One scale, which knows rsLoRA. Its buffers hold ``r`` rows, and its alpha is an integer."""
    assert isinstance(config["lora_alpha"], int)
    assert all(len(A) <= config["r"] for A, _ in factors.values())
    scale = config["lora_alpha"] / config["r"] ** (0.5 if config["use_rslora"] else 1)
    return {name: scale * B @ A for name, (A, B) in factors.items()}


def sglang(config, factors):
    """alpha / r, whatever rsLoRA says. Fused layers' factors are joined, and cut again at ``r``."""
    r, joined = config["r"], torch.cat([A[:, :8] for A, _ in factors.values()])
    assert len(joined) == r * len(factors)
    return {name: config["lora_alpha"] / r * B @ A for name, (A, B) in factors.items()}


def tgi(config, factors):
    """One scale, which knows rsLoRA. All blocks' factors for one kind of layer are stacked."""
    for kind in {name.rpartition(".")[2] for name in factors}:
        assert len({A.shape for name, (A, _) in factors.items() if name.endswith(kind)}) == 1
    return vllm(config, factors)


def read(folder):
    tensors = load_file(folder / "adapter_model.safetensors")
    names = [key.removesuffix(".lora_A.weight") for key in tensors if ".lora_A" in key]
    factors = {n: [tensors[f"{n}.lora_{which}.weight"] for which in "AB"] for n in names}
    return json.loads((folder / "adapter_config.json").read_text()), factors


def trained(config=None, rows=slice(None), **options):
    base = fixed_base()
    examples, model = examples_for(base), adapt(base, **config or {})
    lora.initialize(model, data=data_for(options.get("mode"), examples[rows]), **options)
    train(model, examples[rows])
    return base, model, examples


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("config", "options"),
    [
        ({}, {}),
        ({}, {"max_rank": 9}),
        ({"use_rslora": True, "r": 3, "alpha_pattern": {"v_proj": 5}}, {}),
        ({"lora_alpha": 0.3, "lora_bias": True}, {"rtol": 0.5}),
    ],
)
@pytest.mark.slow
@pytest.mark.sampled
def test_every_server_gets_the_same_update(mode, config, options, tmp_path):
    base, model, examples = trained(config, mode=mode, **options)
    lora.save(model, tmp_path)
    saved, factors = read(tmp_path)
    assert (saved["rank_pattern"], saved["alpha_pattern"], saved["use_rslora"]) == ({}, {}, False)
    expected = {name: model.get_submodule(name).get_delta_weight("default") for name in factors}
    for server in (llama_cpp, vllm, sglang, tgi):
        torch.testing.assert_close(server(saved, factors), expected, atol=1e-5, rtol=1e-4)
    assert_same(logits(reload(base, tmp_path), examples), logits(model, examples))
    loaded = lora.load(copy.deepcopy(base), tmp_path)
    torch.testing.assert_close(trained_values(loaded), trained_values(model), rtol=0, atol=0)
    assert_same(logits(loaded, examples), logits(model, examples))


def test_the_default_is_an_ordinary_adapter(tmp_path):
    (base, first, examples), (_, second, _) = trained(), trained(rows=slice(3, None))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*lora.save")
        first.save_pretrained(tmp_path / "first")
    second.save_pretrained(tmp_path / "second")
    assert {len(A) for A, _ in read(tmp_path / "first")[1].values()} == {4}
    assert not (tmp_path / "first/torchid_state.safetensors").exists()
    served = reload(base, tmp_path / "first")
    hotswap_adapter(served, tmp_path / "second", "default", torch_device="cpu")
    assert_same(logits(served, examples), logits(second, examples))
    served.load_adapter(tmp_path / "first", "first")
    served.add_weighted_adapter(["default", "first"], [0.5, 0.5], "both", "linear")
    served.set_adapter("both")
    served.save_pretrained(tmp_path / "all")
    assert_same(logits(reload(base, tmp_path / "all/both"), examples), logits(served, examples))


def test_naming_the_default_source_changes_nothing():
    source = lora.initialize(adapt(fixed_base()), data=examples_for(fixed_base())).source
    torch.testing.assert_close(*(trained_values(trained(**o)[1]) for o in ({}, {"source": source})))


def test_a_save_that_is_not_portable_says_so_once(tmp_path):
    model = trained(budget="same")[1]
    with pytest.warns(UserWarning, match="lora.save") as caught:
        model.save_pretrained(tmp_path), model.save_pretrained(tmp_path)
    assert sum("lora.save" in str(warning.message) for warning in caught) == 1
    with pytest.raises(AssertionError):
        tgi(*read(tmp_path))


def test_a_state_file_that_another_program_outdated_is_ignored(tmp_path):
    base, model, examples = trained(budget="same")
    lora.save(model, tmp_path)
    plain = peft.PeftModel.from_pretrained(copy.deepcopy(base), tmp_path, is_trainable=True)
    train(plain, examples)
    plain.save_pretrained(tmp_path)
    with pytest.warns(UserWarning, match="earlier adapter"):
        assert_same(logits(lora.load(base, tmp_path), examples), logits(plain, examples))


@pytest.mark.parametrize("mode", ["basis", "residual", "cur"])
@pytest.mark.slow
def test_a_released_checkpoint_with_shared_ranks_resumes(mode, tmp_path):
    folder = shutil.copytree(STORED / f"checkpoint-1-shared-{mode}", tmp_path / "checkpoint-2")
    assert len({len(A) for A, _ in read(folder)[1].values()}) > 1 or mode == "cur"
    outputs = load_file(folder / "outputs.safetensors")
    model, examples = calibrated_run(lora, tmp_path / "run", mode, str(folder))
    assert_same(logits(model, examples), outputs["step 4"], 1e-3)
    model = calibrated_run(lora, None, mode)[0]
    peft.set_peft_model_state_dict(model, load_file(folder / "adapter_model.safetensors"))
    assert_same(logits(model, examples), outputs["step 2"])
    lora.save(model, tmp_path / "served")
    base = models.with_fixed_weights(models.gpt2())
    assert_same(logits(reload(base, tmp_path / "served"), examples), outputs["step 2"])


def test_a_state_file_of_format_2_opens():
    base, folder = models.with_fixed_weights(models.gpt2()), STORED / "saved-2"
    examples, model = examples_for(base), lora.load(copy.deepcopy(base), folder)
    assert len({len(p) for name, p in trained_values(model).items() if "lora_A" in name}) > 1
    assert_same(logits(model, examples), logits(reload(base, folder), examples))


def test_a_released_adapter_with_shared_ranks_keeps_its_outputs():
    base, folder = models.with_fixed_weights(models.gpt2()), STORED / "release-147b037"
    first, expected = examples_for(base)[0], load_file(folder / "outputs.safetensors")["logits"]
    for model in (
        lora.load(copy.deepcopy(base), folder / "adapter"),
        reload(base, folder / "adapter"),
    ):
        assert_same(model.eval()(first["input_ids"][None]).logits, expected)
