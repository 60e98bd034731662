import itertools
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

import torchid
from benchmarks import matrices
from benchmarks.accelerated_qr import accelerated_qr
from benchmarks.matrices import gmm
from tests.reference import (
    decaying,
    heavy_axes,
    least_squares_error,
    low_rank,
    seeded,
    true_error,
    wide,
)
from torchid._numerics import candidates
from torchid._numerics.factorization import factor_rows
from torchid._numerics.rows import TensorRows
from torchid._selectors.gain.elimination import greedy_order
from torchid._selectors.gain.sampler import Sampler
from torchid._selectors.gain.swaps import _by_swaps


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(90, 70), (3000, 70)])
@pytest.mark.parametrize("method", ["cpqr", torchid.BGP(block_size=1)])
def test_greedy_pivots_are_scipys(method, shape, dtype, place):
    X = decaying(*shape, dtype=dtype)
    pivots = scipy.linalg.qr(X.T.numpy(), pivoting=True, mode="r")[1]
    assert torchid.skeleton_indices(place(X), 60, method=method).tolist() == pivots[:60].tolist()


def residual(X, chosen):
    return X - X @ np.linalg.pinv(X[list(chosen)]) @ X[list(chosen)] if len(chosen) else X


def assert_law(samples, law):
    counts = Counter(samples)
    assert set(counts) <= set(law)
    expected = np.array(list(law.values())) / sum(law.values()) * len(samples)
    assert scipy.stats.chisquare([counts[key] for key in law], expected).pvalue > 1e-3


@pytest.fixture
def tiny():
    return torch.randn(5, 4, generator=seeded(3)) * torch.tensor([2.0, 1.0, 1.0, 0.5])


def sequential_law(X, size):
    X, law = wide(X).numpy(), {}
    for order in itertools.permutations(range(len(X)), size):
        norms = [(abs(residual(X, order[:step])) ** 2).sum(1) for step in range(size)]
        law[order] = np.prod(
            [norm[row] / norm.sum() for norm, row in zip(norms, order, strict=True)]
        )
    return law


@pytest.fixture
def clustered():
    """Two pairs of close rows, so that many candidates must be rejected."""
    return torch.tensor([[3, 0, 0], [3, 0.8, 0.6], [0, 2, 0], [0.5, 2, 0.7], [0.6, 0.6, 1.2]])


def test_the_law_of_srp(tiny, place):
    samples = torchid.skeleton_indices(place(tiny).expand(8000, 5, 4), 2, method="srp")
    assert_law(list(map(tuple, samples.tolist())), sequential_law(tiny, 2))


@pytest.mark.parametrize("block_size", [1, 2, 3, 5])
@pytest.mark.parametrize("phase", [1, 1j])
def test_arp_draws_as_srp_does(clustered, block_size, phase, place):
    X = clustered * torch.tensor([1, phase, 1])
    many = place(X).expand(20_000, 5, 3)
    samples = torchid.skeleton_indices(many, 3, method=torchid.ARP(block_size))
    assert_law(list(map(tuple, samples.tolist())), sequential_law(X, 3))


@pytest.mark.slow
def test_arp_alone_draws_as_srp_does_and_brp_does_not(clustered):
    """Alone, a block runs to its end. In a batch it stops with the member that accepts fewest."""

    def samples(method, count):
        draws = (torchid.skeleton_indices(clustered, 3, method=method) for _ in range(count))
        return [tuple(sorted(draw.tolist())) for draw in draws]

    law = Counter()
    for order, chance in sequential_law(clustered, 3).items():
        law[tuple(sorted(order))] += chance
    assert_law(samples(torchid.ARP(4), 1000), law)
    with pytest.raises(AssertionError):
        assert_law(samples(torchid.BRP(3), 300), law)


