import json
import random
import shutil

import numpy as np
import pytest
import torch
from torch import distributed
from torch.nn import functional

import torchid
from tests import models
from tests.data_selection.embedding.test_store import contents
from tests.processes import run_processes
from tests.records.helpers import A, U
from tests.reference import seeded
from torchid._embeddings import feature_embedder
from torchid._embeddings.skeleton import bags, embedder, interpolation, sketch
from torchid._modeling.encoder import Encoder
from torchid._modeling.runner import Runner
from torchid._modeling.view import ModelView
from torchid._selection.strategies import cover
from torchid.data_selection import deduplicate, feature_embeddings, select, select_examples

TOKENIZER = models.byte_tokenizer(models.CHATML)
ALPHABETS = ["abcdef", "ghijkl", "mnopqr", "012345"]


def texts(count=400):
    """Row i is of topic i % 4."""
    chance = random.Random(0)
    words = (("".join(chance.choices(ALPHABETS[i % 4], k=4)) for _ in "abc") for i in range(count))
    return [" ".join(each) for each in words]


def tiny():
    torch.manual_seed(0)
    return models.byte_gpt2()


def embed(data=None, **options):
    options = {"tokenizer": TOKENIZER, "progress": False, "skeleton": 100} | options
    return feature_embeddings(tiny(), texts() if data is None else data, **options)


def choose(data=None, size=8, **options):
    usual = {"by": "features", "tokenizer": TOKENIZER, "progress": False, "skeleton": 100}
    data = texts() if data is None else data
    return select_examples(tiny(), data, size, generator=seeded(), **usual | options)


@pytest.fixture
def seen(monkeypatch):
    """The number of rows in each window that reaches the model."""
    counts, run = [], Runner.run_window
    monkeypatch.setattr(
        Runner, "run_window", lambda s, rows, *a: counts.append(len(rows)) or run(s, rows, *a)
    )
    return counts


def centred_cosines(rows, true):
    return functional.cosine_similarity(rows - true.mean(0), true - true.mean(0))


@pytest.mark.parametrize(
    "shape",
    [
        lambda text: text,
        lambda text: [U(text[:9]), A(text[9:])],
        lambda text: {"prompt": text[:9], "completion": text[9:]},
        lambda text: {"input_ids": list(text.encode())},
    ],
)
@pytest.mark.slow
def test_the_model_sees_the_skeleton_alone_and_the_rest_is_close(shape, seen):
    data = list(map(shape, texts()))
    rows = embed(iter(data))
    assert sum(seen) == 100
    true = embed(data, skeleton=None)
    is_exact = (rows - true).norm(dim=1) < 1e-5
    assert is_exact.sum() == 100
    actual = centred_cosines(rows, true)[~is_exact].mean()
    assert actual > 0.9
    assert choose(data).fidelity == pytest.approx(float(actual), abs=0.05)


def test_the_tables_equal_kernel_ridge_regression(monkeypatch):
    monkeypatch.setattr(interpolation, "_tuned", lambda own, *_: (own, 0.3))
    encoder = Encoder(ModelView(tiny()), TOKENIZER, None)
    records = embedder.Records.of(texts(60), encoder.view.needs)
    file = bags.BagFile(records, embedder.Tokeniser(encoder, 264))
    sketcher = sketch.TokenSketch(sketch.token_table(encoder.view), file.holders, 60)
    everything, Y = file.take(np.arange(60)), torch.randn(40, 5)
    fitted = interpolation.TokenInterpolation(sketcher, everything.take(slice(40)), Y, 8)
    tokens, pairs, static = sketcher(everything)
    K = torch.from_numpy((tokens @ tokens.T + pairs @ pairs.T).toarray()) + static @ static.T
    mean = Y[8:].mean(0)

    def ridge(train):
        weights = torch.linalg.solve(
            K[train, train] + 0.3 * torch.eye(len(Y[train])), Y[train] - mean
        )
        return K[:, train] @ weights

    torch.testing.assert_close(fitted(everything), ridge(slice(40)) + mean, atol=1e-4, rtol=0)
    held_out = functional.cosine_similarity(ridge(slice(8, 40))[:8], Y[:8] - mean).mean()
    assert fitted.fidelity == pytest.approx(float(held_out), abs=1e-4)


def test_chunks_do_not_show_in_the_result(monkeypatch, tmp_path):
    expected = embed()
    monkeypatch.setattr(bags, "_CHUNK_ROWS", 37)
    torch.testing.assert_close(embed(output=tmp_path, shard_size=64)[:], expected)


def test_a_poor_interpolation_is_a_warning(monkeypatch):
    monkeypatch.setattr(Runner, "run_window", lambda _, rows, *a: torch.randn(len(rows), 64))
    with pytest.warns(UserWarning, match="interpolated, poorly"):
        embed()


@pytest.mark.slow
def test_controls(seen):
    topics, data = np.arange(400) % 4, texts()
    assert set(topics[choose(size=4).indices]) == {0, 1, 2, 3}
    assert len(set(choose(size=250))) == 250
    assert 7 in choose(labels=np.arange(400) == 7)
    assert all(row % 3 == 0 for row in choose(scores=np.arange(400) % 3 == 0))
    assert len(choose(size=None, costs="tokens", budget=100)) == 100 // len(data[0])
    seen.clear()
    assert set(topics[choose(size=2, target=["ghij klgh hhii", "jkjk lggl ihih"]).indices]) == {1}
    assert sum(seen) == 102


