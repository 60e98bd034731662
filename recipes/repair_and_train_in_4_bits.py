"""Quantise a chat model to 4 bits, undo the error with an adapter, and train another beside it.

Needs pip install ".[trl,bitsandbytes]". The sample chats are model-written, for this project.
"""

import argparse
from pathlib import Path

import datasets
import peft
import torch
import trl
from transformers import AutoModelForCausalLM, AutoTokenizer, BitsAndBytesConfig

from torchid import lora

SAMPLE = Path(__file__).with_name("chats.jsonl")


def in_4_bits(name: str) -> torch.nn.Module:
    settings = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    model = AutoModelForCausalLM.from_pretrained(
        name, dtype=torch.float32, quantization_config=settings
    )
    for module in model.modules():
        # On some CPUs, bitsandbytes would repack a weight into a form that passes no gradient.
        if hasattr(module, "support_avx512bf16_for_cpu"):
            module.support_avx512bf16_for_cpu = False
    return model


def main(
    data: Path, name: str, rank: int, epochs: int, rate: float, output: Path
) -> dict[str, float]:
    """Returns the loss on held-out answers after each step."""
    torch.manual_seed(0)
    chats = datasets.Dataset.from_json(str(data)).train_test_split(0.2, seed=0)
    tokenizer = AutoTokenizer.from_pretrained(name)
    config = peft.LoraConfig(
        r=rank, lora_alpha=rank, target_modules="all-linear", task_type="CAUSAL_LM"
    )
    model = peft.get_peft_model(in_4_bits(name), config)

    # The reference is the same model before quantisation. It is read a block at a time.
    # Training would wear the repair away, so it is frozen, and a fresh adapter trains.
    report = lora.extract(model, name, data=chats["train"], tokenizer=tokenizer, freeze=True)
    print(report.summary())

    settings = trl.SFTConfig(
        output_dir=str(output),
        assistant_only_loss=True,
        num_train_epochs=epochs,
        learning_rate=rate,
        per_device_train_batch_size=4,
        gradient_checkpointing=False,
        bf16=False,
        save_strategy="no",
        report_to="none",
    )
    splits = {"train_dataset": chats["train"], "eval_dataset": chats["test"]}
    trainer = trl.SFTTrainer(model, settings, processing_class=tokenizer, **splits)
    losses = {"repaired": trainer.evaluate()["eval_loss"]}
    trainer.train()
    losses["trained"] = trainer.evaluate()["eval_loss"]

    lora.save(model, output)
    reloaded = peft.PeftModel.from_pretrained(in_4_bits(name), output, is_trainable=True)
    trainer = trl.SFTTrainer(reloaded, settings, processing_class=tokenizer, **splits)
    losses["reloaded with stock PEFT"] = trainer.evaluate()["eval_loss"]
    print("Held-out loss:", ", ".join(f"{loss:.3f} {step}" for step, loss in losses.items()))
    return losses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", default=SAMPLE, help="JSON Lines of messages")
    parser.add_argument("--model", dest="name", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--rank", type=int, default=16)
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--rate", type=float, default=5e-4)
    parser.add_argument("--output", type=Path, default=Path("outputs/4-bit-adapter"))
    main(**vars(parser.parse_args()))
