import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import trl

from benchmarks import results, tasks
from recipes import (
    audit_select_compare,
    compress_the_cache,
    finetune_chats_with_trl,
    learn_which_patches_to_keep,
    prune_a_feed_forward_block,
    repair_and_train_in_4_bits,
    train_on_sub_batches,
    train_with_projection_error,
)
from tests import models
from tests.lora.helpers import adapt

pytestmark = pytest.mark.slow


def test_the_demo():
    found, result = audit_select_compare.main(pool_size=400, size=30, seeds=4)
    assert found > 0.1
    assert result.verdict == "better"


def save_chat_model(model, folder):
    if not (template := Path(trl.__file__).parent / "chat_templates/smollm2.jinja").exists():
        pytest.skip("this TRL does not ship SmolLM2's template")
    model.resize_token_embeddings(264, mean_resizing=False)
    model.save_pretrained(folder)
    models.byte_tokenizer(template.read_text()).save_pretrained(folder)


def test_the_4_bit_recipe(tmp_path):
    save_chat_model(models.llama(1), tmp_path / "base")
    recipe = repair_and_train_in_4_bits
    found = recipe.main(recipe.SAMPLE, str(tmp_path / "base"), 4, 1, 1e-2, tmp_path / "adapter")
    repaired, trained, reloaded = found.values()
    assert reloaded == pytest.approx(trained, abs=1e-3)
    assert trained < repaired - 0.05


def test_the_trl_recipe(tmp_path):
    save_chat_model(models.byte_gpt2(), tmp_path / "base")
    before, after = finetune_chats_with_trl.main(
        finetune_chats_with_trl.SAMPLE, str(tmp_path / "base"), 8, 4, 1e-2, tmp_path / "adapter"
    )
    assert after < before


def test_the_cache_recipe(tmp_path):
    models.byte_gpt2().save_pretrained(tmp_path)
    models.byte_tokenizer().save_pretrained(tmp_path)
    texts = ["The quick brown fox jumps over the lazy dog.", "A shorter text, padded on the left."]
    found = compress_the_cache.main(texts, 8, str(tmp_path), "eager")
    assert found["skeleton, merged"] < found["most recent"] / 2


def test_the_pruning_recipe(tmp_path):
    save_chat_model(models.llama(1), tmp_path)
    texts = [f"Text {n} has {'some ' * (n % 7)}words, and ends in {n**3}." for n in range(40)]
    whole, half = (prune_a_feed_forward_block.main(texts, str(tmp_path), 0, k) for k in (1, 0.5))
    assert whole["skeleton"] < 1e-4
    assert half["skeleton"] < 0.9 * half["largest neurons"]


def test_the_patch_recipe(tmp_path):
    assert learn_which_patches_to_keep.main(6, 60, tmp_path / "kept.png")["trained"] > 0.4
    assert (tmp_path / "kept.png").stat().st_size > 1000


def test_the_projection_error_trains():
    plain, penalised = train_with_projection_error.main(steps=60)
    assert penalised < 0.8 * plain


def test_rates_are_tuned_until_both_neighbours_are_worse():
    assert tasks.tune_rate(lambda rate: abs(rate - 15), 2) == 16
    assert tasks.tune_rate(lambda rate: abs(rate - 15), 128) == 16


def test_the_sub_batch_recipe_follows_the_whole_batchs_gradient():
    recipe = train_on_sub_batches
    pixels, labels = (torch.from_numpy(array[::39][:128]) for array in recipe.mnist_data())
    order = torch.randperm(128)
    batch = (pixels[order].float() / 255, labels[order])
    model = recipe.train(recipe.whole, batch, 1e-3, 1e-9, 0)[0]
    whole, selected, at_random = (
        torch.autograd.grad(loss(model, *batch), model[-1].weight)[0]
        for loss in (recipe.whole, recipe.selected, recipe.at_random)
    )
    assert (selected - whole).norm() < 0.7 * (at_random - whole).norm()


@pytest.mark.parametrize("build", [models.gpt2, models.llama])
def test_the_studies_shortcuts_keep_the_loss_and_its_gradient(build):
    base = build()
    batch, model = tasks.collate(models.examples_for(base)), adapt(base).eval()
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    expected = torch.autograd.grad(model(**batch).loss, trainable)
    loss = tasks.completion_loss(model, batch)
    torch.testing.assert_close(torch.autograd.grad(loss, trainable), expected)


def test_a_study_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "OUTPUTS", tmp_path)
    assert [results.saved("s", ("a", key), lambda n=n: n) for n, key in enumerate([1, 10, 1])] == [
        0,
        1,
        0,
    ]


def test_no_recipe_imports_the_benchmarks():
    recipes = (Path(__file__).parents[1] / "recipes").glob("*.py")
    assert [path.name for path in recipes if "benchmarks" in path.read_text("utf-8")] == []


def test_selection_under_torchrun(tmp_path):
    texts = ["I lost my card", "My card is lost", "Lost card", "Tomato soup", "A soup of tomatoes"]
    (tmp_path / "pool.txt").write_text("\n".join(texts))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    recipe = Path(__file__).parents[1] / "recipes" / "select_across_processes.py"
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    subprocess.run(
        [sys.executable, *launch.split(), recipe, "pool.txt", "--size", "2", "--output", "out"],
        cwd=tmp_path,
        env=os.environ
        | {"CUDA_VISIBLE_DEVICES": "", "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]},
        check=True,
        timeout=240,
    )
    chosen = (tmp_path / "out" / "chosen.txt").read_text().splitlines()
    assert sorted(texts.index(text) < 3 for text in chosen) == [False, True]
