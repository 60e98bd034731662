import copy
import os
import subprocess
import sys
from pathlib import Path

import peft
import pytest
import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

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
from tests.models import examples_for, snapshot
from tests.processes import run_processes
from tests.reference import seeded
from torchid import lora

pytestmark = pytest.mark.slow


def train_sharded(rank, folder):
    outputs = []
    for mode in MODES:
        base = fixed_base()
        examples, model = examples_for(base), adapt(base)
        lora.initialize(model, mode=mode, data=data_for(mode, examples[rank:]))
        mesh = init_device_mesh("cpu", (2,))
        for block in (*model.get_base_model().model.layers, model):
            fully_shard(block, mesh=mesh, reshard_after_forward=True)
        train(model, examples[rank:])
        lora.save(model, folder / mode)
        model.save_pretrained(folder / f"{mode}-checkpoint", is_main_process=rank == 0)
        after = logits(model, examples)
        train(model, examples)
        model.load_adapter(folder / f"{mode}-checkpoint", "default")
        # As Accelerate checkpoints a sharded adapter.
        state = copy.deepcopy(peft.get_peft_model_state_dict(model))
        train(model, examples)
        peft.set_peft_model_state_dict(model, state)
        outputs.append((after, logits(model, examples)))
    return outputs


def test_saving_and_resuming_under_fsdp2(tmp_path):
    outputs, _ = run_processes(train_sharded, 2, tmp_path, tmp_path / "saved")
    base = fixed_base()
    examples = examples_for(base)
    for mode, (after, resumed) in zip(MODES, outputs, strict=True):
        assert_different(after, logits(base, examples))
        assert_same(resumed, after)
        for name in (mode, f"{mode}-checkpoint"):
            assert_same(logits(reload(base, tmp_path / "saved" / name), examples), after)


def test_ranks_agree_before_there_is_a_process_group(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*launcher, *rendezvous, "-m", __name__, str(tmp_path)]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=200)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


if __name__ == "__main__":
    rank, states = int(os.environ["RANK"]), []
    for mode in MODES:
        model = adapt(base := fixed_base())
        lora.initialize(
            model,
            mode=mode,
            data=data_for(mode, examples_for(base)[rank::2]),
            generator=seeded(rank),
        )
        states.append(snapshot(model))
    torch.save(states, Path(sys.argv[1], f"{rank}.pt"))
