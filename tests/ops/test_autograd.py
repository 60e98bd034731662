import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchid
from tests.reference import decaying, low_rank, seeded
from torchid.data_selection import select_batch

INDICES = torch.tensor([4, 0])


def outputs_of(X, **options):
    result = torchid.interpolative(X, 2, generator=seeded(), **options)
    return result.skeleton, result.interpolation, result.reconstruct(), result.error


FUNCTIONS = {
    "rows": outputs_of,
    "columns": lambda X: outputs_of(X, dim=-1),
    "osid": lambda X: outputs_of(X, method="sklupp", interpolation=torchid.OSID(1.5)),
    "interpolation_matrix": lambda X: torchid.interpolation_matrix(X, INDICES),
    "projection_error": lambda X: torchid.projection_error(X, INDICES),
    "error_curve": lambda X: torchid.error_curve(X, [4, 4, 0]),
    "select_batch": lambda X: select_batch(X, 2, initial=[1])[1],
    "mask": lambda X: outputs_of(X, mask=torch.tensor([[1, 1, 0, 1, 1], [0, 0, 1, 0, 0]])),
    "cur": lambda X: torchid.cur(X, 2, generator=seeded()).reconstruct(),
    "pivoted_qr": lambda X: torchid.pivoted_qr(X, 2)[:2],
    "svd": lambda X: torchid.interpolative(X, 2, generator=seeded()).svd()[1],
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_first_and_second_derivatives(name, dtype, place):
    X = place(torch.randn(2, 5, 4, dtype=dtype)).requires_grad_()
    # Torch's own complex SVD has no batched gradient.
    checks = {"fast_mode": True, "check_batched_grad": name != "svd"}
    forward = {"check_forward_ad": True, "check_batched_forward_grad": name != "svd"}
    assert gradcheck(FUNCTIONS[name], X, **checks, **forward)
    assert gradgradcheck(FUNCTIONS[name], X, check_fwd_over_rev=True, **checks)


def test_large_float32_gradients_match_plain_autograd(place):
    X = place(decaying(3000, 200, 0.97, torch.float32)).requires_grad_()
    result = torchid.interpolative(X, 40)
    direction = torch.randn(3000, 40)
    (1e3 * result.error + (result.interpolation.cpu() * direction).mean()).backward()
    reference = X.detach().cpu().double().requires_grad_()
    skeleton = reference[result.indices.cpu()]
    weights = reference @ torch.linalg.pinv(skeleton)
    error = (reference - weights @ skeleton).norm() / reference.norm()
    (1e3 * error + (weights * direction).mean()).backward()
    assert (X.grad.cpu() - reference.grad).norm() < 1e-4 * reference.grad.norm()


def count_nodes(node):
    return 0 if node is None else 1 + sum(count_nodes(child) for child, _ in node.next_functions)


def test_the_graph_does_not_grow_with_the_loop():
    X = torch.randn(60, 50, requires_grad=True)
    short, long = (torchid.interpolative(X, rank, method="srp").error.grad_fn for rank in (2, 40))
    assert count_nodes(short) == count_nodes(long)


@pytest.mark.parametrize(
    "function",
    [
        lambda X: torchid.cur(X, 6).reconstruct(),
        lambda X: torch.matmul(*torchid.pivoted_qr(X)[:2]),
        lambda X: torchid.projection_error(X, [0, 1, 2, 3, 4]),
    ],
)
@pytest.mark.parametrize("rank", [0, 2])
def test_rank_deficient_input_has_finite_gradients(function, rank, place):
    X = place(low_rank(12, 9, rank, torch.float32).round()[[0, 1] * 6]).requires_grad_()
    function(X).sum().backward()
    assert X.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_gradients(dtype, place):
    X = place(torch.randn(30, 20).to(dtype)).requires_grad_()
    reference = X.detach().float().requires_grad_()
    for leaf in (X, reference):
        torchid.projection_error(leaf, INDICES).backward()
    torch.testing.assert_close(X.grad.float(), reference.grad, rtol=0.02, atol=1e-5)


def training_step(X):
    result = torchid.interpolative(X * 2, 5, method="cpqr")
    return (
        result.error + result.interpolation.square().mean() + torchid.projection_error(X, INDICES)
    )


def value_and_gradient(step, X):
    leaf = X.clone().requires_grad_()
    loss = step(leaf)
    return loss.detach(), torch.autograd.grad(loss, leaf)[0]


def test_autocast_changes_nothing(device):
    X = torch.randn(40, 30, device=device)
    expected = value_and_gradient(training_step, X)
    with torch.autocast(device.type, dtype=torch.bfloat16):
        torch.testing.assert_close(value_and_gradient(training_step, X), expected)


def test_inference_mode(device):
    X = torch.randn(40, 30, device=device, requires_grad=True)
    expected = training_step(X).detach()
    with torch.inference_mode():
        torch.testing.assert_close(training_step(X), expected)


@pytest.mark.slow
def test_compile(device):
    X = torch.randn(40, 30, device=device)

    def step(X):
        return training_step(X) + torchid.interpolative(X, 3, method="cpqr").reconstruct().mean()

    compiled = torch.compile(step, backend="aot_eager")
    for _ in range(2):
        torch.testing.assert_close(value_and_gradient(compiled, X), value_and_gradient(step, X))
