import datasets
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import torchid
from tests.reference import METHODS, low_rank, seeded
from torchid._selection.geometry import nearest
from torchid._selection.strategies import cover as _cover
from torchid._selection.strategies import kernel_pivots as _kernel_pivots
from torchid._selection.strategies.kernel_pivots import kernel_pivots
from torchid._selection.strategies.swaps import refine
from torchid.data_selection import select


def blobs(counts, width=16, spread=0.05):
    labels = torch.repeat_interleave(torch.tensor(counts))
    return torch.randn(len(counts), width)[labels] + spread * torch.randn(
        len(labels), width
    ), labels


def assert_valid(subset, count, size):
    assert subset.indices.dtype == torch.int64
    assert len(set(subset)) == len(subset) == size
    assert 0 <= min(subset) <= max(subset) < count
    assert subset.weights.min() >= 1
    assert subset.weights.sum() == count
    assert 0 < subset.coverage <= 1


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.data())
@pytest.mark.slow
def test_any_request_gives_a_valid_subset(data):
    count, width = data.draw(st.integers(1, 60)), data.draw(st.integers(1, 5))
    size, distinct = data.draw(st.integers(1, count)), data.draw(st.integers(1, count))
    X = torch.randn(distinct, width, generator=seeded())[torch.arange(count) % distinct]
    initial = list(range(count))[::-1][: data.draw(st.integers(0, size // 2))]
    classes = data.draw(st.integers(0, size - len(initial)))
    labels = torch.arange(count) % classes if classes else None
    subset = select(
        X * data.draw(st.sampled_from([0.0, 1e-25, 1.0, 1e25])),
        size,
        method=data.draw(st.sampled_from(["kernel", "kernel", "rbrp", "uniform"])),
        labels=labels,
        target=data.draw(st.sampled_from([None, X[:2] * 0])),
        initial=initial,
    )
    assert_valid(subset, count, size)
    assert subset[: len(initial)] == initial
    assert labels is None or len(labels[subset.indices].unique()) == classes


@pytest.mark.parametrize("method", ["kernel", *METHODS, torchid.RBRP(8)])
def test_five_distinct_rows_give_eighty_indices(method, device):
    X = torch.cat([torch.randn(4, 6), torch.zeros(1, 6)]).repeat(20, 1).to(device)
    subset = select(X, 80, method=method)
    assert_valid(subset, 100, 80)
    # These two never draw a zero row while another is left.
    if method not in ("sqnorm", "leverage"):
        assert subset.coverage == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("width", [2, 64])
def test_every_cluster_gets_a_row_and_its_weight(width):
    counts = [2500, 900, 300, 100, 60, 60, 40]
    X, labels = blobs(counts, width, 0.01)
    subset = select(X, 14)
    assert torch.bincount(labels[subset.indices], subset.weights).tolist() == counts


def test_a_tight_majority_keeps_its_row_through_the_swaps():
    X = torch.cat([1e-3 * torch.randn(1500, 8) + 5, torch.randn(1500, 8)])
    assert 1 <= (select(X, 60).indices < 1500).sum() <= 3


def test_weights_and_coverage_against_all_pairs():
    X = torch.randn(400, 10)
    subset = select(X.numpy(), 30)
    distances, owners = torch.cdist(X, X[subset.indices]).min(1)
    assert torch.equal(subset.weights, torch.bincount(owners).float())
    expected = torch.exp(-2 * distances**2 / torch.pdist(X).median() ** 2).mean()
    assert subset.coverage == pytest.approx(float(expected), rel=1e-3)
    assert subset.coverage > 1.1 * select(X, 30, method="uniform").coverage


def test_kernel_pivots_against_a_dense_greedy_loop():
    X = torch.randn(80, 5)
    residual, expected = torch.exp(-2 * torch.cdist(X, X).double() ** 2 / 9), []
    for _ in range(15):
        gains = residual.square().sum(1) / (residual.diag() + 0.05)
        gains[expected] = -1
        expected.append(pivot := int(gains.argmax()))
        residual = residual - residual[pivot].outer(residual[pivot]) / (
            residual[pivot, pivot] + 0.05
        )
    assert kernel_pivots(X, [torch.arange(80)], 9.0, 15, None, 0).tolist() == expected


def test_neighbours_against_all_pairs():
    X, others = torch.randn(50, 6).double(), torch.randn(1003, 6).double()
    expected = torch.cdist(X, others).square().topk(9, largest=False)
    torch.testing.assert_close(nearest(X, others, 9), tuple(expected))


def test_swaps_end_where_no_single_swap_helps_much():
    X = torch.randn(120, 4)
    distances = torch.cdist(X, X).square().fill_diagonal_(torch.inf)
    distances.diagonal().copy_(distances.amin(1))
    chosen = refine(X, torch.arange(12), 2, torch.ones(120), torch.ones(120), torch.ones(1, 120))
    assert chosen[:2].tolist() == [0, 1]
    cost = distances[:, chosen].amin(1).sum()
    for slot in range(2, 12):
        without = distances[:, chosen[torch.arange(12) != slot]].amin(1, keepdim=True)
        assert distances.minimum(without).sum(0).min() > 0.985 * cost


def test_a_pool_of_many_regions(monkeypatch):
    monkeypatch.setattr(_cover, "_REGION", 300)
    monkeypatch.setattr(_kernel_pivots, "_LAZY_POINTS", 300)
    X, labels = blobs([150] * 40)
    subset = select(X, 45, initial=[7, 5999])
    assert subset[:2] == [7, 5999]
    assert len(labels[subset.indices].unique()) == 40


def test_a_tolerance_decides_the_size():
    X, _ = blobs([50] * 6, spread=0.01)
    assert len(select(X, rtol=0.1)) == 6
    assert len(select(X, 4, rtol=0.1)) == 4
    assert len(select(low_rank(90, 20, 5), rtol=1e-6, method="rbrp")) == 5
    X = torch.randn(300, 3).double()
    chosen = select(X, rtol=0.2).indices
    K = torch.exp(-2 * torch.cdist(X, X) ** 2 / torch.pdist(X).median() ** 2)

    def error(rows):
        return (1 - (K[:, rows] @ K[rows][:, rows].inverse() @ K[rows]).diag().mean()).sqrt()

    assert error(chosen) <= 0.2 < error(chosen[:-1])


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize(("distinct", "copies"), [(40, 5), (700, 8)])
def test_a_tight_tolerance_takes_no_copy(distinct, copies, rtol):
    X = torch.randn(distinct, 16).repeat(copies, 1)
    chosen = select(X, rtol=rtol).indices
    assert len(set((chosen % distinct).tolist())) == len(chosen) > 0.9 * distinct


def test_labels_keep_a_class_that_looks_like_the_others():
    labels = ["common"] * 890 + ["some"] * 109 + ["rare"]
    picked = [labels[row] for row in select(torch.randn(1000, 4), 20, labels=labels)]
    assert [picked.count(name) for name in ("common", "some", "rare")] == [17, 2, 1]


def test_rows_already_chosen_are_not_covered_again():
    X, labels = blobs([40] * 6)
    subset = select(X, 6, initial=[0, 40, 80])
    assert sorted(labels[subset.indices[3:]].tolist()) == [3, 4, 5]


def test_a_target_is_served_whole_and_without_copies():
    originals, topics = blobs([60] * 5, 32, 0.5)
    X = originals.repeat(4, 1) + 1e-3 * torch.randn(1200, 32)
    target = originals[[*range(9), 60, 61, 62]] + 0.3 * torch.randn(12, 32)
    chosen = select(X, 40, target=target).indices % 300
    assert len(chosen.unique()) == 40
    first, second = torch.bincount(topics[chosen]).tolist()
    assert first > second >= 5


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_large_offsets_neither_overflow_nor_cancel(dtype):
    X, labels = blobs([30] * 8, 768)
    assert len(labels[select((X + 100).to(dtype), 8).indices].unique()) == 8


@pytest.mark.slow
def test_the_seed_decides_and_the_global_state_is_untouched():
    X = torch.randn(6000, 8)
    state = torch.get_rng_state()
    first, again, other = (list(select(X, 10, generator=seeded(seed))) for seed in (0, 0, 1))
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), state)


def test_the_result_feeds_datasets_and_plots():
    subset = select(torch.randn(50, 3, requires_grad=True), 5)
    table = datasets.Dataset.from_dict({"row": range(50)})
    for positions in (subset, subset.indices):
        assert list(table.select(positions)["row"]) == list(subset)
        assert list(torch.utils.data.Subset(range(50), positions)) == list(subset)
    axes = subset.plot(Figure().subplots())
    assert [len(dots.get_offsets()) for dots in axes.collections] == [50, 5]


X = torch.randn(10, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"embeddings": X.index_fill(0, torch.tensor(7), np.nan)},
            "embeddings contains NaN.*row 7",
        ),
        ({"embeddings": X[None]}, "real matrix"),
        ({"size": 11}, "size is 11, but embeddings has only 10 rows"),
        ({"size": 0}, "size must be at least 1"),
        ({"size": None}, "Give size, rtol or both"),
        ({"labels": [0] * 9}, "labels has 9 entries for 10 rows"),
        ({"labels": range(10)}, "10 classes"),
        ({"labels": [0] * 9 + [{}]}, r"labels\[9\]"),
        ({"target": torch.ones(2, 5)}, "target has width 5"),
        ({"target": X / 0}, "target contains NaN"),
        ({"initial": [0, 1, 2, 3]}, "more than size=3"),
        ({"method": "kmeans"}, "kernel, herding, matching, rbrp"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        select(**{"embeddings": X, "size": 3} | arguments)


def test_herding_keeps_the_proportions_and_counts_copies_once():
    kinds = torch.arange(3).repeat_interleave(torch.tensor([1800, 900, 300]))
    rows = 3 * torch.eye(32)[kinds] + 0.5 * torch.randn(3000, 32)
    copies = rows[-1] + 1e-3 * torch.randn(3000, 32)
    kinds = torch.cat([kinds, torch.full((3000,), 2)])
    subset = select(torch.cat([rows, copies]), 100, method="herding", initial=[7])
    assert subset.indices[0] == 7
    for size in (30, 100):
        shares = kinds[subset.indices[:size]].bincount() / size
        torch.testing.assert_close(shares, torch.tensor([0.6, 0.3, 0.1]), atol=0.05, rtol=0)


def test_herding_spends_a_budget_without_favouring_cheap_rows():
    rows, costs = torch.randn(1000, 16), 1 + 9 * torch.rand(1000)
    spent = costs[select(rows, method="herding", costs=costs, budget=550).indices]
    assert 549 < spent.sum() <= 550
    assert abs(spent.mean() - costs.mean()) < 0.7
