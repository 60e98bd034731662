"""Small models built from configs, and batches for them."""

import tokenizers
import torch
import transformers
from torch import nn

VOCABULARY = 96


def gpt2():
    config = transformers.GPT2Config(
        vocab_size=VOCABULARY, n_embd=32, n_layer=2, n_head=2, n_positions=64
    )
    return transformers.GPT2LMHeadModel(config)


def llama(layers=2, **options):
    config = transformers.LlamaConfig(
        vocab_size=VOCABULARY,
        hidden_size=64,
        intermediate_size=128,
        num_hidden_layers=layers,
        num_attention_heads=4,
        num_key_value_heads=2,
        **options,
    )
    return transformers.LlamaForCausalLM(config)


def bert():
    config = transformers.BertConfig(
        vocab_size=VOCABULARY,
        hidden_size=32,
        intermediate_size=48,
        num_hidden_layers=2,
        num_attention_heads=2,
        num_labels=3,
    )
    return transformers.BertForSequenceClassification(config)


def t5():
    config = transformers.T5Config(
        vocab_size=VOCABULARY,
        d_model=32,
        d_ff=48,
        d_kv=16,
        num_layers=1,
        num_heads=2,
        decoder_start_token_id=0,
    )
    return transformers.T5ForConditionalGeneration(config)


def vit():
    config = transformers.ViTConfig(
        hidden_size=32,
        intermediate_size=48,
        num_hidden_layers=1,
        num_attention_heads=2,
        image_size=16,
        patch_size=4,
        initializer_range=0.1,
        num_labels=3,
    )
    return transformers.ViTForImageClassification(config)


class ConvNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Conv2d(3, 12, 3, padding=1)
        self.grouped = nn.Conv2d(12, 12, 3, groups=2)
        self.head = nn.Linear(12, 8)

    def forward(self, pixel_values):
        return self.head(self.grouped(self.first(pixel_values).relu_()).mean((2, 3)))


def examples_for(model, count=7):
    """Unpadded examples of several lengths, with labels."""
    generator, kind = torch.Generator().manual_seed(1), type(model).__name__
    examples = []
    for row in range(count):
        tokens = torch.randint(3, VOCABULARY, (4 + row % 5,), generator=generator)
        if "ViT" in kind or "ConvNet" in kind:
            example = {"pixel_values": torch.randn(3, 16, 16, generator=generator)}
        else:
            example = {"input_ids": tokens}
        if "T5" in kind:
            example["labels"] = tokens.flip(0)[: 2 + row % 3]
        elif "LM" in kind:
            example["labels"] = tokens.masked_fill(torch.arange(len(tokens)) < 2, -100)
        else:
            example["labels"] = torch.tensor(row % 3)
        examples.append(example)
    return examples


def output_and_loss(model, example):
    batch = {name: values[None] for name, values in example.items()}
    if "ConvNet" in type(getattr(model, "get_base_model", lambda: model)()).__name__:
        logits = model(batch["pixel_values"])
        return logits, nn.functional.cross_entropy(logits, batch["labels"])
    output = model(**batch)
    return output.logits, output.loss


def snapshot(model):
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


def assert_unchanged(model, before):
    torch.testing.assert_close(snapshot(model), before, rtol=0, atol=0, equal_nan=True)


CHATML = (
    "{% for m in messages %}<{{ m.role }}>\n{{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}<assistant>\n{% endif %}"
)


def byte_tokenizer(template=None, adds_start=False):
    """One token for each byte, so that any text decodes exactly."""
    bytes_ = tokenizers.pre_tokenizers.ByteLevel
    symbols = ["<s>", "</s>", "<pad>", *sorted(bytes_.alphabet())]
    core = tokenizers.Tokenizer(tokenizers.models.BPE({s: i for i, s in enumerate(symbols)}, []))
    core.pre_tokenizer = bytes_(add_prefix_space=False)
    core.decoder = tokenizers.decoders.ByteLevel()
    if adds_start:
        core.post_processor = tokenizers.processors.TemplateProcessing(
            "<s> $A", "<s> $A $B", [("<s>", 0)]
        )
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core,
        bos_token="<s>",
        eos_token="</s>",
        pad_token="<pad>",
        chat_template=template,
    )


def byte_gpt2(positions=1024):
    config = transformers.GPT2Config(
        vocab_size=264, n_embd=16, n_layer=1, n_head=1, n_positions=positions
    )
    return transformers.GPT2LMHeadModel(config)


@torch.no_grad()
def with_fixed_weights(model):
    """The same on every machine and version, as the stored fixtures need."""
    for number, parameter in enumerate(model.parameters()):
        steps = torch.arange(parameter.numel()) + 7 * number
        parameter.copy_((steps * steps % 251 - 125).view_as(parameter) / 512)
    return model
