"""Every tool on a simulated accelerator, against the CPU."""

import copy

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn
from typer.testing import CliRunner

from tests import models
from tests.devices.simulated import DEVICE, Simulation
from tests.devices.test_placement import EMBEDDINGS
from tests.lora.helpers import adapt
from tests.reference import seeded
from tests.stored.recipes import MANY
from torchid import StoredMatrix, data_selection, evaluation, lora
from torchid.cli.app import app
from torchid.evaluation._devices import JOBS

PAIRS = [{"prompt": f"{text}\n", "completion": text[:12].upper()} for text in MANY[:60]]


@pytest.fixture
def simulation():
    with Simulation() as simulation:
        yield simulation
    assert simulation.kernels
    assert simulation.lacking_on_mps() == []


def on_both(call):
    """The call gets a function that puts a model or a tensor in its place."""
    found = []
    for device in ("cpu", DEVICE):
        torch.default_generator.manual_seed(0)
        found.append(call(lambda each, device=device: copy.deepcopy(each).to(device)))
    torch.testing.assert_close(*found, rtol=2e-3, atol=2e-3, check_device=False)


@pytest.mark.parametrize("name", JOBS)
def test_a_job_of_the_check(name, simulation):
    on_both(lambda placed: JOBS[name](placed(torch.ones(1)).device).detach().cpu())


@pytest.mark.parametrize(
    "options",
    [
        {"by": "features"},
        {"by": "features", "skeleton": 30, "audit": False},
        {"by": "features", "target": PAIRS[:3], "costs": "tokens", "budget": 400},
        {"by": "gradients", "dim": 64, "warmup_steps": 2, "audit": False},
    ],
)
def test_choosing_examples(options, simulation, tmp_path):
    """Rounding breaks ties among rows so alike, so it is their embeddings that must agree."""

    def choose(placed):
        given = {"tokenizer": models.byte_tokenizer(), "progress": False, "generator": seeded()}
        model = placed(models.byte_gpt2())
        given["output"] = tmp_path / model.device.type
        subset = data_selection.select_examples(model, PAIRS, 6, **given, **options)
        return len(subset), StoredMatrix(given["output"])[:]

    on_both(choose)


@pytest.mark.parametrize(
    "options",
    [
        {"labels": torch.arange(4200) % 3},
        {"rtol": 0.9},
        {"scores": torch.linspace(1, 2, 4200)},
        {"target": torch.eye(8)},
        {"method": "herding"},
        {"method": "rbrp"},
    ],
)
def test_choosing_among_many_embeddings(options, simulation):
    def coverage(placed):
        rows = placed(torch.randn(4200, 8))
        return data_selection.select(rows, 12, generator=seeded(), **options).coverage

    on_both(coverage)


def test_auditing_and_deduplicating_text(simulation):
    def both(placed):
        model, given = placed(models.byte_gpt2()), {"tokenizer": models.byte_tokenizer()}
        kept = data_selection.deduplicate_examples(
            MANY, match="meaning", model=model, threshold=0.9, **given
        )
        found = data_selection.audit_examples(model, PAIRS, generator=seeded(), **given)
        return kept.indices, found.scores

    on_both(both)


@pytest.mark.parametrize("mode", ["basis", "residual", "cur"])
@pytest.mark.parametrize("calibrated", [False, True])
def test_an_adapter_is_started_trained_and_saved(mode, calibrated, simulation, tmp_path):
    def trained(placed):
        examples = models.examples_for(base := models.llama(1))
        model, tokens = placed(adapt(base)), placed(examples[0]["input_ids"][None])
        lora.initialize(model, mode=mode, data=examples if calibrated else None, generator=seeded())
        model(tokens, labels=tokens).loss.backward()
        torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 0.1).step()
        lora.save(model, tmp_path)
        return model(tokens).logits.detach().cpu()

    on_both(trained)


def test_comparing_initialisations(simulation, monkeypatch):
    monkeypatch.setattr("torchid.evaluation._trials._MOST_TUNING_RUNS", 1)

    def losses(placed):
        rows = models.examples_for(base := models.llama(1), 40)
        options = {"seeds": 2, "steps": 2, "batch_size": 2, "progress": False, "rate": 0.05}
        return evaluation.compare_initializations(placed(base), rows, **options).runs[0]["curve"]

    on_both(losses)


def test_the_exhaustive_search_waits_a_few_times_for_each_block(simulation):
    rows = torch.randn(4096, 16).repeat(3, 1).to(DEVICE)
    assert len(data_selection.deduplicate(rows, threshold=0.99, exact=True)) == 4096
    assert simulation.synchronisations < 3 * 60


def test_the_decompose_command(simulation, tmp_path):
    np.save(tmp_path / "X.npy", np.random.default_rng(0).normal(size=(40, 9)).astype("f"))

    def decomposed(placed):
        files = [str(tmp_path / "X.npy"), "--output", str(output := tmp_path / "id.safetensors")]
        device = placed(torch.ones(1)).device.type
        CliRunner().invoke(app, ["decompose", *files, "--rank", "3", "--device", device])
        tensors = safetensors.torch.load(output.read_bytes())
        output.unlink()
        return tensors

    on_both(decomposed)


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
    with Simulation():
        for layer in map(model.get_submodule, moved):
            for name, parameter in layer.named_parameters():
                setattr(layer, name, nn.Parameter(parameter.detach().to(DEVICE)))
        actual = results()
    torch.testing.assert_close(actual, expected)
