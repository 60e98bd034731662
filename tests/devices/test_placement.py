"""Models that are not simply on the CPU, shown without an accelerator."""

import copy
import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from typer.testing import CliRunner

import torchid
from tests import models
from tests.lora.helpers import adapt
from tests.reference import decaying, seeded
from tests.stored.recipes import offloaded
from torchid import data_selection, lora
from torchid._modeling.memory import BatchLimit
from torchid._numerics import precision
from torchid.cli.app import app
from torchid.evaluation import _devices

EMBEDDINGS = [data_selection.feature_embeddings, data_selection.gradient_embeddings]


def every_tool(model, examples):
    features, gradients = (embed(model, examples, progress=False) for embed in EMBEDDINGS)
    options = {"generator": seeded(), "progress": False, "dim": 128, "warmup_steps": 2}
    return [
        features,
        gradients,
        data_selection.select(features, 3, generator=seeded()).indices,
        data_selection.deduplicate(features).indices,
        data_selection.select_batch(features, 3, generator=seeded())[0],
        data_selection.select_examples(model, examples, 3, by="gradients", **options).indices,
    ]


@pytest.mark.parametrize("build", [models.gpt2, models.bert])
@pytest.mark.slow
def test_a_default_device_elsewhere_changes_nothing(build):
    base = build()
    model, examples = adapt(base), models.examples_for(base, 12)
    twin = copy.deepcopy(model)
    lora.initialize(twin, data=examples)
    expected = every_tool(twin, examples)
    with torch.device("meta"):
        lora.initialize(model, data=examples)
        results = every_tool(model, examples)
        assert torch.empty(0).is_meta
    torch.testing.assert_close(results, expected)


def test_offloaded_layers(tmp_path):
    base = models.llama()
    model, examples = offloaded(base, tmp_path), models.examples_for(base, 12)
    assert next(model.parameters()).is_meta
    with pytest.raises(ValueError, match=r"embed_tokens.weight is trainable, but offloaded"):
        data_selection.gradient_embeddings(model, examples)

    def results(model):
        last = data_selection.gradient_embeddings(model, examples, parameters="last_layer")
        for name, parameter in model.named_parameters():
            parameter.requires_grad_("layers.1" in name)
        return [last, *(embed(model, examples) for embed in EMBEDDINGS)]

    torch.testing.assert_close(results(model), results(base))


@pytest.mark.parametrize(
    "call", [EMBEDDINGS[1], partial(data_selection.select_examples, size=3, by="gradients")]
)
def test_an_adapter_without_values_is_refused(call):
    base = models.llama()
    model = adapt(base)
    model.base_model.model.model.layers[0].mlp.up_proj.lora_A.to("meta")
    with pytest.raises(ValueError, match=r"lora_A.*never loaded"):
        call(model, models.examples_for(base))


def test_selecting_with_an_offloaded_model(tmp_path):
    base = models.llama()
    model, examples = offloaded(base, tmp_path), models.examples_for(base, 12)
    subsets = [
        data_selection.select_examples(
            m, examples, 4, by="gradients", generator=seeded(), warmup_steps=2
        )
        for m in (model, base)
    ]
    assert subsets[0].indices.tolist() == subsets[1].indices.tolist()


def test_lowered_precision_is_avoided_without_touching_the_setting(monkeypatch):
    """The setting is global, so other threads would see any change."""

    class Lowering(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            settings.add(torch.get_float32_matmul_precision())
            settings.add(torch.backends.mkldnn.matmul.fp32_precision)
            if func.overloadpacket.__name__ in ("mm", "bmm") and args[0].dtype == torch.float32:
                args = [each.bfloat16().float() for each in args]
            return func(*args, **kwargs or {})

    X, settings = decaying(300, 100, 0.8, torch.float32), set()
    monkeypatch.setattr(precision, "_cpu_lowers", lambda setting: setting == "bf16")
    torch.set_float32_matmul_precision("medium")
    try:
        with Lowering():
            found = [f(X, rtol=1e-3).reconstruct() for f in (torchid.interpolative, torchid.cur)]
    finally:
        torch.set_float32_matmul_precision("highest")
    assert settings == {"medium", "bf16"}
    assert all((X - each).norm() <= 1e-3 * X.norm() for each in found)


@pytest.mark.slow
def test_on_a_simulated_accelerator():
    files = sorted(map(str, Path(__file__).parent.glob("on_device_*.py")))
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "--disable-warnings", *files]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert finished.returncode == 0, finished.stdout


def test_a_buffer_that_mps_refuses_halves_the_batch():
    def work():
        for part in limit.split(list(range(8))):
            if len(part) > 2:
                raise RuntimeError("Invalid buffer size: 24.00 GB")

    (limit := BatchLimit()).retrying(work)
    assert limit.rows == 2


def test_the_check_reports_a_job_that_differs_or_fails(monkeypatch):
    answers = iter([1.0, 1.1, 1.0, torch.nan, 1.0, 1.0])
    jobs = dict.fromkeys(["off", "nan", "same"], lambda _: torch.tensor([next(answers)]))
    monkeypatch.setattr(_devices, "JOBS", jobs | {"broken": lambda _: 1 / 0})
    result = CliRunner().invoke(app, ["check", "--device", "cpu", "--json"])
    faults = [job["fault"] and job["fault"].split()[0] for job in json.loads(result.stdout)["jobs"]]
    assert (result.exit_code, faults) == (1, ["differs", "differs", None, "ZeroDivisionError"])
