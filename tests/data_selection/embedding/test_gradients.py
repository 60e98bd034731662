import peft
import pytest
import torch
import transformers
from torch import nn
from torch.nn.functional import cross_entropy, normalize

from tests import models
from tests.lora.helpers import adapt
from tests.models import examples_for, output_and_loss
from torchid import data_selection
from torchid._embeddings.gradients.projection import Projection


def embed(model, data, **options):
    return data_selection.gradient_embeddings(model, data, progress=False, **options)


def exact_gradients(model, examples, loss=lambda *given: output_and_loss(*given)[1]):
    trainable = {name: p for name, p in model.eval().named_parameters() if p.requires_grad}
    rows = [
        torch.autograd.grad(loss(model, example), list(trainable.values()), materialize_grads=True)
        for example in examples
    ]
    return dict(zip(trainable, map(torch.stack, zip(*rows, strict=True)), strict=True))


def projected(gradients, dim=4096):
    embeddings = torch.zeros(len(next(iter(gradients.values()))), dim)
    for name, rows in gradients.items():
        Projection(name, rows[0], rows.device, dim, 0).add_gradients(rows, embeddings)
    return embeddings


def assert_rows_match(actual, expected):
    assert ((actual - expected).norm(dim=1) <= 1e-3 * expected.norm(dim=1)).all()


def count_calls(model):
    calls = []
    model.register_forward_hook(lambda *_: calls.append(1))
    return calls


BUILDERS = [models.gpt2, models.llama, models.bert, models.t5, models.vit, models.ConvNet]


@pytest.mark.parametrize("adapter", [None, {}, {"init_lora_weights": False}, {"use_dora": True}])
@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.slow
@pytest.mark.sampled
def test_embeddings_are_a_projection_of_autograds_gradients(build, adapter):
    model = build()
    examples = examples_for(model, 13)
    model = model if adapter is None else adapt(model, lora_dropout=0.5, **adapter)
    gradients = exact_gradients(model, examples)
    embeddings = embed(model.train(), examples, normalize=False, batch_size=8)
    assert_rows_match(embeddings, projected(gradients))
    exact = torch.cat([g.flatten(1) for g in gradients.values()], dim=1)
    errors = normalize(embeddings) @ normalize(embeddings).T - normalize(exact) @ normalize(exact).T
    assert errors.abs().max() < 0.12
    assert (embeddings.norm(dim=1) / exact.norm(dim=1) - 1).abs().max() < 0.1


@pytest.mark.parametrize("build", [models.gpt2, models.bert, lambda: adapt(models.llama())])
def test_standard_layers_take_one_pass(build):
    model = build()
    examples = examples_for(getattr(model, "get_base_model", lambda: model)(), 20)
    calls = count_calls(model)
    embed(model, examples, batch_size=20)
    assert len(calls) == 2  # And one row alone, to prove that the batch does not matter.


def test_wide_layers_are_folded_alike_on_both_paths():
    model = nn.Sequential(nn.Linear(1500, 700), nn.Tanh(), nn.Linear(700, 5))
    data = [(torch.randn(1500), torch.tensor(row % 5)) for row in range(6)]
    gradients = exact_gradients(model, data, lambda m, pair: cross_entropy(m(pair[0]), pair[1]))
    assert_rows_match(embed(model, data, normalize=False, dim=999), projected(gradients, 999))


class SequenceFirst(nn.Module):
    def __init__(self, attention):
        super().__init__()
        self.mix, self.head = nn.Linear(6, 6), nn.Linear(6, 3)
        self.attention = nn.MultiheadAttention(6, 2) if attention else None

    def forward(self, x):
        x = self.mix(x.transpose(0, 1))
        return self.head((self.attention(x, x, x)[0] if self.attention else x).tanh().mean(0))


@pytest.mark.parametrize("attention", [False, True])
def test_layouts_that_only_look_batch_first(attention):
    model = SequenceFirst(attention)
    data = [(torch.randn(4, 6), torch.tensor(row % 3)) for row in range(4)]
    gradients = exact_gradients(model, data, lambda m, e: cross_entropy(m(e[0][None])[0], e[1]))
    assert_rows_match(embed(model, data, normalize=False), projected(gradients))


