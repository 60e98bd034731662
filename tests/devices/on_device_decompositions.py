"""What can be shown about CUDA and MPS without either."""

import pytest
import scipy.linalg
import torch

import torchid
from tests.devices import simulated
from tests.devices.simulated import DEVICE, DeviceViolation, Simulation
from tests.reference import ADAPTIVE, METHODS, decaying, seeded


def everything(X, method):
    result = torchid.interpolative(X, 6, method=method, generator=seeded())
    loss = result.error.sum() + result.reconstruct().abs().sum()
    loss = loss + torchid.projection_error(X, [1, 2], dim=-1).sum()
    X = X.detach(), torch.autograd.grad(loss, X)[0]
    X, gradient = X
    return [
        result.indices,
        result.interpolation,
        result.error,
        gradient,
        torchid.skeleton_indices(X, 6, method=method, initial=[3], generator=seeded()),
        torchid.cur(X, 4, method=method, generator=seeded()).U,
        torchid.pivoted_qr(X, 4, method=method, generator=seeded()).R,
        result.svd()[1],
    ]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("method", [*METHODS, torchid.SkLUPP("sparse_sign"), torchid.Gain(2, 4, 8)])
def test_one_code_path_serves_a_strict_device(method, dtype):
    X = torch.randn(2, 30, 24, dtype=dtype)
    expected = everything(X.clone().requires_grad_(), method)
    with Simulation() as simulation:
        results = everything(X.to(DEVICE).requires_grad_(), method)
        assert all(result.device == DEVICE for result in results)
        results = [result.cpu() for result in results]
    torch.testing.assert_close(results, expected, rtol=1e-3, atol=1e-3)
    assert simulation.lacking_on_mps() == []


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize(
    ("dtype", "scale", "rtol"), [(torch.float32, 1e25, 2e-5), (torch.float16, 1e3, 1e-2)]
)
def test_scaling_recomputing_and_device_randomness(method, dtype, scale, rtol):
    X = (decaying(2500, 40, 0.6) * scale).to(dtype)
    with Simulation():
        assert torchid.interpolative(X.to(DEVICE), rtol=rtol, method=method).error.cpu() <= rtol


@pytest.mark.parametrize("method", ["rbrp", "rbgp", "srp", "cpqr"])
def test_a_batch_of_small_matrices_never_waits(method):
    X = torch.stack([decaying(30, 24, rate, torch.float32) for rate in (0.9, 0.5, 0.3)])
    mask = torch.arange(30) < torch.tensor([[30], [4], [30]])
    with Simulation() as simulation:
        placed, real = X.to(DEVICE).requires_grad_(), mask.to(DEVICE)
        simulation.synchronisations = 0
        result = torchid.interpolative(placed, 10, method=method, mask=real)
        draw = torchid.draw_skeleton(placed, 10, scores=placed.sum(-1), mask=real)
        (result.error.sum() + draw.log_prob.sum() + draw.gather(placed).sum()).backward()
        assert simulation.synchronisations == 0
        indices, errors, gradient = (x.cpu() for x in (result.indices, result.errors, placed.grad))
        reconstructed, error = result.reconstruct().cpu(), result.error.cpu()
    expected = torchid.error_curve(X.double(), indices, mask=mask).float()
    torch.testing.assert_close(errors, expected, rtol=0.05, atol=1e-6)
    X = X * mask[..., None]
    true = (reconstructed - X).norm(dim=(1, 2)) / X.norm(dim=(1, 2))
    torch.testing.assert_close([error, true], [expected[:, -1]] * 2, rtol=0.1, atol=1e-6)
    assert gradient.isfinite().all()
    assert simulation.lacking_on_mps() == []


def test_nan_is_named_on_a_device():
    with Simulation(), pytest.raises(RuntimeError, match="X contains NaN"):
        torchid.skeleton_indices(torch.full((2, 5, 3), torch.nan).to(DEVICE), 2)


