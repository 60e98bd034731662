"""The learned draw, against enumeration, a naive loop, and torch's transforms."""

import itertools
import math
from collections import Counter

import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchid
from tests.processes import run_processes
from tests.reference import seeded
from torchid import draw_skeleton


def naive_log_prob(X, scores, order, diversity):
    total = 0
    for step, row in enumerate(order):
        taken = list(order[:step])
        residuals = X - X @ torch.linalg.pinv(X[taken]) @ X[taken]
        others = [each for each in range(len(X)) if each not in taken]
        logits = scores[others] + diversity * residuals[others].abs().square().sum(1).log()
        total = total + logits.log_softmax(0)[others.index(row)]
    return total


@pytest.mark.parametrize("diversity", [0, 0.5, 1, 2])
def test_the_law_is_the_enumerated_one(diversity):
    X, scores = torch.randn(5, 4), torch.randn(5)
    draw = draw_skeleton(X.expand(20_000, 5, 4), 3, scores=scores, diversity=diversity)
    orders = list(itertools.permutations(range(5), 3))
    exact = torch.stack([naive_log_prob(X.double(), scores, o, diversity) for o in orders])
    assert float(exact.exp().sum()) == pytest.approx(1)
    drawn = [orders.index(tuple(row)) for row in draw.indices.tolist()]
    torch.testing.assert_close(draw.log_prob.double(), exact[drawn], atol=2e-3, rtol=0)
    counts, expected = torch.tensor(drawn).bincount(minlength=60), 20_000 * exact.exp()
    chi_square = ((counts - expected).square() / expected)[expected > 3].sum()
    assert stats.chi2.sf(float(chi_square), int((expected > 3).sum())) > 1e-4


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_gradients_are_exact(dtype):
    X = torch.randn(2, 6, 4, dtype=dtype, requires_grad=True)
    scores = torch.randn(2, 6, dtype=torch.float64, requires_grad=True)
    mask = torch.arange(6) < torch.tensor([[6], [2]])

    def draw(X, scores):
        return draw_skeleton(X, 3, scores=scores, diversity=0.7, mask=mask, generator=seeded())

    assert torch.autograd.gradcheck(
        lambda *x: draw(*x).log_prob, (X, scores), check_forward_ad=True
    )
    assert torch.autograd.gradgradcheck(lambda *x: draw(*x).log_prob, (X, scores), fast_mode=True)
    assert torch.autograd.gradcheck(lambda X: draw(X, scores.detach()).gather(X), X)


@pytest.mark.parametrize("temperature", [1, 3])
def test_gather_is_exact_and_passes_the_softmaxs_gradient(temperature):
    X, values, scores = torch.randn(6, 4), torch.randn(6, 2), torch.randn(6, requires_grad=True)
    draw = draw_skeleton(X, 1, scores=scores, temperature=temperature, generator=seeded())
    assert torch.equal(draw.gather(values), values[draw.indices])
    assert draw.indices == draw_skeleton(X, 1, scores=scores, generator=seeded()).indices
    soft = ((scores + X.square().sum(1).log()) / temperature).softmax(0) @ values
    found, expected = (torch.autograd.grad(x.sum(), scores) for x in (draw.gather(values), soft))
    torch.testing.assert_close(found, expected)
    assert draw.gather(torch.arange(6)[:, None]).flatten() == draw.indices


def test_the_special_cases():
    X, scores = torch.randn(8, 30, 12), torch.randn(8, 30)
    random = torchid.skeleton_indices(X, 5, method="srp", generator=seeded())
    assert torch.equal(draw_skeleton(X, 5, generator=seeded()).indices, random)
    greedy = torchid.skeleton_indices(X, 5, method="cpqr")
    assert torch.equal(draw_skeleton(X, 5, sample=False).indices, greedy)
    best = draw_skeleton(X, 20, scores=300 * scores, diversity=0, sample=False)
    assert torch.equal(best.indices, scores.topk(20).indices)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("scale", [1e-3, 1, 300])
