"""From models' names to an adapter's folder, in one call. The commands are these two calls."""

import gc
import os
from dataclasses import replace
from typing import Any

import torch

from .._data.corpus import Corpus
from .._data.labels import Labels
from .._data.outputs import Outputs
from .._devices import on_host
from .._modeling import hub
from .._modeling.loading import Loader, classifier_for
from .._numerics.randomness import seeded
from .._selectors import resolve_method
from .._storage.files import PathLike
from ._acceptance import as_loaded, check_settings
from ._extraction.extract import extract
from ._extraction.verification import fresh_base, measured, random_batches
from ._folder_contents import (
    REPORT_FILE,
    extraction_summary,
    summary_of,
    write_adapter,
    write_base,
    write_labels,
    write_report,
)
from ._fresh_adapter import add_lora
from ._initialization.initialize import check_source, initialize
from ._layers.modes import mode_named
from ._layers.modes.base import DEFAULT_METHOD
from ._report import Report
from ._saving.export import save
from ._saving.state_file import ADAPTER_FILE, COMPACT_FILE, STATE_FILE

# A folder that holds one of these from another job is refused before the models load.
_IN_THE_WAY = (
    ADAPTER_FILE,
    STATE_FILE,
    COMPACT_FILE,
    REPORT_FILE,
    "adapter_config.json",
    "adapter_model.bin",
    "README.md",
    "config.json",
    "generation_config.json",
    "tokenizer_config.json",
    f"{hub.BASE_FOLDER}/config.json",
)


@on_host()
def initialize_to_folder(
    model: PathLike,
    output: PathLike,
    *,
    rank: int,
    alpha: int | None = None,
    target_modules: str | list[str] = "all-linear",
    data: Any = None,
    column: str | None = None,
    completion: str | None = None,
    seed: int = 0,
    load_in_4bit: bool = False,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
    **options: Any,
) -> Report:
    """Load a model, add an adapter, `initialize` it, and save it with ``report.json``.

    Args:
        model: A Hugging Face model's name or folder.
        output: The folder to write. It may hold this call's earlier output, if that is unchanged.
        rank: The adapter's rank.
        alpha: LoRA's alpha. By default it is the rank.
        target_modules: The layers to adapt, as for ``peft.LoraConfig``.
        data: Calibration examples. Empty rows are left out.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        seed: Fixes PEFT's own draws, for the layers that are skipped.
        load_in_4bit: Whether to quantise the model to NF4, by bitsandbytes.
        device: Where the model runs.
        dtype: The name of its dtype. By default it is the one that it was saved in.
        trust_remote_code: Whether it may run its own code.
        **options: Any further arguments of `initialize`.

    Returns:
        The `Report` of `initialize`.

    Raises:
        ValueError: If ``output`` holds files that were trained, edited or written by another job.

    Example:
        >>> from torchid import lora
        >>> name = "sentence-transformers/all-MiniLM-L6-v2"
        >>> len(lora.initialize_to_folder(name, "fresh", rank=4, target_modules=["query"]).layers)
        6
    """
    name = os.path.expanduser(model)
    check_source(mode_named(options.get("mode", "basis")), options.get("source"), data)
    resolve_method(options.get("method") or DEFAULT_METHOD)
    folder = Outputs([], models=[name]).folder("output", output, "lora", _IN_THE_WAY)
    corpus = _corpus_of(data, column, completion)
    records = corpus and corpus.records
    if hub.is_adapter(name):
        raise ValueError(f"{name} is an adapter. Name its base model.")
    loader = Loader(device, trust_remote_code, dtype, load_in_4bit)
    if records is None:
        processor = None
    else:
        processor = loader.processor(name)
    base, absent = _for_the_data(loader, name, corpus)
    with seeded(seed):
        adapted = add_lora(base, rank, alpha or rank, target_modules, absent=absent)
    report = initialize(adapted, data=records, tokenizer=processor, **options)
    with folder.writing() as staging:
        save(adapted, staging)
        write_labels(base, staging)
        write_report(staging, summary_of(report, name), [name])
    return report


