"""The calls that made the stores in this folder. Each was run once, under its release."""

import copy
import pickle

import accelerate
import peft
import torch
import transformers
from safetensors.torch import save_file

from tests import models

TEXTS = ["My card was stolen", "Tomato soup, please", "Will it rain", "I lost my card", "Showers"]


def chat(question, **answer):
    return [{"role": "user", "content": question}, {"role": "assistant", "content": "So", **answer}]


POOLS = {
    "pairs": [{"prompt": text, "completion": " yes"} for text in TEXTS],
    "chats": [{"messages": chat(text)} for text in TEXTS],
    # The release scored the turn of weight 0.
    "weighted": [chat(t) + chat("And?", weight=int(t != TEXTS[1])) for t in TEXTS],
}


def gradients(data_selection, data, adapter="default", **options):
    config = peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True)
    model = models.with_fixed_weights(peft.get_peft_model(models.byte_gpt2(), config, adapter))
    options = {"dim": 32, "shard_size": 2, "progress": False} | options
    tokenizer = models.byte_tokenizer(models.CHATML)
    return data_selection.gradient_embeddings(model, data, tokenizer=tokenizer, **options)


SYSTEM = "You answer for a small shop, kindly and briefly, and never guess at a price or a date."
PROMPTED = [[{"role": "system", "content": SYSTEM}, *chat(text)] for text in TEXTS]
MANY = [f"{a} and {b.lower()}, {n}" for n in range(4) for a in TEXTS for b in TEXTS]


def chosen(data_selection, data, size=2, **options):
    usual = {"by": "gradients", "dim": 32, "progress": False, "generator": torch.Generator()}
    options = usual | options
    tokenizer = models.byte_tokenizer(models.CHATML)
    model = models.with_fixed_weights(models.byte_gpt2())
    return data_selection.select_examples(model, data, size, tokenizer=tokenizer, **options)


def offloaded(base, folder):
    names = ["model.embed_tokens", "model.layers.0", "model.layers.1", "model.norm", "lm_head"]
    device_map = dict.fromkeys(names, "disk") | {"model.layers.1": "cpu", "model.rotary_emb": "cpu"}
    return accelerate.dispatch_model(copy.deepcopy(base), device_map, "cpu", offload_dir=folder)


def offloaded_features(data_selection, folder, output, change=0.0):
    base = models.with_fixed_weights(models.llama())
    base.model.layers[0].mlp.up_proj.weight.data += change
    options = {"output": output, "shard_size": 4, "progress": False}
    model = offloaded(base, folder)
    return data_selection.feature_embeddings(model, models.examples_for(base), **options)


def calibrated_run(lora, folder, mode, checkpoint=None):
    """Returns the model and its examples. Release ec1223f shared the ranks of this call."""
    base = models.with_fixed_weights(models.gpt2())
    examples = models.examples_for(base, 30)[::5]
    config = peft.LoraConfig(r=3, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True)
    model = peft.get_peft_model(base, config)
    lora.initialize(model, mode=mode, data=examples)
    options = {"max_steps": 4, "save_steps": 2, "learning_rate": 1e-2, "use_cpu": True}
    arguments = transformers.TrainingArguments(str(folder), disable_tqdm=True, **options)
    for module in (m for m in model.modules() if isinstance(m, torch.nn.Dropout)):
        module.p = 0.0
    if folder is not None:
        transformers.Trainer(model, arguments, train_dataset=examples).train(checkpoint)
    return model, examples


def release_147b037(data_selection, lora, folder):
    """A cache of each kind, an adapter with shared ranks, and a deduplicated subset."""
    chosen(data_selection, MANY, by="features", skeleton=30, output=folder / "skeleton")
    chosen(data_selection, PROMPTED, by="features", output=folder / "features")
    chosen(data_selection, POOLS["pairs"], output=folder / "gradients")
    base = models.with_fixed_weights(models.gpt2())
    examples = models.examples_for(base)
    config = peft.LoraConfig(r=3, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True)
    model = peft.get_peft_model(base, config).eval()
    lora.initialize(model, mode="cur", data=examples, budget="same")
    for parameter in (each for each in model.parameters() if each.requires_grad):
        parameter.data += 0.1 * torch.randn_like(parameter)
    lora.save(model, folder / "adapter")
    outputs = {"logits": model(examples[0]["input_ids"][None]).logits.detach()}
    save_file(outputs, folder / "outputs.safetensors")
    subset = data_selection.deduplicate_examples([*TEXTS, TEXTS[1].lower()], against=TEXTS[:1])
    (folder / "deduplicated.pickle").write_bytes(pickle.dumps(subset))


PASSAGE = "Read the following message from a customer of our shop, and then say what it is about:"
SHARED = [f"{PASSAGE} {text}" for text in MANY[:20]]
ANSWERED = [{"prompt": text, "completion": f" {text[::-1]}"} for text in MANY[:40]]


def compared(evaluation, output, subset=range(8)):
    model = models.with_fixed_weights(models.byte_gpt2())
    options = {"seeds": 2, "worth": False, "epochs": 1, "progress": False, "output": output}
    tokenizer = models.byte_tokenizer()
    return evaluation.compare_subsets(model, ANSWERED, subset, tokenizer=tokenizer, **options)


def release_3192c76(torchid, folder):
    """Caches with row keys, saved runs, and a pickle of each kind of result and of a model."""
    data_selection, lora = torchid.data_selection, torchid.lora
    chosen(data_selection, SHARED, by="features", output=folder / "passage")
    chosen(data_selection, PROMPTED, by="features", output=folder / "system")
    chosen(data_selection, POOLS["pairs"], by="gradients", method="kernel", output=folder / "cold")
    subset = chosen(data_selection, ANSWERED, by="features", output=folder / "audited")
    (test := folder / "test.jsonl").write_text('{"text": "Will it rain", "weight": 1.10}\n')
    results = {
        "subset": subset,
        "deduplicated": data_selection.deduplicate_examples(TEXTS, against=test),
        "comparison": compared(torchid.evaluation, folder / "runs"),
        "inspection": data_selection.inspect_data(
            TEXTS, models.byte_gpt2(), tokenizer=models.byte_tokenizer()
        ),
        "devices": torchid.evaluation.DeviceReport("cpu", {}, [{"name": "audit", "fault": None}]),
        "file": data_selection.DataFile("rows.csv", encoding="cp1251"),
        "options": [torchid.OSID(), torchid.RBRP(block_size=4), torchid.Gain(), torchid.DPP()],
    }
    test.unlink()
    for mode in "cur", "residual":
        base = models.with_fixed_weights(torch.nn.Sequential(torch.nn.Linear(8, 8)))
        model = peft.get_peft_model(base, peft.LoraConfig(r=2, target_modules=["0"]))
        report = lora.initialize(model, mode=mode)
        for parameter in (each for each in model.parameters() if each.requires_grad):
            parameter.data += 0.1
        results[mode] = model, report, model(torch.eye(8)).detach()
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
