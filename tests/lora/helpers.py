import copy

import peft
import torch

from tests import models
from tests.models import output_and_loss
from torchid._modeling.view import evaluating

MODES = ["basis", "columns", "residual", "cur"]


def fixed_base():
    torch.manual_seed(0)
    return models.llama()


def adapt(base, **options):
    options = {"r": 4, "lora_alpha": 12, "target_modules": "all-linear"} | options
    return peft.get_peft_model(copy.deepcopy(base), peft.LoraConfig(**options)).eval()


@torch.no_grad()
def logits(model, examples):
    with evaluating(model):
        return torch.cat([output_and_loss(model, e)[0].flatten().float() for e in examples[:2]])


def train(model, examples, steps=3):
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 1e-2)
    for example in examples[:steps]:
        output_and_loss(model, example)[1].backward()
        optimizer.step()
        optimizer.zero_grad()


def reload(base, directory):
    return peft.PeftModel.from_pretrained(copy.deepcopy(base), directory)


def assert_same(actual, expected, tolerance=2e-4):
    assert (actual - expected).norm() <= tolerance * expected.norm()


def assert_different(actual, expected):
    assert (actual - expected).norm() > 1e-3 * expected.norm()


def data_for(mode, data):
    """The calibration data, if the mode takes any."""
    return None if mode == "columns" else data
