"""Tiny models of many families, through the commands' calls and back in by stock PEFT.

python -m benchmarks.families. It resumes.
"""

import copy
import inspect
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import peft
import torch
import transformers
from torch import Tensor, nn

from torchid import lora

from .results import saved
from .timing import print_table, run_tables

_RANK = 4
# Each config takes those of these sizes that it has.
_SIZES: dict[str, Any] = {
    **dict.fromkeys(("hidden_size", "d_model", "n_embd", "dim", "embedding_size"), 32),
    **dict.fromkeys(("word_embed_proj_dim", "pooler_hidden_size", "out_hidden_size"), 32),
    **dict.fromkeys(("intermediate_size", "d_ff", "ffn_dim", "hidden_dim"), 48),
    **dict.fromkeys(("encoder_ffn_dim", "decoder_ffn_dim", "moe_intermediate_size"), 48),
    **dict.fromkeys(("shared_expert_intermediate_size",), 48),
    **dict.fromkeys(("num_hidden_layers", "num_layers", "n_layer", "n_layers", "depth"), 2),
    **dict.fromkeys(("encoder_layers", "decoder_layers", "num_decoder_layers"), 2),
    **dict.fromkeys(("num_attention_heads", "num_heads", "n_head", "n_heads"), 2),
    **dict.fromkeys(("encoder_attention_heads", "decoder_attention_heads"), 2),
    **dict.fromkeys(("num_experts", "num_local_experts", "n_routed_experts"), 4),
    **dict.fromkeys(("n_group", "topk_group", "first_k_dense_replace"), 1),
    **dict.fromkeys(("head_dim", "d_kv", "kv_lora_rank", "q_lora_rank", "v_head_dim"), 16),
    **dict.fromkeys(("qk_rope_head_dim", "qk_nope_head_dim", "patch_size"), 8),
    "num_key_value_heads": 2,
    "num_experts_per_tok": 2,
    "vocab_size": 96,
    "image_size": 16,
    "pad_token_id": 1,
    "bos_token_id": 0,
    "eos_token_id": 2,
}
_HYBRID = {"attn_layer_period": 2, "attn_layer_offset": 1, "expert_layer_period": 2}
_DELTA_NET = {
    "layer_types": ["linear_attention", "full_attention"],
    "linear_key_head_dim": 8,
    "linear_value_head_dim": 8,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 2,
}
_CAUSAL = (
    "Llama Mistral Qwen2 Qwen3 Gemma Gemma2 Phi Phi3 Olmo2 Granite GPTNeoX OPT Bloom Starcoder2 "
    "Mixtral Qwen2Moe Qwen3Moe Glm4Moe Mamba"
)
# The finetune's class, further settings, and the class of the base if that is another.
FAMILIES: dict[str, tuple[dict[str, Any], str | None]] = {
    **{f"{name}ForCausalLM": ({}, None) for name in _CAUSAL.split()},
    "GPT2LMHeadModel": ({}, None),
    "DeepseekV3ForCausalLM": ({"head_dim": 8}, None),
    "JambaForCausalLM": (_HYBRID | {"use_mamba_kernels": False}, None),
    "Qwen3_5ForCausalLM": (_DELTA_NET, "Qwen3_5ForConditionalGeneration"),
    "T5ForConditionalGeneration": ({"decoder_start_token_id": 1}, None),
    "BartForConditionalGeneration": ({}, None),
    "BertForSequenceClassification": ({}, "BertForMaskedLM"),
    "RobertaForSequenceClassification": ({}, "RobertaForMaskedLM"),
    "DistilBertForSequenceClassification": ({}, "DistilBertForMaskedLM"),
    "DebertaV2ForSequenceClassification": ({}, "DebertaV2Model"),
    "ModernBertForTokenClassification": ({"cls_token_id": 0, "sep_token_id": 2}, "ModernBertModel"),
    "LlamaForSequenceClassification": ({}, "LlamaForCausalLM"),
    "ViTForImageClassification": ({}, "ViTModel"),
    "Dinov2ForImageClassification": ({}, "Dinov2Model"),
    "LlavaForConditionalGeneration": ({"image_token_index": 95}, None),
    "Gemma3ForConditionalGeneration": ({"mm_tokens_per_image": 4}, None),
}


