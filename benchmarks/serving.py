"""Trained adapters in real llama.cpp, against PEFT. It fails if they differ.

python -m benchmarks.serving, with llama.cpp's programs on the PATH.
"""

import copy
import subprocess
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import peft
import torch
import transformers

from recipes.finetune_chats_with_trl import (
    END,
    SAMPLE,
    adapter_to_gguf,
    ask_llama_cpp,
    base_to_gguf,
)
from torchid import lora

from .pools import SMOLLM
from .timing import print_table, run_command

PROMPT, MOST = "Where is the parcel that I ordered", 0.02
CHATS = [
    ["What is the capital of France?", "And of Italy?", "Thank you!"],
    ["How do I return a parcel?", "Is it free?", "Thank you!"],
    ["Name three fruits.", "Which is the sweetest?"],
]
TEXTS = ["Where is my parcel? It left today.", "Can I return it? Within a month, unworn."]


def in_llama_cpp(folder: Path, config: Any) -> torch.Tensor:
    command = ["llama-debug", "-m", folder / "base.gguf", "--lora", adapter_to_gguf(folder, config)]
    command += ["-p", PROMPT, "--save-logits", "--logits-output-dir", folder, "-c", "64"]
    command += ["-ctk", "f32", "-ctv", "f32", "-fa", "off", "-t", "1"]
    subprocess.run(command, capture_output=True, check=True)
    return torch.from_numpy(np.fromfile(folder / "llamacpp-base.bin", np.float32))


def main(folder: Path) -> float:
    tokenizer = transformers.AutoTokenizer.from_pretrained(SMOLLM)
    base = transformers.AutoModelForCausalLM.from_pretrained(SMOLLM, dtype=torch.float32)
    config, prompt = (
        base_to_gguf(SMOLLM, folder / "base.gguf"),
        tokenizer(PROMPT, return_tensors="pt"),
    )
    before, table = base(**prompt).logits[0, -1].detach(), []
    for mode, budget in product(("basis", "columns", "residual", "cur"), (None, "same")):
        settings = peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear")
        model = peft.get_peft_model(copy.deepcopy(base), settings)
        data = None if mode == "columns" else TEXTS
        lora.initialize(model, mode=mode, budget=budget, data=data, tokenizer=tokenizer)
        optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 1e-3)
        for text in TEXTS:
            tokens = tokenizer(text, return_tensors="pt").input_ids
            model(tokens, labels=tokens).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
        after, row = model(**prompt).logits[0, -1].detach(), [mode, budget is not None]
        for save in (lambda m: lora.save(m, folder), lambda m: m.save_pretrained(folder)):
            save(model)
            row.append(
                100 * float((in_llama_cpp(folder, config) - after).norm() / (after - before).norm())
            )
        table.append(row)
    header = ["mode", "shared ranks", "lora.save", "save_pretrained"]
    print_table("The difference from PEFT's logits, as % of the adapter's effect", header, table)
    return max(row[2] for row in table) / 100


def extracted(folder: Path) -> int:
    """How many turns the chat finetune ends, as a plain adapter on its base model."""
    base = SMOLLM.removesuffix("-Instruct")
    options = ["--rank", 8, "--data", SAMPLE, "--no-carry", "--dtype", "float32"]
    run_command("-m", "torchid", "extract", base, SMOLLM, *options, "--output", folder)
    turns = [
        turn
        for chat in CHATS
        for turn in zip(chat, ask_llama_cpp(base, folder, *chat), strict=True)
    ]
    rows = ([question, repr(answer[:80]), answer.endswith(END)] for question, answer in turns)
    print_table("An extracted adapter", ["user", "model", "ends"], rows)
    return sum(answer.endswith(END) for _, answer in turns)


if __name__ == "__main__":
    transformers.logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as name:
        if not extracted(Path(name, "extracted")):
            raise SystemExit("The extracted adapter never ends a turn.")
        if not main(Path(name)) < MOST:
            raise SystemExit(f"llama.cpp differs from PEFT by more than {MOST:.0%}.")
