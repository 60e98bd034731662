"""Calibration, the warm-up and gradient embeddings fit where training does."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from benchmarks.allocations import Allocations, peak_of
from tests import models
from tests.lora.helpers import adapt, fixed_base
from tests.lora.test_training import trained_values
from tests.reference import seeded
from torchid import data_selection, lora


def deep_model(checkpointing):
    torch.manual_seed(0)
    base = models.llama(layers=6)
    if checkpointing is not None:
        base.gradient_checkpointing_enable({"use_reentrant": checkpointing == "reentrant"})
    return adapt(base).train()


def rows(count, length):
    return [{"input_ids": ids} for ids in torch.randint(3, 90, (count, length), generator=seeded())]


def calibrate(model, data, **options):
    lora.initialize(model, data=data, **options)
    return trained_values(model)


def embed(model, data, **options):
    return data_selection.gradient_embeddings(model, data, dim=64, progress=False, **options)


def choose(model, data, **options):
    options |= {"dim": 64, "warmup_steps": 2, "progress": False, "generator": seeded()}
    return data_selection.select_examples(model, data, 2, by="gradients", **options).match


@pytest.mark.parametrize("checkpointing", [None, "reentrant", "plain"])
@pytest.mark.slow
def test_calibration_needs_about_a_training_step_on_one_row(checkpointing):
    data, model = rows(2, 512), deep_model(checkpointing)
    tokens = data[0]["input_ids"][None]
    step = peak_of(lambda: model(tokens, labels=tokens, use_cache=False).loss.backward())
    assert peak_of(partial(calibrate, model, data)) < 1.5 * step


@pytest.mark.parametrize("tool", [calibrate, embed, choose])
@pytest.mark.slow
def test_checkpointing_saves_memory_and_changes_no_result(tool):
    results, peaks = [], []
    for checkpointing in (None, "reentrant"):
        model, data = deep_model(checkpointing), rows(4, 192)
        peaks.append(peak_of(lambda m=model, d=data: results.append(tool(m, d))))
        assert all("forward" not in vars(module) for module in model.modules())
    torch.testing.assert_close(*results, atol=2e-3, rtol=0)
    assert peaks[1] < 0.6 * peaks[0]


def watched(most=None):
    model, sizes = adapt(fixed_base()), []

    def hook(_, inputs):
        sizes.append(tuple(inputs[0].shape[:2]))
        if most is not None and len(inputs[0]) > most and torch.is_grad_enabled():
            return (Exhausting.apply(inputs[0]),)

    model.get_base_model().model.layers[1].mlp.register_forward_pre_hook(hook)
    return model, sizes


class Exhausting(torch.autograd.Function):
    """Halfway through the backward pass, when some sums have been added to."""

    forward = staticmethod(lambda _, x: x.clone())

    @staticmethod
    def backward(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")


@pytest.mark.parametrize("tool", [calibrate, embed, choose])
@pytest.mark.slow
def test_out_of_memory_the_batch_halves(tool, caplog):
    expected = tool(watched()[0], rows(9, 12))
    torch.testing.assert_close(tool(watched(1)[0], rows(9, 12)), expected, atol=2e-3, rtol=0)
    assert "at most 1 row(s)" in caplog.text
    with pytest.raises(torch.OutOfMemoryError, match="Lower max_length"):
        tool(watched(0)[0], rows(9, 12))


@pytest.mark.parametrize(
    ("form", "options", "largest"),
    [
        (list, {}, (5, 100)),
        (list, {"batch_size": 7}, (7, 100)),
        (list, {"max_length": 64}, (8, 64)),
        (partial(DataLoader, batch_size=1), {}, (1, 100)),
        (lambda data: list(DataLoader(data, 2)), {}, (2, 100)),
    ],
)
def test_batches(form, options, largest):
    model, sizes = watched()
    calibrate(model, form(rows(10, 100)), **options)
    assert max(sizes) == largest


@pytest.mark.parametrize("options", [{}, {"source": "gradient", "mode": "cur"}, {"budget": "same"}])
def test_no_full_size_matrix_is_formed(options):
    model = adapt(nn.Sequential(nn.Linear(900, 800)), target_modules=["0"])
    data = [{"input": x, "labels": 0} for x in torch.randn(8, 900)]
    with Allocations() as allocations:
        calibrate(model, data, **options)
    assert allocations.largest < 4 * 900 * 800 / 4


def test_a_model_that_overwrites_a_layers_input():
    class Residual(nn.Sequential):
        def forward(self, input):
            hidden = self[0](input)
            return hidden.add_(self[1](hidden)) if self.in_place else hidden + self[1](hidden)

    results, data = [], [{"input": x, "labels": 1} for x in torch.randn(8, 6)]
    for in_place in (False, True):
        torch.manual_seed(0)
        base = Residual(nn.Linear(6, 6), nn.Linear(6, 6))
        base.in_place = in_place
        results.append(calibrate(adapt(base, r=2, target_modules=["1"]), data, source="gradient"))
    torch.testing.assert_close(*results)