def _tiny_settings(kind: Any, more: dict[str, Any]) -> dict[str, Any]:
    known = inspect.signature(kind).parameters
    settings = {name: value for name, value in (_SIZES | more).items() if name in known}
    if "decoder_start_token_id" in more:
        settings |= more
    usual = kind()
    for name in ("text_config", "vision_config"):
        if name in known:
            settings[name] = _tiny_settings(type(getattr(usual, name)), more)
    return settings


def write_models(name: str, folder: Path) -> nn.Module:
    """A base, and its finetune: each matrix of a block changes by rank 2, and any head is new."""
    torch.manual_seed(0)
    more, other = FAMILIES[name]
    kind = getattr(transformers, name)
    base_kind = getattr(transformers, other or name)
    settings = _tiny_settings(base_kind.config_class, more)
    base_kind(base_kind.config_class(**settings)).save_pretrained(folder / "base")
    finetune = kind.from_pretrained(folder / "base", **_labels_of(name)).eval()
    for key, weight in finetune.named_parameters():
        is_matrix = weight.ndim > 1 and not key.endswith(("conv1d.weight", "A_log", "bias.weight"))
        if is_matrix and any(part.isdigit() for part in key.split(".")):
            *stack, rows, columns = weight.shape
            change = torch.randn(*stack, rows, 2) @ torch.randn(*stack, 2, columns)
            weight.data += 0.3 * weight.norm() / change.norm() * change
    finetune.save_pretrained(folder / "finetune")
    return finetune


def _labels_of(name: str) -> dict[str, Any]:
    if name.endswith("Classification"):
        return {"id2label": {0: "low", 1: "middle", 2: "high"}}
    return {}


@torch.no_grad()
def _logits(model: Any) -> Tensor:
    generator = torch.Generator().manual_seed(1)
    if model.main_input_name == "pixel_values":
        return model.eval()(pixel_values=torch.randn(4, 3, 16, 16, generator=generator)).logits
    inputs = {"input_ids": torch.randint(3, 90, (4, 12), generator=generator)}
    if getattr(model.config, "is_encoder_decoder", False):
        inputs["decoder_input_ids"] = inputs["input_ids"]
    return model.eval()(**inputs).logits


def _loaded(kind: Any, folder: Path, adapter: str) -> tuple[Any, Any]:
    """The base alone, and with the adapter."""
    torch.manual_seed(5)
    options = {}
    if (folder / adapter / "base").exists():
        options["config"] = transformers.AutoConfig.from_pretrained(folder / adapter / "base")
    base = kind.from_pretrained(folder / "base", **options)
    return base, peft.PeftModel.from_pretrained(copy.deepcopy(base), folder / adapter)


def left_after_extraction(name: str, folder: Path, **options: Any) -> float:
    """The share of the difference in logits that remains."""
    finetune = write_models(name, folder)
    lora.extract_to_folder(
        folder / "base", folder / "finetune", folder / "a", rank=_RANK, progress=False, **options
    )
    base, adapted = _loaded(type(finetune), folder, "a")
    assert adapted.config.id2label == finetune.config.id2label
    wanted = _logits(finetune)
    return float((_logits(adapted) - wanted).norm() / (_logits(base) - wanted).norm())


def left_after_saving(name: str, folder: Path) -> float:
    """The share of an initialised and then changed adapter's effect that saving it loses."""
    kind = type(write_models(name, folder))
    base = kind.from_pretrained(folder / "finetune")
    plain = _logits(base)
    refused = ["out_proj", "conv1d"] if name.startswith("Mamba") else None
    config = peft.LoraConfig(r=_RANK, target_modules="all-linear", exclude_modules=refused)
    model = peft.get_peft_model(base, config)
    lora.initialize(model)
    for key, parameter in model.named_parameters():
        if "lora_B" in key:
            nn.init.normal_(parameter, std=0.05)
    lora.save(model, folder / "b")
    loaded = peft.PeftModel.from_pretrained(kind.from_pretrained(folder / "finetune"), folder / "b")
    wanted = _logits(model)
    return float((_logits(loaded) - wanted).norm() / (plain - wanted).norm())


def _outcome(check: Any, name: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        try:
            return f"{check(name, Path(folder)):.1e}"
        except ValueError as error:
            return f"refused: {error}"


def sweep() -> None:
    checks = (left_after_extraction, left_after_saving)
    rows = (
        [name, *(saved("families", (c.__name__, name), partial(_outcome, c, name)) for c in checks)]
        for name in FAMILIES
    )
    print_table("What is left", ["class", "after extract", "after initialize and save"], rows)


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    warnings.simplefilter("ignore")
    run_tables(sweep)
