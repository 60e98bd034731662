import copy
from pathlib import Path

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from tests.lora.helpers import (
    MODES,
    adapt,
    assert_different,
    assert_same,
    data_for,
    fixed_base,
    logits,
    reload,
    train,
)
from tests.models import assert_unchanged, examples_for, snapshot
from tests.processes import run_processes
from tests.reference import seeded
from torchid import lora

TARGETS = ["embed_tokens", "q_proj", "up_proj"]
STORED = Path(__file__).parents[1] / "stored"


def run_trainer(rank, directory, seed, options, checkpoint):
    base = fixed_base()
    examples = examples_for(base, 30)[::5]
    torch.manual_seed(seed)
    model = adapt(base, target_modules=TARGETS, lora_dropout=0.1, modules_to_save=["lm_head"])
    lora.initialize(model, generator=seeded(seed), **options)
    arguments = transformers.TrainingArguments(
        directory,
        max_steps=4,
        save_steps=2,
        learning_rate=1e-2,
        per_device_train_batch_size=2,
        use_cpu=True,
        disable_tqdm=True,
    )
    transformers.Trainer(model, arguments, train_dataset=examples).train(checkpoint)
    lora.save(model, directory / "final")
    return logits(model, examples)


@pytest.mark.parametrize("options", [{"budget": "same"}, {}])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_resuming_under_another_seed(mode, options, tmp_path):
    options = options | {"mode": mode}
    whole = run_trainer(0, tmp_path / "whole", 1, options, None)
    checkpoint = str(tmp_path / "whole/checkpoint-2")
    (resumed,) = run_processes(
        run_trainer, 1, tmp_path, tmp_path / "resumed", 2, options, checkpoint
    )
    assert_same(resumed, whole, 1e-5)
    base = fixed_base()
    examples = examples_for(base, 30)[::5]
    assert_different(logits(reload(base, checkpoint), examples), whole)
    for saved in ("resumed/checkpoint-4", "resumed/final"):
        assert_same(logits(reload(base, tmp_path / saved), examples), whole)


def initialise_on_each_rank(rank):
    states = []
    for options in ({"mode": "residual"}, {"mode": "cur"}, {"budget": "same"}):
        base = fixed_base()
        torch.manual_seed(rank)
        model = adapt(base)
        wrapped = options == {"mode": "residual"}
        model = torch.nn.parallel.DistributedDataParallel(model) if wrapped else model
        lora.initialize(model, generator=seeded(rank), **options)
        states.append(snapshot(model))
        model = model if wrapped else torch.nn.parallel.DistributedDataParallel(model)
        train(model, examples_for(base)[rank:])
        states.append(snapshot(model))
    with pytest.raises(ValueError, match="data is empty"):
        lora.initialize(adapt(base), source="gradient", data=[])
    return states


def test_ranks_with_different_seeds_agree(tmp_path):
    first, second = run_processes(initialise_on_each_rank, 2, tmp_path)
    assert len(first) == 6
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("mode", ["residual", "cur"])
def test_a_deep_copy_saves_itself(mode, tmp_path):
    base = fixed_base()
    examples, model = examples_for(base), adapt(base)
    lora.initialize(model, mode=mode)
    twin = copy.deepcopy(model)
    train(twin, examples)
    twin.save_pretrained(tmp_path)
    assert_same(logits(reload(base, tmp_path), examples), logits(twin, examples))


def test_a_bad_checkpoint_changes_nothing(tmp_path):
    model, other = adapt(fixed_base()), adapt(fixed_base())
    lora.initialize(model, mode="cur")
    lora.initialize(other, mode="residual")
    model.save_pretrained(tmp_path)
    before, path = snapshot(other), tmp_path / "torchid_state.safetensors"
    with pytest.raises(ValueError, match="saved in 'cur' mode"):
        other.load_adapter(tmp_path, "default")
    save_file({k: v.clone() for k, v in load_file(path).items()}, path, {"format_version": "3"})
    with pytest.raises(ValueError, match="Upgrade"):
        other.load_adapter(tmp_path, "default")
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        other.load_adapter(tmp_path, "default")
    assert_unchanged(other, before)


def stored_model(mode):
    base = torch.nn.Sequential(torch.nn.Linear(6, 5, bias=False))
    base[0].weight.data = torch.arange(30.0).square().sin().view(5, 6)
    model = adapt(base, r=2, target_modules=["0"])
    lora.initialize(model, mode=mode, generator=seeded(99))
    return base, model


@pytest.mark.parametrize("mode", ["residual", "cur"])
def test_checkpoints_of_format_1_open(mode):
    base, model = stored_model(mode)
    model.load_adapter(STORED / f"checkpoint-1-{mode}", "default")
    inputs = torch.eye(6)
    assert_different(model(inputs), base(inputs))
    assert_same(model(inputs), reload(base, STORED / f"checkpoint-1-{mode}")(inputs))
    loaded = lora.load(base, STORED / f"checkpoint-1-{mode}")
    torch.testing.assert_close(trained_values(loaded), trained_values(model))


def trained_values(model):
    return {name: p.detach() for name, p in model.named_parameters() if p.requires_grad}


@pytest.mark.parametrize("mode", ["residual", "cur"])
def test_state_dicts_of_format_1_open(mode):
    state = load_file(STORED / f"state-dicts-1/{mode}.safetensors")
    expected = state.pop("output")
    base = torch.nn.Sequential(torch.nn.Embedding(7, 6), torch.nn.Linear(6, 5, bias=False))
    model = adapt(base, r=2, target_modules=["0", "1"])
    lora.initialize(model, mode=mode)
    model.load_state_dict(state)
    assert_same(model(torch.arange(7)), expected, 1e-5)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("mode", ["residual", "cur"])
def test_a_state_dict_loads_under_any_seed(mode, seed):
    base = fixed_base()
    examples, model, other = (
        examples_for(base),
        *(adapt(base, target_modules=TARGETS) for _ in "ab"),
    )
    lora.initialize(model, mode=mode, generator=seeded(0))
    lora.initialize(other, mode=mode, generator=seeded(seed))
    train(model, examples)
    other.load_state_dict(model.state_dict())
    assert_same(logits(other, examples), logits(model, examples), 1e-5)
    if seed == 0:
        torch.testing.assert_close(trained_values(other), trained_values(model))


@pytest.mark.parametrize("mode", MODES)
def test_load_continues_in_the_saved_mode(mode, tmp_path):
    base = fixed_base()
    examples, model = examples_for(base), adapt(base, target_modules=TARGETS)
    lora.initialize(model, mode=mode, data=data_for(mode, examples))
    train(model, examples)
    model.save_pretrained(tmp_path / "first")
    loaded = lora.load(copy.deepcopy(base), tmp_path / "first")
    train(model, examples), train(loaded, examples)
    loaded.save_pretrained(tmp_path / "second")
    lora.save(loaded, tmp_path / "first")
    for name in ("first", "second"):
        assert_same(logits(reload(base, tmp_path / name), examples), logits(model, examples))


def test_what_a_kill_left_in_a_checkpoint_is_ignored(tmp_path):
    whole = run_trainer(0, tmp_path / "whole", 1, {"mode": "cur"}, None)
    checkpoint = tmp_path / "whole/checkpoint-2"
    (left := checkpoint / ".staging.0a1b2c3d.partial").mkdir()
    (left / "adapter_model.safetensors").write_bytes(b"half")
    assert_same(run_trainer(0, tmp_path / "on", 1, {"mode": "cur"}, str(checkpoint)), whole, 1e-5)
