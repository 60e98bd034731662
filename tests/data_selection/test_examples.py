import peft
import pytest
import torch
import transformers
from torch import nn

import torchid
from tests import models
from tests.data_selection.embedding.test_store import contents
from tests.lora.helpers import adapt
from tests.reference import seeded
from torchid._embeddings.gradients import embedder as warm_gradients
from torchid._embeddings.gradients import warm_up
from torchid.data_selection import gradient_embeddings, select_examples

TOKENIZER = models.byte_tokenizer()
DIGITS = [{"prompt": "n:", "completion": str(3**n)[:6]} for n in range(20, 50)]
WORDS = [{"prompt": "w:", "completion": "abcdefghij"[n % 5 :][: 3 + n // 5]} for n in range(15)]


def choose(model, data=DIGITS + WORDS, size=6, **options):
    defaults = {"tokenizer": TOKENIZER, "progress": False, "dim": 256, "generator": seeded()}
    defaults["by"] = "gradients"
    return select_examples(model, data, size, **defaults | options)


def test_a_summed_gradient_is_the_mean_times_the_tokens():
    base = models.gpt2()
    model, rows = adapt(base), models.examples_for(base)
    mean = gradient_embeddings(model, rows, normalize=False)
    counts = torch.tensor([[len(row["input_ids"]) - 2] for row in rows])
    torch.testing.assert_close(gradient_embeddings(model, rows, reduction="sum"), mean * counts)


@pytest.mark.parametrize("by", ["gradients", "features"])
@pytest.mark.slow
def test_the_pool_and_a_target_are_served(by):
    model = models.byte_gpt2()
    assert {row < 30 for row in choose(model, by=by)} == {True, False}
    assert min(choose(model, iter(DIGITS + WORDS), 0.1, target=WORDS[::4], by=by)) >= 30


@pytest.mark.parametrize("build", [models.gpt2, models.bert, models.t5, models.vit, models.ConvNet])
@pytest.mark.slow
def test_kinds_of_model(build):
    model = build()
    with torch.inference_mode():
        subset = choose(model, models.examples_for(model, 12), 4, tokenizer=None)
    assert len(subset) == 4
    assert 0 < subset.match <= 1


@pytest.mark.slow
def test_the_warm_up_lowers_the_loss_of_a_copy(monkeypatch):
    model, seen, warm_up = models.byte_gpt2().eval(), [], warm_gradients.warm_up
    monkeypatch.setattr(warm_gradients, "warm_up", lambda *a: seen.append(warm_up(*a)) or seen[0])
    choose(model, DIGITS * 4)
    tokens = TOKENIZER("n:348678</s>", return_tensors="pt").input_ids
    cold, early, late = (
        m(tokens, labels=tokens).loss for m in (model, *(view.model for view in seen[0].views))
    )
    assert late < early < cold


@pytest.mark.parametrize("interrupt", [None, 3, 25])
@pytest.mark.parametrize(
    "wrap", [lambda model: model, adapt, lambda m: adapt(m).requires_grad_(False)]
)
@pytest.mark.slow
@pytest.mark.sampled
def test_the_callers_state_is_untouched(wrap, interrupt):
    model, calls = wrap(models.byte_gpt2()).train(), []

    def hook(*_):
        calls.append(1)
        if len(calls) == interrupt:
            raise KeyboardInterrupt

    next(m for m in model.modules() if isinstance(m, nn.LayerNorm)).register_forward_hook(hook)
    list(model.parameters())[-1].grad = torch.ones(16)

    def state():
        parameters = [(p.requires_grad, p.grad is None or p.grad.sum()) for p in model.parameters()]
        modules = [(name, m.training, sorted(vars(m))) for name, m in model.named_modules()]
        return parameters, modules, torch.get_rng_state().tolist()

    weights, before = models.snapshot(model), state()
    if interrupt:
        with pytest.raises(KeyboardInterrupt):
            choose(model, generator=None)
    else:
        choose(model, generator=None)
    assert state() == before
    models.assert_unchanged(model, weights)


@pytest.mark.slow
def test_a_store_resumes_with_its_own_adapter(tmp_path, monkeypatch):
    monkeypatch.setattr(warm_gradients, "_SHARD_SIZE", 16)
    model = models.byte_gpt2()
    assert list(choose(model, output=tmp_path)) == list(choose(model))
    whole = torchid.StoredMatrix(tmp_path)[:].clone()
    (tmp_path / "shard-000001.safetensors").unlink()
    monkeypatch.setattr(warm_gradients, "warm_up", None)
    subset = choose(model, target=WORDS[:3], output=tmp_path, repair=True, generator=seeded(5))
    assert min(subset) >= 30
    torch.testing.assert_close(torchid.StoredMatrix(tmp_path)[:], whole)
    before = contents(tmp_path)
    other = peft.get_peft_model(models.byte_gpt2(), peft.LoraConfig(r=3))
    for change, message in [
        ({"model": models.byte_gpt2()}, "other model weights"),
        ({"model": other}, "another model or adapter"),
        ({"model": model, "data": DIGITS[:10]}, "other data"),
    ]:
        with pytest.raises(ValueError, match=message):
            choose(output=tmp_path, **change)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_model_in_bfloat16():
    assert len(choose(models.byte_gpt2().bfloat16())) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 46}, "only 45 rows"),
        ({"labels": range(45)}, "45 classes"),
        ({"data": [*DIGITS, {"prompt": "a", "completion": ""}]}, r"data\[30\] has no label"),
        ({"target": [{"prompt": "a", "completion": ""}]}, r"target\[0\] has no label"),
        ({"by": "loss"}, "'gradients' or 'features'"),
    ],
)
def test_bad_input_is_refused_before_the_model_runs(options, message, monkeypatch):
    monkeypatch.setattr(transformers.GPT2Model, "forward", lambda *_, **__: 1 / 0)
    with pytest.raises(ValueError, match=message):
        choose(models.byte_gpt2(), **options)


def test_a_row_with_no_finite_gradient_is_named():
    rows = models.examples_for(models.ConvNet(), 30)
    rows[7]["pixel_values"][0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"data\[7\] is NaN"):
        choose(models.ConvNet(), rows, tokenizer=None)


def test_a_warm_up_that_does_not_help_is_a_warning(monkeypatch):
    monkeypatch.setattr(warm_up, "_RATE", 0.0)
    with pytest.warns(UserWarning, match="loss did not fall"):
        choose(models.byte_gpt2(), warmup_steps=2, audit=False)


def test_features_are_the_default_and_gradients_need_a_model():
    model = models.byte_gpt2()
    usual = select_examples(model, WORDS, 3, tokenizer=TOKENIZER, generator=seeded())
    assert list(usual) == list(choose(model, WORDS, 3, by="features"))
    with pytest.raises(ValueError, match="the model that you will train"):
        choose(None)


def test_a_warm_up_with_zeroed_bytes_is_refused(tmp_path):
    choose(model := models.byte_gpt2(), warmup_steps=2, audit=False, output=tmp_path)
    path = tmp_path / "warm_up.safetensors"
    path.write_bytes(path.read_bytes()[:-64] + bytes(64))
    with pytest.raises(ValueError, match="checksum"):
        choose(model, warmup_steps=2, audit=False, output=tmp_path)