@on_host()
def extract_to_folder(
    base: PathLike,
    reference: PathLike,
    output: PathLike,
    *,
    rank: int,
    alpha: int | None = None,
    target_modules: str | list[str] = "all-linear",
    data: Any = None,
    column: str | None = None,
    completion: str | None = None,
    seed: int = 0,
    load_in_4bit: bool = False,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
    **options: Any,
) -> Report:
    """Load a base in the reference's class, `extract` an adapter, save it, and `verify` it.

    The folder also gets the reference's tokenizer and generation settings, and ``report.json``.

    Args:
        base: A Hugging Face model's name or folder.
        reference: The name or folder of a finetune or an adapter; or with ``load_in_4bit``, the
            base again.
        output: The folder to write. It may hold this call's earlier output, if that is unchanged.
        rank: The adapter's rank.
        alpha: LoRA's alpha. By default it is the rank.
        target_modules: The layers to adapt, as for ``peft.LoraConfig``.
        data: Examples like those that the adapter will serve. Empty rows are left out.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        seed: Fixes PEFT's own draws, for the layers that are skipped.
        load_in_4bit: Whether to quantise the base to NF4, by bitsandbytes.
        device: Where the models run.
        dtype: The name of their dtype. By default it is the one that the base was saved in.
        trust_remote_code: Whether they may run their own code.
        **options: Any further arguments of `extract`.

    Returns:
        The `Report` of `extract`, with the divergence of the adapter as it was loaded again.

    Raises:
        ValueError: If the loaded adapter is not as close as the fit was, a setting that no adapter
            holds matters, or ``output`` holds files that were trained, edited or written by
            another job. Nothing is written then.

    Example:
        >>> import transformers
        >>> from torchid import lora
        >>> sizes = {"n_embd": 16, "n_layer": 1, "n_head": 1}
        >>> model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
        >>> model.save_pretrained("base")
        >>> model.transformer.h[0].mlp.c_fc.weight.data += 0.1
        >>> model.save_pretrained("tuned")
        >>> lora.extract_to_folder("base", "tuned", "small", rank=2, progress=False).mode
        'basis'
    """
    name = os.path.expanduser(base)
    other = os.path.expanduser(reference)
    resolve_method(options.get("method", "rbrp"))
    folder = Outputs([], models=[name, other]).folder("output", output, "extract", _IN_THE_WAY)
    corpus = _corpus_of(data, column, completion)
    records = corpus and corpus.records
    if hub.is_adapter(name):
        raise ValueError(f"{name} is an adapter. Name its base model first, and then {name}.")
    loader = Loader(device, trust_remote_code, dtype, load_in_4bit)
    owners = [each for each in (other, name) if hub.has_processor(each)]
    if owners:
        processor = loader.processor(owners[0])
    else:
        processor = None
    loader = loader.for_both(name, other)
    model, absent = loader.model_like(name, other)
    if records is None:
        random_batches(model, torch.Generator())  # Refuses now what could not be checked later.
    check_settings(model, other)
    with seeded(seed):
        model = add_lora(model, rank, alpha or rank, target_modules, with_head=False, absent=absent)
    config = model.peft_config["default"]
    config.revision = loader.revision
    if load_in_4bit:
        config.base_model_name_or_path = str(folder.path.resolve() / hub.BASE_FOLDER)
        config.revision = None
    fitted = extract(model, other, data=records, tokenizer=processor, **options)
    with folder.writing() as staging:
        write_adapter(staging, model, fitted, processor, other)
        del model  # The check loads the base again, in the same memory.
        gc.collect()
        if load_in_4bit:
            write_base(loader.model_like(name, other)[0], staging)
            fresh = fresh_base(
                replace(loader, in_4_bits=False, revision=None),
                staging / hub.BASE_FOLDER,
                staging,
                other,
            )
        else:
            fresh = fresh_base(loader, name, staging, other)
        batches = list(fitted._held_out)
        report = as_loaded(
            fitted, measured(fresh, staging, other, batches, torch.Generator().manual_seed(seed))
        )
        write_report(staging, extraction_summary(report, staging, name, other), [name, other])
    return report


def _corpus_of(data: Any, column: str | None, completion: str | None) -> Corpus | None:
    """Read through now, so that a fault in a row shows before a model loads."""
    if data is None:
        return None
    corpus = Corpus.open(data, column=column, completion=completion)
    return corpus.read(skip_empty=True, for_a_model=True)


def _for_the_data(loader: Loader, name: str, corpus: Corpus | None) -> tuple[Any, set[str]]:
    """A bare backbone becomes a classifier if the rows have classes, since that is what trains."""
    outline = loader.outline(name)
    labels = corpus and corpus.own_labels()
    is_bare = outline.base_model is outline and not hub.is_sentence_model(name)
    if corpus is None or not (labels and is_bare):
        return loader.in_class(loader.class_of(name, with_head=True), name, {})
    classes = sorted(map(str, Labels.of(labels).names or ["value"]), key=lambda x: (len(x), x))
    names = corpus.rows.class_names.get(corpus.label_column(None))
    if names is None and all(map(str.isdecimal, classes)):
        names = tuple(map(str, range(int(classes[-1]) + 1)))
    options = hub.label_options(dict(enumerate(names or classes)))
    return loader.in_class(classifier_for(corpus.kind), name, options)
