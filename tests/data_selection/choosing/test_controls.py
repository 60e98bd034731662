import pickle
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from tests.data_selection.choosing.test_select import blobs
from tests.reference import low_rank, seeded
from torchid.data_selection import select, select_batch


def test_size_as_a_fraction():
    X = torch.randn(200, 4)
    assert [len(select(X, size)) for size in (0.1, 1e-6, 1.0, 1)] == [20, 1, 200, 1]


@pytest.mark.parametrize("each", [60, 2000])
@pytest.mark.parametrize("spread", [0.01, 0.4])
@pytest.mark.slow
def test_scores_prefer_good_rows_and_stay_diverse(each, spread):
    X, labels = blobs([each] * 8, spread=spread)
    scores = torch.rand(len(X)) * (1 + (labels == 0))
    chosen = select(X, 16, scores=scores).indices
    assert len(labels[chosen].unique()) == 8
    assert (scores / (1 + (labels == 0)))[chosen].mean() > 0.8
    same = (select(X, 16, scores=s, generator=seeded()) for s in (None, [3] * len(X)))
    assert list(next(same)) == list(next(same))


def test_a_budget_buys_more_coverage_than_ignoring_costs():
    X, costs = blobs([100] * 30, spread=0.3)[0], 1 + 9 * torch.rand(3000)
    subset = select(X, costs=costs, budget=100)
    assert 97 < costs[subset.indices].sum() <= 100
    assert subset.coverage > 1.1 * select(X, 18).coverage


@settings(derandomize=True, max_examples=120, deadline=None)
@given(st.data())
@pytest.mark.slow
def test_a_budget_is_kept_under_any_request(data):
    count, classes = data.draw(st.integers(4, 50)), data.draw(st.integers(0, 3))
    X = torch.randn(data.draw(st.integers(1, count)), 3, generator=seeded()).repeat(50, 1)[:count]
    costs = torch.randint(data.draw(st.integers(0, 1)), 9, (count,), generator=seeded())
    initial, budget = [3][: data.draw(st.integers(0, 1))], data.draw(st.integers(32, 400))
    size = data.draw(st.none() | st.integers(4, count))
    labels = torch.arange(count) % classes if classes else None
    subset = select(
        X,
        size,
        costs=costs,
        budget=budget,
        labels=labels,
        initial=initial,
        target=data.draw(st.sampled_from([None, X[:2]])),
        scores=data.draw(st.sampled_from([None, torch.arange(count)])),
    )
    assert costs[subset.indices].sum() <= budget
    assert 0 < len(set(subset)) == len(subset) <= (size or count)
    assert subset[: len(initial)] == initial
    assert labels is None or len(labels[subset.indices].unique()) == classes


def test_assignments_and_the_curve_against_all_pairs():
    X = torch.randn(400, 10)
    subset = select(X, 30)
    distances = torch.cdist(X, X[subset.indices])
    assert torch.equal(subset.assignments, distances.argmin(1))
    expected = torch.exp(-2 * (distances.cummin(1).values / torch.pdist(X).median()) ** 2).mean(0)
    torch.testing.assert_close(subset.curve, expected, rtol=2e-3, atol=0)
    assert subset.curve_table().split()[-2:] == ["30", f"{subset.coverage:.3f}"]
    assert len(subset.plot_curve(Figure().subplots()).lines[0].get_xdata()) == 30


def test_a_subset_that_the_release_pickled():
    subset = pickle.loads((Path(__file__).parents[2] / "stored/subset-1.pickle").read_bytes())
    assert (repr(subset)[:19], subset.assignments) == ("Subset(2 of 5 rows,", None)
    assert len(subset.plot(Figure().subplots()).collections) == 2


ONES = [1.0] * 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 1.5}, "fraction"),
        ({"size": 2, "scores": ONES[1:]}, r"scores has shape \(9,\) for 10 rows"),
        ({"budget": 2, "costs": [*ONES[1:], -1]}, r"costs\[9\] is -1"),
        ({"size": 2, "scores": [0] * 10}, "all zero"),
        ({"size": 2, "scores": ONES, "method": "rbrp"}, "takes no scores"),
        ({"budget": 2, "costs": [float("inf"), *ONES[1:]]}, r"costs\[0\] is inf"),
        ({"budget": 0.5, "costs": ONES}, "cheapest row"),
        ({"budget": 2, "costs": ONES, "labels": range(10)}, "each class"),
        ({"budget": 2, "costs": ONES, "initial": [0, 1, 2]}, "initial rows"),
        ({"budget": 2, "costs": ONES, "rtol": 0.1}, "Give one of them"),
        ({"size": 2, "quotas": "fair"}, "'proportional' or 'equal'"),
        ({"budget": float("nan"), "costs": ONES}, "finite"),
        ({"budget": 2}, "go together"),
        ({"size": 2, "costs": ONES}, "go together"),
    ],
)
def test_bad_controls(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        select(torch.randn(10, 3), **options)


def weighted_sum(X, indices, weights):
    return (weights[..., None] * X.take_along_dim(indices[..., None], -2)).sum(-2)


@pytest.mark.parametrize("rank", [2, 5])
def test_a_batchs_sum_is_exact_up_to_its_rank(rank, place):
    X = place(torch.stack([low_rank(30, 12, rank) for _ in range(6)]).view(2, 3, 30, 12))
    indices, weights = select_batch(X.requires_grad_(), 5)
    assert (indices.shape, indices.device) == ((2, 3, 5), X.device)
    torch.testing.assert_close(weighted_sum(X, indices, weights), X.sum(-2))
    assert torch.autograd.grad(weights.square().sum(), X)[0].isfinite().all()


def test_a_batchs_weights_are_least_squares_and_differentiable():
    X = torch.randn(2, 9, 6, dtype=torch.float64, requires_grad=True)
    indices, weights = select_batch(X, 3)
    expected = torch.linalg.lstsq(X[0, indices[0]].T, X[0].sum(0)).solution
    torch.testing.assert_close(weights[0], expected)
    assert torch.autograd.gradcheck(lambda X: select_batch(X, 3)[1], X)
    with pytest.raises(ValueError, match="size is 10"):
        select_batch(X, 10)
