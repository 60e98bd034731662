"""The table in docs/operators.md, cell by cell, and the rules for randomness."""

import io
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import func
from torch._subclasses import FakeTensorMode
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchid
from tests.reference import METHODS, seeded
from torchid import cur, interpolative, pivoted_qr, skeleton_indices
from torchid.data_selection import select_batch

CHOOSERS = {
    "interpolative": lambda X, **o: (r := interpolative(X, **o)).reconstruct() * r.error,
    "skeleton_indices": lambda X, **o: X[skeleton_indices(X, **o)].square(),
    "cur": lambda X, **o: cur(X, **o).reconstruct(),
    "pivoted_qr": lambda X, **o: (r := pivoted_qr(X, **o)).Q @ r.R.square(),
}
GIVEN = {
    "interpolation_matrix": lambda X, **o: torchid.interpolation_matrix(X, [3, 0], **o),
    "projection_error": lambda X, **o: torchid.projection_error(X, [3, 0], **o),
    "error_curve": lambda X, **o: torchid.error_curve(X, [3, 0], **o),
    "select_batch": lambda X, **o: select_batch(X, 2, **o)[1],
}


def masked(function, **options):
    return lambda X: function(X, mask=torch.arange(X.shape[0], device=X.device) != 1, **options)


def cases(column):
    options = {
        "a rank": {"rank": 2, "method": "rbrp"},
        "`rtol=`": {"rtol": 0.5, "method": "rbrp"},
        "`generator=`": {"rank": 2, "method": "rbrp", "generator": torch.default_generator},
    }[column]
    if column != "a rank":
        return {name: partial(CHOOSERS[name], **options) for name in ("interpolative", "cur")}
    functions = {name: masked(f, **options) for name, f in CHOOSERS.items()}
    return functions | {name: masked(f) for name, f in GIVEN.items()}


def run(function, *arguments):
    torch.manual_seed(1)
    return function(*arguments)


def with_gradient(function, X):
    value = run(function, X := X.clone().requires_grad_())
    return value, torch.autograd.grad(value.sin().sum(), X)[0]


def total(function):
    return lambda X: function(X).sin().sum()


def under_vmap(function, X):
    batch = torch.stack([X, X.flip(0)])
    found = run(func.vmap(func.grad_and_value(total(function)), randomness="same"), batch)
    assert_close(found[0], torch.stack([with_gradient(function, each)[1] for each in batch]))
    found = run(func.vmap(function, randomness="same"), batch)
    assert_close(found, torch.stack([run(function, each) for each in batch]))


def under_derivatives(function, X):
    expected, step = run(jacobian, function, X), torch.randn_like(X)
    assert_close(run(func.grad(total(function)), X), with_gradient(function, X)[1])
    assert_close(run(func.jvp, function, (X,), (step,))[1], (expected * step).sum((-2, -1)))
    assert_close(run(func.jacrev(function), X), expected)
    assert_close(run(func.jacfwd(function), X), expected)
    assert_close(run(func.hessian(total(function)), X), run(hessian, total(function), X))


def compiled(function, X, fullgraph=True):
    torch.compiler.reset()
    optimised = torch.compile(function, backend="aot_eager", fullgraph=fullgraph, dynamic=True)
    assert_close(with_gradient(optimised, X), with_gradient(function, X))
    with torch.compiler.set_stance("fail_on_recompile" if fullgraph else "default"):
        X = torch.cat([X, torch.randn_like(X)])
        assert_close(with_gradient(optimised, X), with_gradient(function, X))


def exported(function, X):
    module = type("Module", (torch.nn.Module,), {"forward": lambda _, X: function(X)})()
    program = torch.export.export(module, (X,), dynamic_shapes=[{0: torch.export.Dim("n", min=5)}])
    X = torch.cat([X, torch.randn_like(X)])
    assert_close(with_gradient(program.module(), X), with_gradient(function, X))


def checkpointed(function, X):
    wrapped = partial(checkpoint, function, use_reentrant=False)
    assert_close(with_gradient(wrapped, X), with_gradient(function, X))


