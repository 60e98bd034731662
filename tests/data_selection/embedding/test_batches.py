"""How examples reach the model: in which batches, how often, and by which products."""

import pytest
import torch

from tests import models
from tests.lora.helpers import adapt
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
    # Gradients run one row more, to check that a row does not depend on its batch.
    assert sum(count for count, _ in shapes) - len(picks.unique()) in (0, 1)


def test_rows_that_differ_only_in_their_label_are_not_identical():
    model = models.bert()
    rows = [{"input_ids": [5, 6, 7], "labels": label} for label in (0, 1, 0)]
    first, second, third = gradient_embeddings(model, rows)
    assert torch.equal(first, third)
    assert first @ second < 0.9
