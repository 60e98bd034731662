"""Each private part of torch that we use still does what we take it to do."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

import torchid
from torchid import _torch_internals as internals

X = torch.ones(2, 3)


def seen_under(transform, probe):
    seen = []
    transform(lambda x: seen.append(probe(x)) or x.sin())
    return seen


def test_transforms_and_tracers_show():
    probes = (internals.is_under_transform, internals.is_under_make_fx, internals.has_tangents)
    assert [probe() for probe in probes] == [False] * 3
    assert seen_under(lambda f: torch.vmap(f)(X), lambda _: probes[0]()) == [True]
    assert seen_under(lambda f: make_fx(f)(X), lambda _: probes[1]()) == [True]
    with forward_ad.dual_level():
        assert internals.has_tangents()


def test_a_wrapped_tensors_gradient_shows():
    for leaf in X, X.clone().requires_grad_():
        seen = seen_under(lambda f, leaf=leaf: torch.vmap(f)(leaf), internals.requires_grad_inside)
        assert seen == [leaf.requires_grad]


def test_autograds_own_vmap_shows_and_can_be_left():
    leaf, seen = X.clone().requires_grad_(), []

    def hook(grad):
        with internals.outside_autograds_vmap():
            seen.append((internals.is_vectorised_by_autograd(grad), torch.rand(1).shape))

    (result := leaf.sin()).register_hook(hook)
    torch.autograd.grad(result, leaf, torch.ones(4, 2, 3), is_grads_batched=True)
    assert seen == [(True, (1,))]
    assert not internals.is_vectorised_by_autograd(X)


@pytest.mark.parametrize("randomness", ["error", "same", "different"])
def test_a_vmaps_randomness_shows(randomness):
    seen = seen_under(
        lambda f: torch.vmap(f, randomness=randomness)(X),
        lambda _: internals.some_vmap_forbids_draws(),
    )
    assert seen == [randomness == "error"]


@pytest.mark.slow
def test_a_graph_break_gives_its_reason():
    def function(x):
        internals.break_graph("our reason")
        return x + 1

    with pytest.raises(Exception, match="our reason"):
        torch.compile(function, backend="eager", fullgraph=True)(X)


def test_a_checkpoint_is_known_again_in_its_recomputation():
    def probe(_):
        return (
            internals.checkpoint_in_forward(),
            internals.checkpoint_in_recomputation(),
            internals.may_be_recomputing(),
        )

    leaf = X.clone().requires_grad_()
    first, again = seen_under(
        lambda f: checkpoint(f, leaf, use_reentrant=False).sum().backward(), probe
    )
    assert probe(X) == (None, None, False)
    assert first[1:] == (None, False)
    assert first[0] is not None
    assert (again[1][0], again[2]) == (first[0], True)


def test_nested_tensors_are_found_and_mapped():
    mapped = internals.map_tensors(torch.sum, {"a": [X, "text"], "b": (X[0],)})
    assert internals.nested_leaves(mapped) == [6, "text", 3]


def test_results_leave_vmap():
    batch = torch.randn(2, 6, 4)
    for call, field in (torchid.interpolative, "skeleton"), (torchid.pivoted_qr, "R"):
        mapped = torch.vmap(lambda x, call=call: call(x, 2, method="cpqr"))(batch)
        expected = call(batch, 2, method="cpqr")
        torch.testing.assert_close(getattr(mapped, field), getattr(expected, field))


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
def test_onednn_multiplies():
    weight = torch.randn(5, 3)
    found = internals.linear_by_onednn(X, internals.pack_for_onednn(weight, 2))
    torch.testing.assert_close(found, X @ weight.T)
    assert isinstance(internals.cpu_has_bfloat16_products(), bool)


def test_a_nested_tensors_ragged_dimension():
    nested = torch.nested.nested_tensor([X, X[:1]], layout=torch.jagged)
    assert [internals.ragged_dimension(each) for each in (nested, nested.transpose(1, 2))] == [1, 2]


def test_a_modules_parts():
    layer = nn.Conv1d(2, 2, 3, padding=1, padding_mode="reflect", bias=False)
    torch.testing.assert_close(internals.convolve(layer, X, 2 * layer.weight), 2 * layer(X))
    assert list(internals.children_of(nn.Sequential(layer, layer))) == ["0", "1"]
    layer.register_buffer("saved", X)
    layer.register_buffer("unsaved", X, persistent=False)
    assert internals.saved_tensors_of(layer).keys() == layer.state_dict().keys()
    internals.parameter_slots(layer)["weight"] = other = nn.Parameter(X)
    assert layer.weight is other
    assert not internals.has_forward_hooks(layer)
    layer.register_forward_hook(print)
    assert internals.has_forward_hooks(layer)
    for each in layer, torch.compile(layer, backend="eager"):
        assert internals.without_compilation(each) is layer


def test_no_other_module_uses_a_private_part():
    private = re.compile(
        r"torch(\.\w+)*\._[a-zA-Z]|from torch\S* import _|\w\._(modules|buffers)\b"
    )
    for path in Path(torchid.__file__).parent.rglob("*.py"):
        text = path.read_text("utf-8").replace('"torch._dynamo" in sys.modules', "")
        assert path.name == "_torch_internals.py" or not private.search(text), path


@pytest.mark.slow
def test_torchid_imports_where_torch_has_moved_a_private_part():
    script = """
import torch
del torch.utils._pytree._register_namedtuple, torch.utils._pytree.register_pytree_node
import torchid
assert torchid.interpolative(torch.eye(3), 2).rank == 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)