def without_values(function, X):
    expected = [(t.shape, t.dtype) for t in with_gradient(function, X)]
    assert [(t.shape, t.dtype) for t in with_gradient(function, X.to("meta"))] == expected
    with FakeTensorMode() as mode:
        found = with_gradient(function, mode.from_tensor(X))
    assert [(t.shape, t.dtype) for t in found] == expected


TRANSFORMS = {
    "`vmap`": under_vmap,
    "`grad`, `jvp`, `jacrev`, `jacfwd`, `hessian`": under_derivatives,
    "`torch.compile(fullgraph=True)`, with a dynamic n": compiled,
    "`torch.compile` with graph breaks": partial(compiled, fullgraph=False),
    "`torch.export`, with a dynamic n": exported,
    "`checkpoint(use_reentrant=False)`": checkpointed,
    "meta and fake tensors": without_values,
}


def cells():
    text = (Path(__file__).parents[2] / "docs/operators.md").read_text("utf-8")
    lines = text[text.index("| under |") :].partition("\n\n")[0].splitlines()
    (_, *columns), _, *rows = (line[2:-2].split(" | ") for line in lines)
    assert [row[0] for row in rows] == list(TRANSFORMS)
    for transform, *verdicts in rows:
        for column, verdict in zip(columns, verdicts, strict=True):
            # With a rank there is no break, so a whole graph shows this too.
            if (transform, column) != ("`torch.compile` with graph breaks", "a rank"):
                # Compiling is slow, and the options take one path for all the functions.
                most = 1 if "compile" in transform and column != "a rank" else None
                yield from ((transform, column, n, verdict) for n in list(cases(column))[:most])


@pytest.mark.parametrize(("transform", "column", "name", "verdict"), list(cells()))
@pytest.mark.slow
def test_the_table(transform, column, name, verdict):
    check = partial(TRANSFORMS[transform], cases(column)[name], torch.randn(6, 4).double())
    if verdict == "works":
        check()
        return
    assert verdict == "refused"
    with pytest.raises(Exception, match="Pass a rank" if "rtol" in column else "generator="):
        check()


def test_a_known_tangent():
    X, step = torch.tensor([[1.0, 0], [1, 1]]), torch.tensor([[0.0, 0], [0, 1]])
    found = func.jvp(lambda X: torchid.projection_error(X, [0]), (X,), (step,))[1]
    assert float(found) == pytest.approx(2 / 27**0.5)


def test_a_third_derivative_against_plain_linear_algebra():
    X, step = torch.randn(2, 6, 4, dtype=torch.float64)
    functions = [lambda X: torchid.interpolation_matrix(X, [0, 1]), lambda X: X @ X[:2].pinverse()]
    for _ in range(3):
        functions = [lambda X, f=f: func.jvp(f, (X,), (step,))[1] for f in functions]
    assert_close(*(function(X) for function in functions))


def test_vmap_follows_its_rules_for_randomness():
    X, choose = torch.randn(40, 9).expand(6, -1, -1), partial(skeleton_indices, rank=4)
    with pytest.raises(RuntimeError, match="randomness"):
        func.vmap(choose)(X)
    assert len(func.vmap(choose, randomness="same")(X).unique(dim=0)) == 1
    assert len(func.vmap(choose, randomness="different")(X).unique(dim=0)) > 1
    assert len(func.vmap(lambda _: choose(X[0]), randomness="different")(X).unique(dim=0)) > 1
    hessians = func.vmap(
        func.hessian(lambda x: x[choose(x)].square().sum()), randomness="different"
    )
    assert len(hessians(X).unique(dim=0)) > 1