def test_the_benchmarks_accelerated_peer(clustered):
    A = wide(clustered).numpy().T
    samples = [tuple(accelerated_qr(A, 2, 4, seed)[0].tolist()) for seed in range(3000)]
    assert_law(samples, sequential_law(clustered, 2))
    A = decaying(60, 40, 0.9).numpy().T
    columns, weights = accelerated_qr(A, 20, 8)
    np.testing.assert_allclose(weights, np.linalg.lstsq(A[:, columns], A)[0], atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("scale", [1e-18, 1, 1e18])
def test_a_large_batch_of_small_matrices_is_as_accurate_as_lapack(dtype, scale, place):
    X = torch.randn(40, 50, 30, dtype=dtype) * 0.9 ** torch.arange(30) * scale
    result = torchid.interpolative(place(X), 12, method="cpqr")
    pivots = [scipy.linalg.qr(wide(M).T.numpy(), pivoting=True, mode="r")[1][:12] for M in X]
    expected = torch.tensor(list(map(least_squares_error, X, pivots))).double()
    torch.testing.assert_close(true_error(X, result), expected, rtol=1e-3, atol=0)


def test_a_large_batch_with_awkward_members():
    X = torch.randn(32, 40, 30, dtype=torch.float64)
    X[0], X[1], X[2], X[3] = 0, low_rank(40, 30, 3), decaying(40, 30, 0.2), X[3, 0]
    result = torchid.interpolative(X, 16, initial=[7])
    assert all(len(set(row)) == 16 and row[0] == 7 for row in result.indices.tolist())
    errors = true_error(X, result)
    assert errors[:4].max() < 1e-9
    torch.testing.assert_close(result.error[4:], errors[4:])


@pytest.mark.parametrize("size", [2, 3])
def test_the_law_of_the_dpp(tiny, size, place):
    X = wide(tiny)
    law = {
        S: float(torch.det(X[list(S)] @ X[list(S)].T))
        for S in itertools.combinations(range(5), size)
    }
    samples = torchid.skeleton_indices(place(tiny).expand(8000, 5, 4), size, method="dpp")
    assert_law([tuple(sorted(sample)) for sample in samples.tolist()], law)


@pytest.mark.parametrize("method", ["sqnorm", "leverage", "uniform"])
def test_the_laws_of_plain_sampling(tiny, method):
    weights = {
        "sqnorm": tiny.square().sum(1),
        "leverage": torch.linalg.svd(tiny).U[:, :2].square().sum(1),
        "uniform": torch.ones(5),
    }[method]
    samples = torchid.skeleton_indices(tiny.expand(8000, 5, 4), 2, method=method)
    assert_law(samples[:, 0].tolist(), dict(enumerate(weights.tolist())))


def test_the_dpp_is_stable_at_a_rank_in_the_hundreds():
    X = decaying(500, 400, 0.93) * 1e4
    optimal = 0.93**300
    assert least_squares_error(X, torchid.skeleton_indices(X, 300, method="dpp")) < 20 * optimal


@pytest.mark.parametrize("by_steps", [False, True])
def test_rbrp_is_the_papers_algorithm(by_steps):
    X, block, rank = gmm(400, 90, 40).numpy(), 10, 50 if by_steps else 70
    generator, chosen = seeded(int(torch.randint(2**62, (), generator=seeded()))), []
    first = int(torch.randint(2**62, (), generator=generator)) if by_steps else None
    while len(chosen) < rank:
        if by_steps:
            generator, first = seeded(first), first + 1
        R = residual(X, chosen)
        clocks = -torch.log1p(-torch.rand(400, generator=generator)).numpy()
        drawn = np.argsort(-(R**2).sum(1) / clocks)[:block]
        triangle, order = scipy.linalg.qr(R[drawn].T, pivoting=True, mode="r")
        left = np.array([(triangle[i:, i:] ** 2).sum() for i in range(block)])
        chosen += drawn[order[left >= left[0] / block]].tolist()
    assert (
        torchid.skeleton_indices(X, rank, method=torchid.RBRP(block), generator=seeded()).tolist()
        == chosen[:rank]
    )


@pytest.mark.parametrize("method", [torchid.RBRP(16), "srp", "cpqr"])
def test_shortlists_save_passes_and_change_no_pivot(method, monkeypatch):
    X, passes, chunks = gmm(6000, 80, 60), [], TensorRows.chunks
    monkeypatch.setattr(TensorRows, "chunks", lambda *args: passes.append(1) or chunks(*args))
    lazy = torchid.skeleton_indices(X, 70, method=method, generator=seeded())
    lazy_passes = len(passes)
    monkeypatch.setattr(candidates, "_MAX_PENDING", 0)
    assert torch.equal(torchid.skeleton_indices(X, 70, method=method, generator=seeded()), lazy)
    assert lazy_passes < len(passes) - lazy_passes


def test_the_filter_keeps_all_of_an_orthogonal_block(monkeypatch):
    X, passes, chunks = torch.linalg.qr(torch.randn(66, 66)).Q, [], TensorRows.chunks
    monkeypatch.setattr(TensorRows, "chunks", lambda *args: passes.append(1) or chunks(*args))
    torchid.skeleton_indices(X, 66, method=torchid.RBRP(33))
    assert len(passes) == 2


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gain_is_greedy_on_the_error_when_it_sees_every_row(dtype):
    X, chosen = decaying(40, 30, 0.9, dtype), []
    for _ in range(8):
        others = [row for row in range(40) if row not in chosen]
        chosen.append(min(others, key=lambda row: least_squares_error(X, [*chosen, row])))
    assert torchid.skeleton_indices(X, 8, method=torchid.Gain(swap_rounds=0)).tolist() == chosen


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_swap_pass_takes_the_best_row_for_each_place(dtype):
    X = decaying(30, 20, 0.8, dtype)
    expected, used = list(range(6)), set(range(6))
    for place in range(1, 6):
        trials = [
            [*expected[:place], row, *expected[place + 1 :]] for row in range(30) if row not in used
        ]
        best = min(trials, key=lambda rows: least_squares_error(X, rows))
        without = least_squares_error(X, expected[:place] + expected[place + 1 :]) ** 2
        old, new = (without - least_squares_error(X, rows) ** 2 for rows in (expected, best))
        if new > 1.01 * old:
            expected = best
            used.add(best[place])
    state = factor_rows(TensorRows(X[None]), torch.arange(6)[None], keep_factor=False)
    assert expected != list(range(6))
    assert _by_swaps(Sampler(state, None, 4, 99, 99), state.basis, 1)[0].tolist() == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gain_does_not_overflow_on_spent_rows(dtype):
    X = low_rank(200, 30, 10, dtype).repeat(2, 1) * 1e6
    assert torchid.interpolative(X, 20, method="gain").error < 1e-4
    spent = greedy_order(torch.tensor([[[1.0, 0], [0, 0]]]), 1e12 * torch.eye(2)[None], 1, 1e-16)
    assert spent.tolist() == [[0]]


def test_gain_is_not_short_sighted_before_a_gap():
    X = matrices.snn(300)
    bar = least_squares_error(X, torchid.skeleton_indices(X, 30, method="cpqr"))
    greedy = torchid.interpolative(X, 30, method=torchid.Gain(swap_rounds=0))
    assert torchid.interpolative(X, 30, method="gain").error <= bar < greedy.error


@pytest.mark.parametrize(
    "method", ["rbrp", "rbgp", "srp", "arp", "cpqr", "gain", "sklupp", "skcpqr", "dpp"]
)
def test_adaptive_methods_escape_the_trap_for_norm_sampling(method):
    X = heavy_axes()
    assert least_squares_error(X, torchid.skeleton_indices(X, 20, method=method)) < 1e-12
    assert least_squares_error(X, torchid.skeleton_indices(X, 20, method="sqnorm")) > 1e-3


@pytest.mark.slow
def test_the_papers_ordering_on_the_gmm():
    X = gmm()

    def squared_error(choose):
        return np.median([least_squares_error(X, choose(seeded(seed))) ** 2 for seed in range(3)])

    def of(method):
        return squared_error(lambda g: torchid.skeleton_indices(X, 120, method=method, generator=g))

    adaptive = [of(method) for method in (torchid.RBRP(30), "srp", "cpqr")]
    with_replacement = squared_error(
        lambda g: torch.multinomial(X.square().sum(1), 120, True, generator=g)
    )
    assert all(1.7e-3 < error < 2.6e-3 for error in adaptive)
    assert 2 * max(adaptive) < of(torchid.BRP(30)) < 4e-2
    assert with_replacement > 0.12
    assert of(torchid.BGP(30)) > 0.4
