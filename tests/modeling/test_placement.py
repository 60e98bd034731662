"""Models that are not simply on the CPU, shown without an accelerator."""

import copy
from functools import partial

import pytest
import torch
from torch import nn

from tests import models
from tests.lora.helpers import adapt
from tests.ops.simulated_device import DEVICE, Simulation
from tests.reference import seeded
from tests.stored.recipes import offloaded
from torchid import data_selection, lora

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
        data_selection.select_examples(model, examples, 3, **options).indices,
    ]


@pytest.mark.parametrize("build", [models.gpt2, models.bert])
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


@pytest.mark.parametrize("call", [EMBEDDINGS[1], partial(data_selection.select_examples, size=3)])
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
        data_selection.select_examples(m, examples, 4, generator=seeded(), warmup_steps=2)
        for m in (model, base)
    ]
    assert subsets[0].indices.tolist() == subsets[1].indices.tolist()


class Spread(nn.Module):
    """Its layers each take their input wherever they are, as under a device map."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Embedding(models.VOCABULARY, 8), nn.Linear(8, 3)

    def forward(self, input_ids, attention_mask, price):
        hidden = self.first(input_ids) * (attention_mask * price[:, None].float())[:, :, None]
        return self.second(hidden.sum(1).to(self.second.weight.device))


@pytest.mark.parametrize("moved", [["first"], ["second"], ["first", "second"]])
def test_a_model_over_two_devices_and_a_column_of_floats(moved):
    model = Spread()
    rows = [row | {"price": 0.5 + n} for n, row in enumerate(models.examples_for(models.bert()))]

    def results():
        pooled = (
            data_selection.feature_embeddings(model, rows, layer="first", pooling=pooling)
            for pooling in ("mean", "last")
        )
        return [*pooled, *(embed(model, rows) for embed in EMBEDDINGS)]

    expected = results()
    with Simulation(any_operator=True):
        for layer in map(model.get_submodule, moved):
            for name, parameter in layer.named_parameters():
                setattr(layer, name, nn.Parameter(parameter.detach().to(DEVICE)))
        actual = results()
    torch.testing.assert_close(actual, expected)
