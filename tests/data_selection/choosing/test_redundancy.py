import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

from tests.reference import seeded
from torchid.data_selection import deduplicate, select
from torchid.data_selection._duplicates import embeddings as duplicates


def topics(count=2000, classes=40, width=64):
    labels = torch.arange(count) % classes
    return normalize(torch.randn(classes, width)[labels] + 0.6 * torch.randn(count, width)), labels


def copies(rows, length=0.1):
    return normalize(rows + length * normalize(torch.randn_like(rows)))


@pytest.mark.parametrize("heavy", [1, 5])
@pytest.mark.slow
def test_rare_rows_are_found_among_near_copies(heavy, tmp_path):
    rows, labels = topics(400)
    source = torch.cat([torch.arange(400), torch.randint(heavy, (60_000,))])[torch.randperm(60_400)]
    np.save(tmp_path / "X.npy", X := copies(rows[source]))
    subset = select(X, 45, generator=seeded())
    assert len(labels[source[subset.indices]].unique()) == 40
    assert list(select(tmp_path / "X.npy", 45, generator=seeded())) == list(subset)
    halves = select(X, 100, labels=torch.arange(len(X)) % 2)
    assert len(labels[source[halves.indices]].unique()) == 40
    if heavy == 1:
        return  # The pool's typical distance, which scales a target's, is then only noise.
    served = source[select(X, 8, target=rows[:1]).indices]
    assert len(served.unique()) == 8
    assert set(labels[served].tolist()) == {0}


def test_dense_regions_keep_their_due():
    rows, labels = topics(400, 4)
    source = torch.cat([torch.arange(400), 4 * torch.randint(100, (30_000,))])
    counts = labels[source[select(copies(rows[source]), 40).indices]].bincount()
    assert counts[0] > 2 * counts[1:].max()
    assert counts.min() >= 1


@pytest.mark.parametrize(("distinct", "count"), [(2000, 30_000), (40, 30_000), (2000, 2000)])
@pytest.mark.slow
def test_isolated_junk_is_not_rewarded(distinct, count):
    X = copies(topics(distinct)[0][torch.arange(count) % distinct])
    X[: count // 50] = normalize(torch.randn(count // 50, 64))
    assert (select(X, 200).indices < count // 50).sum() <= 4


def naive_kept(rows, threshold, order=None):
    kept = []
    for row in order or range(len(rows)):
        cosines = normalize(rows[kept]) @ normalize(rows[row], dim=0)
        if not kept or cosines.max() < threshold:
            kept.append(row)
    return sorted(kept)


def assert_each_has_its_row(subset, rows, threshold):
    kept = subset.indices[subset.assignments]
    assert (normalize(rows) * normalize(rows[kept])).sum(1).min() >= threshold - 1e-5
    assert torch.equal(subset.weights, subset.assignments.bincount().float())


@pytest.mark.parametrize("threshold", [0.8, 0.95])
def test_duplicates_against_a_loop(threshold, monkeypatch, device):
    monkeypatch.setattr(duplicates, "_BLOCK", 128)
    rows, scores = torch.randn(700, 5) * torch.rand(700, 1), torch.rand(700)
    subset = deduplicate(rows.to(device), threshold=threshold)
    assert (list(subset), subset.recall) == (naive_kept(rows, threshold), 1)
    assert_each_has_its_row(subset, rows, threshold)
    best = deduplicate(rows, threshold=threshold, scores=scores)
    assert list(best) == naive_kept(rows, threshold, scores.argsort(descending=True).tolist())


@pytest.mark.parametrize(("aim", "least"), [(0.995, 0.99), (0.3, 0.5)])
def test_an_approximate_search_states_its_recall(aim, least, monkeypatch):
    for name, value in {"_BLOCK": 256, "_EXACT_UP_TO": 0, "_AIM": aim}.items():
        monkeypatch.setattr(duplicates, name, value)
    originals = normalize(torch.randn(4000, 64))
    rows = torch.cat([originals, copies(originals[:2000], 0.45)])
    subset = deduplicate(rows, threshold=0.88)
    found = (6000 - len(subset)) / (6000 - len(deduplicate(rows, threshold=0.88, exact=True)))
    assert found >= least
    assert subset.recall == pytest.approx(found, abs=0.03)
    assert_each_has_its_row(subset, rows, 0.88)


def test_exact_copies_zero_rows_and_bad_thresholds():
    rows = torch.cat([torch.randn(50, 300).repeat(2, 1), torch.zeros(2, 300)])
    assert list(deduplicate(rows, threshold=1)) == [*range(50), 100, 101]
    for threshold in (0, 95, float("nan"), "high"):
        with pytest.raises(ValueError, match="above 0 and at most 1"):
            deduplicate(rows, threshold=threshold)