def test_a_tall_matrix_on_a_strict_device():
    X = torch.randn(40_001, 8)
    with Simulation():
        indices = torchid.skeleton_indices(X.to(DEVICE), 5, generator=seeded()).cpu()
    assert torch.equal(indices, torchid.skeleton_indices(X, 5, generator=seeded()))


def synchronisations(method, rank):
    X = torch.randn(3500, 250)
    with Simulation() as simulation:
        torchid.interpolative(X.to(DEVICE), rank, method=method)
    return simulation.synchronisations


@pytest.mark.parametrize(
    "method", [torchid.RBRP, torchid.BRP, torchid.RBGP, torchid.BGP, torchid.ARP, torchid.Gain]
)
def test_synchronisations_follow_the_blocks_not_the_rank(method):
    # Eight times the pivots in the same three blocks; the filter may add a fourth.
    assert synchronisations(method(32), 90) <= 1.4 * synchronisations(method(4), 11)


def test_the_count_exposes_a_sequential_method():
    assert synchronisations("srp", 90) > 5 * synchronisations("srp", 11)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda X: X.double(), "double precision"),
        (lambda X: X.cpu().double().to(DEVICE), "double precision"),
        (lambda X: torch.rand(2, device=DEVICE, generator=seeded()), "mixes devices"),
        (lambda X: X + torch.ones(4), "same device"),
    ],
)
def test_the_simulation_catches_faults(fault, message):
    with Simulation(), pytest.raises((DeviceViolation, RuntimeError), match=message):
        fault(torch.ones(4, 4).to(DEVICE))


def test_a_kernel_that_mps_lacks_is_listed(monkeypatch):
    kernels = simulated._mps_kernels() - {"geqrf"}  # Later releases of torch have it.
    monkeypatch.setattr(simulated, "_mps_kernels", lambda: kernels)
    with Simulation() as simulation:
        torch.geqrf(torch.ones(4, 4).to(DEVICE) + 1)
    assert simulation.lacking_on_mps() == ["geqrf"]


def test_pivoted_qr_synchronises_by_blocks():
    counts, X = [], torch.randn(600, 500)
    for rank in (30, 100, 200):
        with Simulation() as simulation:
            permutation = torchid.pivoted_qr(X.to(DEVICE), rank).permutation.cpu()
        counts.append(simulation.synchronisations)
    assert counts[1] <= counts[0] + 4
    assert counts[2] <= 2 * counts[0]
    # Further on, float32 meets near ties.
    assert (
        permutation[:100].tolist() == scipy.linalg.qr(X.double(), pivoting=True)[2][:100].tolist()
    )


def test_batched_gain_copies_less_than_its_input():
    X = torch.randn(8, 128, 64)
    with Simulation() as simulation:
        error = torchid.interpolative(X.to(DEVICE), 16, method="gain").error.cpu()
    assert simulation.bytes_to_host < X.nbytes / 2
    torch.testing.assert_close(error, torchid.interpolative(X, 16, method="gain").error)


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("method", ["rbrp", "arp", "cpqr"])
def test_kernels_and_streams_on_a_strict_device(method, shape):
    def results(X):
        X = X.requires_grad_()
        options = {"method": method, "generator": seeded()}
        found = torchid.pivoted_cholesky(X, 6, kernel=lambda P, Q: (P @ Q.mT / 9).exp(), **options)
        gradient = torch.autograd.grad(found.error.sum() + found.factor.sum(), X)[0]
        columns = torchid.interpolative(X.split(7, -2), 2, dim=-1, **options)
        return [found.factor, found.indices, found.error, gradient, columns.interpolation]

    X = torch.randn(*shape, 40, 3)
    expected = results(X.clone())
    with Simulation() as simulation:
        found = results(X.to(DEVICE))
        assert all(result.device == DEVICE for result in found)
        found = [result.cpu() for result in found]
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
    assert simulation.lacking_on_mps() == []