def test_an_interrupted_store_resumes_without_repeating_the_model(tmp_path, monkeypatch, seen):
    expected, run = embed(), Runner.run_window

    def interrupted(*arguments):
        if sum(seen) > 60:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(embedder, "_SAVED_EVERY", 32)
    seen.clear()
    with monkeypatch.context() as patch:
        patch.setattr(Runner, "run_window", interrupted)
        with pytest.raises(KeyboardInterrupt):
            embed(output=tmp_path)
    with pytest.raises(ValueError, match="unfinished"):
        select(tmp_path, 2)
    seen.clear()
    torch.testing.assert_close(embed(output=tmp_path)[:], expected, atol=1e-4, rtol=0)
    assert sum(seen) <= 37  # And the first row, which shows that the model is the same.


@pytest.mark.parametrize(("first", "second"), [(100, None), (None, 100), (100, 50)])
def test_a_store_never_mixes(first, second, tmp_path):
    before = contents(embed(output=tmp_path, skeleton=first).path)
    with pytest.raises(ValueError, match="skeleton"):
        embed(output=tmp_path, skeleton=second)
    assert contents(tmp_path) == before


def test_auto_takes_a_skeleton_where_it_saves_time(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(feature_embedder, "_SKELETON_SIZES", (50, 60))
    assert choose(skeleton="auto", output=tmp_path).fidelity is None
    monkeypatch.setattr(feature_embedder, "_WORTHWHILE_SECONDS", 0)
    assert choose(skeleton="auto").fidelity > 0.8
    assert "The model saw 50 of 400 rows" in caplog.text
    assert choose(skeleton="auto", output=tmp_path).fidelity is None
    assert choose(skeleton="all").fidelity is None


def test_what_cannot_be_interpolated_is_refused(tmp_path):
    model = models.vit()
    with pytest.raises(ValueError, match="skeleton is found from tokens"):
        feature_embeddings(model, models.examples_for(model), skeleton=3)
    with pytest.raises(ValueError, match="Gradients cannot be interpolated"):
        choose(by="gradients")
    for rows in (embed(), embed(output=tmp_path / "a"), tmp_path / "a", tmp_path):
        with pytest.raises(ValueError, match="interpolated from a skeleton"):
            deduplicate(rows)


def test_a_later_format_of_the_skeleton_is_refused(tmp_path):
    file = embed(output=tmp_path / "a").path / "skeleton.safetensors"
    content = file.read_bytes()
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]
    assert (header["format"], header["version"]) == ("torchid-skeleton", "1")
    later = shutil.copytree(tmp_path / "a", tmp_path / "b")
    (later / file.name).write_bytes(content.replace(b'"version":"1"', b'"version":"2"'))
    with pytest.raises(ValueError, match="version"):
        embed(output=later)


def _on_ranks(rank, folder):
    group, own = distributed.group.WORLD, texts()[:150] if rank == 0 else texts()[150:]
    subset = choose(size=4, group=group, output=folder)
    return embed(own, group=group).clone(), list(subset), subset.assignments


@pytest.mark.slow
def test_ranks_share_one_skeleton(tmp_path):
    first, second = run_processes(_on_ranks, 2, tmp_path, tmp_path / "cache")
    rows, true = torch.cat([first[0], second[0]]), embed(skeleton=None)
    assert ((rows - true).norm(dim=1) < 1e-5).sum() == 100
    assert centred_cosines(rows, true).mean() > 0.9
    assert first[1] == second[1]
    assert {row % 4 for row in first[1]} == {0, 1, 2, 3}
    assert len(first[2]) == torchid.StoredMatrix(tmp_path / "cache").shape[0] == 400


@pytest.mark.parametrize("sample", [4096, 50])
def test_close_neighbours_share_their_weight(sample, monkeypatch):
    monkeypatch.setattr(cover, "_CROWD_SAMPLE", sample)
    points = torch.randn(200, 64, generator=seeded())
    points[:60] = points[0] + 0.01 * points[:60]
    ones = torch.ones(200)
    found = cover.SubsetCandidates(torch.arange(200), points, ones, ones, ones)
    weights = cover._with_crowds_damped(found).weights
    assert weights[60:] == pytest.approx(float(weights[-1]), rel=1e-3)
    assert weights[:60].sum() == pytest.approx(float(weights[-1]), rel=0.1)


def test_a_copy_of_interpolated_rows_gives_the_same_choice():
    rows = embed()
    assert list(select(rows, 8, generator=seeded())) == list(
        select(rows.clone(), 8, generator=seeded())
    )


def test_a_skeleton_with_zeroed_bytes_is_refused(tmp_path):
    embed(output=tmp_path)
    path = tmp_path / "skeleton.safetensors"
    path.write_bytes(path.read_bytes()[:-64] + bytes(64))
    with pytest.raises(ValueError, match="checksum"):
        embed(output=tmp_path)


@pytest.mark.filterwarnings("ignore:.*truncated")
def test_the_sketch_keeps_the_end_that_the_tokenizer_keeps():
    tokenizer = models.byte_tokenizer()
    tokenizer.truncation_side = "left"
    rows = [f"{first} {last}" for first, last in zip(texts()[::-1], texts(), strict=True)]
    options = {"tokenizer": tokenizer, "max_length": 14}
    found, true = embed(rows, **options), embed(rows, skeleton=None, **options)
    assert functional.cosine_similarity(found - true.mean(0), true - true.mean(0)).median() > 0.8
