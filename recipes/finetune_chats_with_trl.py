"""Select chats, train skeleton columns on them with TRL, save, and run the adapter in llama.cpp.

Needs pip install ".[trl]". With --llama-cpp it also needs pip install gguf, and llama.cpp's
programs on the PATH. The sample chats are model-written, for this project.
"""

import argparse
import json
import re
import subprocess
from pathlib import Path
from typing import Any

import datasets
import peft
import torch
import trl
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from torchid import data_selection, lora

SAMPLE = Path(__file__).with_name("chats.jsonl")
END = "[end of text]"  # What llama.cpp prints where the model ends its turn.
# llama.cpp's own scripts convert any model. Its packages lack them, so this converts SmolLM2.
GGUF_NAMES = {
    "model.embed_tokens": "token_embd",
    "model.norm": "output_norm",
    "model.layers": "blk",
    "input_layernorm": "attn_norm",
    "post_attention_layernorm": "ffn_norm",
    "self_attn.o_proj": "attn_output",
    r"self_attn.(\w)_proj": r"attn_\1",
    r"mlp.(\w+)_proj": r"ffn_\1",
}


def main(
    data: Path, name: str, size: int, epochs: int, rate: float, output: Path
) -> tuple[float, float]:
    """Returns the loss on held-out answers, before and after."""
    torch.manual_seed(0)
    chats = datasets.Dataset.from_json(str(data)).train_test_split(0.2, seed=0)
    tokenizer = AutoTokenizer.from_pretrained(name)
    base = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)

    subset = data_selection.select_examples(None, chats["train"], size)
    chosen = chats["train"].select(subset)
    print(f"Selected {len(chosen)} of {len(chats['train'])} chats.")

    config = peft.LoraConfig(
        r=16, lora_alpha=16, target_modules="all-linear", task_type="CAUSAL_LM"
    )
    model = peft.get_peft_model(base, config)
    lora.initialize(model, mode="columns")

    settings = trl.SFTConfig(
        output_dir=str(output),
        assistant_only_loss=True,  # The tokens that torchid scores.
        num_train_epochs=epochs,
        learning_rate=rate,
        per_device_train_batch_size=4,
        gradient_checkpointing=False,
        bf16=False,
        save_strategy="no",
        report_to="none",
    )
    trainer = trl.SFTTrainer(
        model,
        settings,
        train_dataset=chosen,
        eval_dataset=chats["test"],
        processing_class=tokenizer,
    )
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    after = trainer.evaluate()["eval_loss"]
    print(f"Held-out loss: {before:.3f} before, {after:.3f} after.")

    lora.save(model, output)
    fresh = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    reloaded = peft.PeftModel.from_pretrained(fresh, output).to(model.device)
    batch = tokenizer.apply_chat_template(chosen[0]["messages"], return_tensors="pt").to(
        model.device
    )
    with torch.no_grad():
        expected = model.eval()(**batch).logits
        torch.testing.assert_close(reloaded(**batch).logits, expected, atol=1e-3, rtol=1e-3)
    print(f"Reloaded from {output} with stock PEFT, with the same outputs.")
    return before, after


def write_gguf(writer: Any, tensors: dict[str, torch.Tensor], config: Any) -> None:
    for name, values in tensors.items():
        for pattern, replacement in GGUF_NAMES.items():
            name = re.sub(pattern, replacement, name)
        if re.search(r"attn_[qk]\.weight(\.lora_b)?$", name):
            # llama.cpp rotates neighbouring pairs of a head's units, and not its two halves.
            values = (
                values.unflatten(0, (-1, 2, config.head_dim // 2)).transpose(1, 2).flatten(0, 2)
            )
        writer.add_tensor(name, values.detach().float().contiguous().numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def base_to_gguf(name: str, path: Path, tokenizer: Any = None) -> Any:
    """Returns the model's config."""
    import gguf

    model = AutoModelForCausalLM.from_pretrained(name)
    tokenizer = tokenizer or AutoTokenizer.from_pretrained(name)
    if (config := model.config).model_type != "llama" or "SmolLM2" not in name:
        raise SystemExit("Convert this model with llama.cpp's convert_hf_to_gguf.py.")
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    tokens, special = range(config.vocab_size), tokenizer.added_tokens_decoder
    merges = json.loads(tokenizer.backend_tokenizer.to_str())["model"]["merges"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokenizer.convert_ids_to_tokens(list(tokens)))
    writer.add_token_types(
        [gguf.TokenType["CONTROL" if t in special else "NORMAL"] for t in tokens]
    )
    writer.add_token_merges(list(map(" ".join, merges)))
    writer.add_bos_token_id(tokenizer.bos_token_id)
    writer.add_eos_token_id(tokenizer.eos_token_id)
    writer.add_add_bos_token(False)
    write_gguf(writer, dict(model.named_parameters()), config)
    return config


def adapter_to_gguf(folder: Path, config: Any) -> Path:
    """Like llama.cpp's converter, it takes one alpha from the adapter's config and no more."""
    import gguf

    writer = gguf.GGUFWriter(path := folder / "adapter.gguf", "llama")
    writer.add_type("adapter")
    writer.add_string("adapter.type", "lora")
    settings = json.loads((folder / "adapter_config.json").read_text())
    writer.add_float32("adapter.lora.alpha", settings["lora_alpha"])
    tensors = {}
    for key, values in load_file(folder / "adapter_model.safetensors").items():
        layer, factor, _ = key.removeprefix("base_model.model.").rsplit(".", 2)
        tensors[f"{layer}.weight.{factor.lower()}"] = values
    write_gguf(writer, tensors, config)
    return path


def ask_llama_cpp(name: str, folder: Path, *questions: str) -> list[str]:
    """One answer after another, in one chat. It uses the adapter's tokenizer, if that has one."""
    tokenizer = AutoTokenizer.from_pretrained(folder if any(folder.glob("tokenizer*")) else name)
    adapter = adapter_to_gguf(folder, base_to_gguf(name, folder / "base.gguf", tokenizer))
    turns, answers = [], []
    for question in questions:
        turns.append({"role": "user", "content": question})
        prompt = tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True)
        command = ["llama-completion", "-m", folder / "base.gguf", "--lora", adapter, "-p", prompt]
        command += ["-n", "400", "--temp", "0", "-no-cnv", "--no-display-prompt", "-t", "1"]
        answers.append(
            subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
        )
        turns.append({"role": "assistant", "content": answers[-1].removesuffix(END).strip()})
    return answers


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", default=SAMPLE, help="JSON Lines of messages")
    parser.add_argument("--model", dest="name", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--size", type=int, default=12)
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--rate", type=float, default=1e-3)
    parser.add_argument("--output", type=Path, default=Path("outputs/chat-adapter"))
    parser.add_argument("--llama-cpp", metavar="QUESTION", help="ask the adapter, in llama.cpp")
    options = vars(parser.parse_args())
    question = options.pop("llama_cpp")
    main(**options)
    if question:
        print("llama.cpp answers:", *ask_llama_cpp(options["name"], options["output"], question))
