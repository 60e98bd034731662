import os

import numpy as np
import pytest
import torch
from torch import distributed

import torchid
from tests.processes import run_processes
from tests.reference import decaying, least_squares_error, seeded
from torchid._storage.distributed import ShardedRows, wire_device
from torchid.data_selection import select


def pool():
    torch.manual_seed(0)
    return decaying(2500, 40, 0.85)


def own(values, rank):
    """Three rows, none, and all the rest."""
    return values.tensor_split([3, 3])[rank]


def _decompose(rank, folder):
    X, group = own(pool(), rank), distributed.group.WORLD
    np.save(folder / f"{rank}.npy", X.numpy())
    torch.manual_seed(rank)
    results = {}
    for name, options in {
        "rank": {"rank": 20, "method": torchid.RBRP(4), "output": folder / f"W{rank}.npy"},
        "rtol": {"rtol": 0.01, "initial": [1, 2499]},
        "cpqr": {"rank": 10, "method": "cpqr"},
        "gain": {"rank": 10, "method": "gain"},
        "uniform": {"rank": 10, "method": "uniform"},
    }.items():
        results[name] = vars(torchid.interpolative(folder / f"{rank}.npy", **options, group=group))
    labels, local = own(torch.arange(2500) % 5, rank), X if len(X) else None
    for name, options in {
        "select": {},
        "labels": {"labels": labels},
        "target": {"target": pool()[:4]},
        "selector": {"method": "rbrp"},
        "matching": {"method": "matching", "labels": labels},
        "budget": {"costs": labels + 1, "budget": 30, "scores": labels + 1},
    }.items():
        results[name] = vars(select(local, 25, **options, generator=seeded(rank), group=group))
    copies = own(torch.arange(2500), rank)[:, None].expand(-1, 4).flatten()
    results["drawn"] = vars(select(pool()[copies], 25, generator=seeded(), group=group))
    return results


@pytest.mark.slow
def test_uneven_and_empty_shards(tmp_path):
    X, ranks = pool(), run_processes(_decompose, 3, tmp_path, tmp_path)
    for name, first in ranks[0].items():
        indices = first["indices"]
        assert all(torch.equal(other[name]["indices"], indices) for other in ranks)
        assert len(indices.unique()) == len(indices)
        if name in ("matching", "drawn"):
            continue
        if "weights" in first:
            owners = torch.cdist(X, X[indices]).argmin(1)
            assert (torch.bincount(owners) - first["weights"]).abs().sum() <= 2
            continue
        weights = torch.cat([other[name]["interpolation"] for other in ranks])
        error = (X - weights @ X[indices]).norm() / X.norm()
        assert error == pytest.approx(least_squares_error(X, indices))
        assert error == pytest.approx(float(first["error"]))
    results = ranks[0]
    assert results["rtol"]["error"] <= 0.01
    assert torch.equal(results["cpqr"]["indices"], torchid.skeleton_indices(X, 10, method="cpqr"))
    assert results["select"]["coverage"] == pytest.approx(select(X, 25).coverage, rel=0.03)
    alone = select(X, 25, method="matching", labels=torch.arange(2500) % 5, generator=seeded())
    assert results["matching"]["match"] == pytest.approx(alone.match, abs=0.01)
    assert (results["budget"]["indices"] % 5 + 1).sum() <= 30
    alone = select(X.repeat_interleave(4, 0), 25, generator=seeded())
    assert results["drawn"]["coverage"] == pytest.approx(alone.coverage, rel=0.01)
    assignments = torch.cat([other["drawn"]["assignments"] for other in ranks])
    assert torch.equal(assignments.bincount().float(), results["drawn"]["weights"])
    assert torch.bincount(results["labels"]["indices"] % 5).tolist() == [5] * 5


def _draws_and_traffic(rank):
    group, sent, send = distributed.group.WORLD, [], ShardedRows._for_sending
    ShardedRows._for_sending = lambda rows, values: (
        sent.append(values.numel()) or send(rows, values)
    )
    pairs = [
        torchid.skeleton_indices(
            torch.ones(20, 1), 2, method="uniform", generator=seeded(s), group=group
        )
        for s in range(40)
    ]
    traffic = []
    for count in (4000, 64000):
        sent.clear()
        torchid.interpolative(torch.randn(count, 64), 32, method=torchid.BRP(8), group=group)
        traffic.append(sum(sent))
    return torch.stack(pairs), traffic


def test_equal_seeds_draw_independently_and_traffic_ignores_n(tmp_path):
    pairs, (small, large) = run_processes(_draws_and_traffic, 2, tmp_path)[0]
    assert ((pairs[:, 0] - pairs[:, 1]).abs() == 20).sum() < 8
    assert large <= 1.1 * small < 4 * 32 * 8 * 64


def _fail(rank):
    group, X, messages = distributed.group.WORLD, torch.randn(10, 4), []
    for function, bad in [
        (torchid.interpolative, {0: X.index_fill(0, torch.tensor(7), torch.nan)}),
        (torchid.interpolative, {0: X[0]}),
        (torchid.interpolative, {0: X[:, :3]}),
        (torchid.interpolative, {"output": "W.txt"}),
        (torchid.skeleton_indices, {0: "absent.npy"}),
        (torchid.skeleton_indices, {1: 3}),
        (select, {"labels": [0]}),
        (select, {"target": X}),
    ]:
        arguments = {0: X, 1: 2} | (bad if rank == 1 else {})
        try:
            function(arguments.pop(0), arguments.pop(1), **arguments, group=group)
        except (ValueError, OSError) as error:
            messages.append(str(error))
    if rank == 1:
        ShardedRows.fetch = lambda *_: os._exit(1)
    try:
        torchid.skeleton_indices(X, 2, group=group)
    except RuntimeError:
        messages.append("a peer died")
    return messages


def test_bad_input_raises_everywhere_and_a_dead_rank_is_an_error(tmp_path):
    messages, dead = run_processes(_fail, 2, tmp_path, timeout=60)
    causes = ["row 7 of rank 1", "Rank 1 failed", "width 4", ".npy file", "absent.npy"]
    causes += ["2 on rank 0, but 3", "labels has 0", "target is None", "a peer died"]
    assert dead is None
    for message, cause in zip(messages, causes, strict=True):
        assert cause in message


@pytest.mark.parametrize(
    ("config", "device"),
    [("cuda:nccl", "cuda:3"), ("cpu:gloo,cuda:nccl", "cpu"), ("cpu:gloo", "cpu")],
)
def test_messages_go_where_the_backend_takes_them(config, device, monkeypatch):
    monkeypatch.setattr(distributed, "get_backend", lambda group: "undefined")
    monkeypatch.setattr(distributed, "get_backend_config", lambda group: config)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    assert wire_device(None) == torch.device(device)