@pytest.mark.parametrize("reduce", [lambda losses: losses, torch.mean])
def test_a_custom_loss(reduce):
    model, data = nn.Linear(5, 4), torch.randn(6, 5)
    gradients = exact_gradients(model, data, lambda m, x: m(x).cos().sum())
    result = embed(
        model, data, normalize=False, loss=lambda m, b: reduce(m(b["input"]).cos().sum(1))
    )
    assert_rows_match(result, projected(gradients))


def test_the_last_layer_of_a_frozen_model_and_unlabelled_rows():
    model = models.bert().eval()
    examples = examples_for(model)
    for example in examples:
        example["labels"] = output_and_loss(model, example)[0].argmax()
    model.requires_grad_(False).classifier.requires_grad_(True)
    expected = projected(exact_gradients(model, examples))
    model.requires_grad_(False)
    unlabelled = [{"input_ids": example["input_ids"]} for example in examples]
    assert_rows_match(embed(model, unlabelled, parameters="last_layer", normalize=False), expected)
    with pytest.raises(ValueError, match="no trainable parameters"):
        embed(model, examples)


def test_batch_size_order_and_mode_do_not_matter_but_the_seed_does():
    base = models.gpt2()
    model, examples = adapt(base, lora_dropout=0.5).train(), examples_for(base)
    expected = embed(model, examples)
    with torch.inference_mode():
        assert_rows_match(embed(model, examples[::-1], batch_size=2).flip(0), expected)
    assert (embed(model, examples, seed=1) * expected).sum(1).abs().max() < 0.2


@pytest.mark.parametrize("fails", [False, True])
def test_the_model_is_left_as_found(fails):
    model = models.gpt2().train()
    model.transformer.h[0].eval()
    model.lm_head.weight.grad = torch.ones_like(model.lm_head.weight)

    def state():
        modules = [(m.training, len(m._forward_hooks)) for m in model.modules()]
        return modules, [p.grad is None or float(p.grad.sum()) for p in model.parameters()]

    before = state()
    if fails:
        with pytest.raises(ZeroDivisionError):
            embed(model, examples_for(model), loss=lambda m, batch: m(**batch).loss + 1 / 0)
    else:
        embed(model, examples_for(model))
    assert state() == before


TEMPLATE = (
    "{% for m in messages %}<{{ m.role }}>\n{{ m.content }}<|endoftext|>{% endfor %}"
    "{% if add_generation_prompt %}<assistant>\n{% endif %}"
)
CHAT = [
    {"role": "user", "content": "Say yes"},
    {"role": "assistant", "content": "yes"},
    {"role": "user", "content": "Again"},
    {"role": "assistant", "content": "yes indeed"},
]


@pytest.mark.parametrize(
    ("record", "template", "target"),
    [
        ({"messages": CHAT}, TEMPLATE, "yes<|endoftext|>yes indeed<|endoftext|>"),
        (CHAT, None, " yes\n yes indeed\n"),
        ({"prompt": "Say yes:", "completion": " yes"}, None, " yes<|endoftext|>"),
        ("Say yes", None, "Say yes"),
    ],
)
@pytest.mark.slow
def test_only_the_answers_are_targets(record, template, target):
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokenizer.chat_template = template
    config = transformers.GPT2Config(n_embd=8, n_layer=1, n_head=1)
    model = peft.get_peft_model(transformers.GPT2LMHeadModel(config), peft.LoraConfig())
    seen = []

    def loss(model, batch):
        seen.append(tokenizer.decode(batch["labels"][batch["labels"] >= 0]))
        return model(**batch).loss

    embed(model, [record], tokenizer=tokenizer, loss=loss)
    assert seen == [target]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"input_ids": [5, 6], "labels": [-100, -100]}, r"data\[1\] has no label tokens"),
        ({"input_ids": [5]}, r"data\[1\] has no label tokens"),
        ({"input_ids": [5, 6], "labels": [5]}, r"data\[1\].*2 input_ids but 1 labels"),
        ({"input_ids": []}, r"data\[1\].*no tokens"),
        (None, r"data\[1\]"),
    ],
)
def test_a_bad_row_is_named(row, message):
    with pytest.raises(ValueError, match=message):
        embed(models.gpt2(), [{"input_ids": [5, 6]}, row])


def test_a_gradient_that_is_zero_throughout_warns():
    base = models.gpt2()
    model = adapt(base)
    for name, parameter in model.named_parameters():
        parameter.requires_grad_("lora_A" in name)
    with pytest.warns(UserWarning, match="all zero"):
        embed(model, examples_for(base))
