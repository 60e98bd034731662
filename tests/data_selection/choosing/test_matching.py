import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import cosine_similarity

from tests.reference import seeded
from torchid._selection.strategies import matching
from torchid.data_selection import select


def gradients(count=1500, width=200):
    return (torch.randn(count, width) + 0.15) * (1 + torch.rand(count, 1))


def match(X, size=30, **options):
    return select(X, size, method="matching", generator=seeded(), **options)


def cosine(rows, aim):
    return float(cosine_similarity(rows.sum(0), aim.sum(0), 0))


@pytest.mark.parametrize("block", [512, 8])
def test_the_sum_points_as_the_pools_does(block, monkeypatch, device):
    monkeypatch.setattr(matching, "_BLOCK", block)
    X = gradients()
    subset = match(X.to(device))
    assert subset.match == pytest.approx(cosine(X[subset.indices], X), abs=1e-4)
    assert 1 - subset.match < 0.35 * (1 - cosine(X[:30], X))
    assert cosine(subset.weights[:, None] * X[subset.indices], X) > subset.match
    assert subset.weights.min() >= 0
    assert subset.weights.sum() == pytest.approx(1500)


def test_no_single_swap_helps_a_target():
    X, target = gradients(60, 40), gradients(5, 40)
    chosen = list(match(X, 6, target=target))
    for slot in range(6):
        for row in set(range(60)) - set(chosen):
            other = [*chosen[:slot], row, *chosen[slot + 1 :]]
            assert cosine(X[other], target) < cosine(X[chosen], target) + 1e-4


@pytest.mark.parametrize("count", [1000, 6000])
def test_copies_and_huge_rows_do_not_take_over(count):
    X, stray = gradients(count), torch.randn(6, 200)
    pool = torch.cat([X, stray[0].expand(count // 2, -1), 1e4 * stray[1:]])
    chosen = match(pool).indices
    assert (chosen >= count).sum() <= 1
    assert chosen.max() < len(pool) - 5
    assert cosine(pool[chosen], X) > cosine(X[match(X).indices], X) - 0.03


def test_rows_with_low_scores_neither_count_nor_are_chosen():
    X = torch.cat([gradients(), -gradients()])
    subset = match(X, scores=[1] * 1500 + [0] * 1500)
    assert max(subset) < 1500
    assert cosine(X[subset.indices], X[:1500]) > 0.9


def test_a_store_gives_what_a_tensor_gives(tmp_path):
    np.save(tmp_path / "X.npy", X := gradients())
    assert list(match(tmp_path / "X.npy")) == list(match(X))
    with pytest.raises(ValueError, match="add up to zero"):
        match(0 * X)


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.data())
@pytest.mark.slow
def test_any_request_gives_a_valid_subset(data):
    count, width = data.draw(st.integers(1, 40)), data.draw(st.integers(1, 5))
    size, distinct = data.draw(st.integers(1, count)), data.draw(st.integers(1, count))
    X = torch.randn(distinct, width, generator=seeded())[torch.arange(count) % distinct]
    X = X * data.draw(st.sampled_from([1e-25, 1.0, 1e25]))
    initial = list(range(count))[::-1][: data.draw(st.integers(0, size // 2))]
    classes = data.draw(st.integers(0, size - len(initial)))
    labels = torch.arange(count) % classes if classes else None
    target = data.draw(st.sampled_from([None, X[:1]]))
    subset = match(X, size, labels=labels, target=target, initial=initial)
    assert len(set(subset)) == len(subset) == size
    assert subset[: len(initial)] == initial
    assert subset.weights.sum() == pytest.approx(count)
    assert labels is None or len(labels[subset.indices].unique()) == classes