def test_copies_zeros_padding_and_a_high_rank(dtype, scale):
    X = (scale * torch.randn(4, 3, 8))[:, torch.arange(9) % 3]
    X[1], X[2, 4:], X[3] = 0, math.nan, math.nan
    mask = torch.arange(9) < torch.tensor([[9], [9], [4], [0]])
    X, scores = X.to(dtype).requires_grad_(), torch.randn(4, 9).masked_fill(~mask, math.nan)
    draw = draw_skeleton(X, 11, scores=scores.requires_grad_(), mask=mask)
    assert draw.mask.sum(1).tolist() == [9, 9, 4, 0]
    assert sorted((draw.indices[0, :3] % 3).tolist()) == [0, 1, 2]
    for indices, is_real in zip(draw.indices, draw.mask, strict=True):
        assert sorted(indices[is_real].tolist()) == list(range(int(is_real.sum())))
    rows = draw.gather(X)
    assert rows.dtype == dtype
    assert not rows[~draw.mask].any()
    (draw.log_prob.sum() + rows.float().sum() / scale).backward()
    assert X.grad.isfinite().all()
    assert scores.grad.isfinite().all()
    assert not X.grad[~mask].any()


def test_a_rank_for_each_member():
    X, ranks = torch.randn(3, 8, 6), torch.tensor([4, 1, 0])
    scores = torch.zeros(3, 8)
    draw = draw_skeleton(X, ranks, generator=seeded())
    assert draw.mask.sum(1).tolist() == [4, 1, 0]
    for member in (0, 1):
        order = draw.indices[member, : ranks[member]].tolist()
        expected = naive_log_prob(X[member], scores[member], order, 1)
        torch.testing.assert_close(draw.log_prob[member], expected)
    assert draw.log_prob[2] == 0
    mapped = torch.vmap(lambda X, r: draw_skeleton(X, r, max_rank=4, sample=False))(X, ranks)
    assert torch.equal(mapped.mask, draw.mask)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": torch.full((5,), math.nan)}, "NaN or \\+inf"),
        ({"scores": torch.zeros(5, 1)}, "squeeze"),
        ({"diversity": -1}, "diversity"),
        ({"temperature": 0}, "temperature"),
        ({"rank": torch.tensor(-1)}, "negative"),
        ({"X": torch.full((5, 3), math.inf)}, "NaN or infinity"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        draw_skeleton(**{"X": torch.randn(5, 3), "rank": 2} | options)


def loss_of(pool, X):
    rows, draw = pool(X)
    return rows.square().sum() + draw.log_prob.sum()


@pytest.mark.parametrize("way", ["vmap", "compile", "checkpoint", "autocast"])
def test_the_layer_under_transforms(way):
    pool, X = torchid.nn.SkeletonPool(3, nn.Linear(6, 1)), torch.randn(4, 10, 6).requires_grad_()
    pool.train(way == "checkpoint")
    ways = {
        "vmap": lambda: torch.vmap(lambda X: loss_of(pool, X))(X).sum(),
        "compile": lambda: torch.compile(loss_of, backend="aot_eager", fullgraph=True)(pool, X),
        "checkpoint": lambda: checkpoint(loss_of, pool, X, use_reentrant=False),
        "autocast": lambda: torch.autocast("cpu")(loss_of)(pool, X),
    }
    found = []
    for call in (ways[way], lambda: loss_of(pool, X)):
        torch.manual_seed(0)
        found.append(torch.autograd.grad(call(), [X, pool.scorer.weight]))
    tolerance = 0.1 if way == "autocast" else 1e-4
    torch.testing.assert_close(*found, atol=tolerance, rtol=tolerance)


def test_a_compiled_layer_draws_anew_and_is_greedy_in_evaluation():
    pool, X = torchid.nn.SkeletonPool(3), torch.randn(8, 20, 6)
    compiled = torch.compile(pool, backend="aot_eager", fullgraph=True)
    assert not torch.equal(compiled(X)[0], compiled(X)[0])
    assert torch.equal(pool.eval()(X)[0], pool(X)[0])


def _learns(rank):
    """The rows that matter are short, so only a trained scorer keeps them."""
    torch.manual_seed(rank)
    pool = nn.parallel.DistributedDataParallel(torchid.nn.SkeletonPool(2, nn.Linear(8, 1)))
    optimizer = torch.optim.Adam(pool.parameters(), 0.3)
    for _ in range(40):
        X = torch.randn(32, 12, 8) * torch.tensor([0.3] * 2 + [1] * 10)[:, None]
        X[:, :, 0] = torch.arange(12) < 2
        optimizer.zero_grad()
        (-pool(X)[0][..., 0].mean()).backward()
        optimizer.step()
    return Counter(pool.eval()(X)[1].indices.flatten().tolist())


def test_a_loss_teaches_the_layer_under_ddp(tmp_path):
    for kept in run_processes(_learns, 2, tmp_path):
        assert kept[0] + kept[1] > 60
