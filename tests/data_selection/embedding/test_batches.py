"""How examples reach the model: in which batches, how often, and by which products."""

import pytest
import torch
from torch.nn import functional

from tests import models
from tests.lora.helpers import adapt
from torchid._modeling import fast_products
from torchid._numerics import products
from torchid.data_selection import feature_embeddings, gradient_embeddings

BOTH = pytest.mark.parametrize("embed", [feature_embeddings, gradient_embeddings])


def batch_shapes(model):
    shapes = []
    model.get_input_embeddings().register_forward_pre_hook(
        lambda _, inputs: shapes.append(tuple(inputs[0].shape))
    )
    return shapes


def rows_of(lengths):
    tokens = [torch.randint(3, models.VOCABULARY, (length,)) for length in lengths]
    return [{"input_ids": row, "labels": row} for row in tokens]


@BOTH
@pytest.mark.slow
def test_short_rows_share_larger_batches_unless_a_size_is_given(embed):
    model, rows = adapt(models.llama()), rows_of([400] * 6 + [12] * 200)
    shapes = batch_shapes(model)
    by_tokens = embed(model, rows)
    assert max(count * length for count, length in shapes) <= 1536
    assert max(shapes)[0] >= 64
    shapes.clear()
    torch.testing.assert_close(embed(model, rows, batch_size=5), by_tokens, atol=1e-5, rtol=0)
    assert max(shapes)[0] == 5


@BOTH
def test_identical_rows_run_once(embed, monkeypatch):
    monkeypatch.setattr("torchid._modeling.runner.WINDOW", 16)
    model, rows = adapt(models.llama()), rows_of(range(5, 25))
    picks = torch.randint(20, (90,))
    expected, shapes = embed(model, rows)[picks], batch_shapes(model)
    torch.testing.assert_close(embed(model, [rows[p] for p in picks]), expected, atol=1e-5, rtol=0)
    assert sum(count for count, _ in shapes) == len(picks.unique())


def test_rows_that_differ_only_in_their_label_are_not_identical():
    model = models.bert()
    rows = [{"input_ids": [5, 6, 7], "labels": label} for label in (0, 1, 0)]
    first, second, third = gradient_embeddings(model, rows)
    assert torch.equal(first, third)
    assert first @ second < 0.9


@BOTH
@pytest.mark.skipif(not products.has_fast_linear(), reason="needs oneDNN on x86")
@pytest.mark.parametrize("checkpointed", [False, True])
@pytest.mark.parametrize("build", [models.gpt2, models.llama, models.bert])
def test_the_route_for_linear_layers_changes_no_result(embed, build, checkpointed, monkeypatch):
    base = build()
    examples, model = models.examples_for(base), adapt(base, init_lora_weights=False)
    if checkpointed:
        model.gradient_checkpointing_enable()
    expected, calls = embed(model, examples), set()
    monkeypatch.setattr(products, "_MANY_ROWS", 1)
    monkeypatch.setattr(products, "_SMALL_PRODUCT", 1)
    monkeypatch.setattr(fast_products, "_PACKED_BYTES", 20_000)
    for route in (products.linear, products.linear_packed):
        monkeypatch.setattr(
            fast_products, route.__name__, lambda *a, f=route: calls.add(f) or f(*a)
        )
    torch.testing.assert_close(embed(model, examples, batch_size=3), expected, atol=1e-5, rtol=0)
    # A checkpointed layer must run as it will in the backward pass, by neither route.
    assert len(calls) == 2 or (checkpointed and calls)
    calls.clear()
    models.output_and_loss(model, examples[0])
    assert not calls


def test_a_weight_that_changes_is_packed_again():
    layer, inputs = torch.nn.Linear(256, 256).requires_grad_(False), torch.randn(512, 256)
    with fast_products.fast_products(layer):
        layer(inputs)
        layer.weight.mul_(2)
        routed = layer(inputs)
    torch.testing.assert_close(routed, functional.linear(inputs, layer.weight, layer.bias))