@pytest.mark.slow
def test_results_leave_vmap_and_a_saved_program():
    X, mask = torch.randn(3, 2, 9, 5), torch.rand(3, 9) < 0.8
    found = func.vmap(lambda x, m: interpolative(x, 3, method="cpqr", mask=m), (1, None))(X, mask)
    expected = interpolative(X.movedim(1, 0), 3, method="cpqr", mask=mask)
    assert_close(vars(found), vars(expected))

    class Module(torch.nn.Module):
        def forward(self, X):
            return interpolative(X, 3, method="cpqr"), cur(X, 2, method="cpqr"), pivoted_qr(X, 2)

    torch.export.save(torch.export.export(Module(), (X,)), file := io.BytesIO())
    results = torch.export.load(file).module()(X), Module()(X)
    assert_close(*([vars(first), vars(second), *third] for first, second, third in results))


def test_a_checkpoint_recomputes_with_the_callers_generator():
    def rows(X, generator):
        return torch.cat([interpolative(X, 4, generator=generator).skeleton for _ in "ab"]).square()

    X = torch.randn(50, 20)
    held = partial(checkpoint, partial(rows, generator=seeded()), use_reentrant=False)
    assert_close(with_gradient(held, X), with_gradient(partial(rows, generator=seeded()), X))
    X.requires_grad_()
    with pytest.raises(RuntimeError, match="does not restore generator="):
        checkpoint(rows, X, seeded(), use_reentrant=True).sum().backward()
    (result := checkpoint(rows, X, None, use_reentrant=True)).sum().backward()
    assert set(X.grad.any(1).nonzero()[:, 0].tolist()) == set(
        torch.cdist(result, X.square()).argmin(1).tolist()
    )


def test_offloading_inside_a_checkpoint_needs_a_seed_from_outside():
    def rows(X, make):
        with torch.autograd.graph.save_on_cpu():
            skeleton = interpolative(X, 4, generator=make()).skeleton
        return skeleton.square()

    X, shared = torch.randn(50, 20, requires_grad=True), seeded()
    with pytest.raises(RuntimeError, match="Draw a seed outside"):
        checkpoint(rows, X, lambda: shared, use_reentrant=False).sum().backward()
    held = partial(checkpoint, partial(rows, make=seeded), use_reentrant=False)
    assert_close(with_gradient(held, X), with_gradient(partial(rows, make=seeded), X))


def operator_calls(dtype):
    X, indices = (
        torch.randn(2, 7, 5, dtype=dtype, requires_grad=True),
        torch.tensor([[3, 0], [1, 2]]),
    )
    start, seed = (X, torch.ones(2, 7, dtype=torch.bool), False), torch.tensor(5)
    choice = (*start, indices[:, :1], seed, True, 2, None, "RBRP None None")
    return {
        "pivots": choice,
        "decompose": (*choice, "1.5 gaussian", True),
        "fit": (*start, indices, False, True),
        "errors": (*start, indices),
        "safe_scale": (X,),
        "exact_bmm": (X, X.mT),
        "adds_direction": (X, indices),
        "best_cut": (X, X[:, :, :2], X[:, :2], torch.ones(2, dtype=dtype.to_real()), dtype),
        "independent_columns": (X, start[1]),
    }


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("name", operator_calls(torch.float32))
@pytest.mark.slow
def test_opcheck(name, dtype):
    torch.library.opcheck(getattr(torch.ops.torchid, name).default, operator_calls(dtype)[name])


@pytest.mark.parametrize("interpolation", ["factor", "lstsq", "osid"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_announces_its_shapes(method, interpolation):
    def shapes(X):
        result = interpolative(X.requires_grad_(), 3, method=method, interpolation=interpolation)
        return {n: (t.shape, t.dtype) if torch.is_tensor(t) else t for n, t in vars(result).items()}

    assert shapes(torch.empty(2, 9, 12, device="meta").half()) == shapes(
        torch.randn(2, 9, 12).half()
    )


def test_options_compile():
    def error(X, block_size):
        return interpolative(X, 3, method=torchid.RBGP(block_size, 0.1), initial=[2]).error

    X, optimised = torch.randn(30, 8), torch.compile(error, backend="aot_eager", fullgraph=True)
    for block_size in (1, 4, 5):
        assert_close(optimised(X, block_size), error(X, block_size))
