"""Does an initialisation beat PEFT's default?"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._devices import on_host
from .._modeling.source import ModelSource
from .._modeling.trainable_copy import trainable_copy
from .._modeling.view import ModelView
from .._storage.distributed import Group
from .._storage.files import PathLike
from ._finetuning import Finetuning, Settings
from ._inputs import Inputs, check_plan
from ._result import Comparison
from ._runs import Arm, Preparation
from ._statistics import conclude
from ._trials import Trials

_DEFAULT = "PEFT's default"


@on_host()
def compare_initializations(
    model: nn.Module | PathLike,
    data: Any,
    *,
    test: Any = None,
    labels: Any = None,
    column: str | None = None,
    completion: str | None = None,
    tokenizer: Any = None,
    initializations: Mapping[str, Preparation] | None = None,
    seeds: int = 5,
    test_rows: int = 256,
    steps: int = 100,
    batch_size: int = 8,
    rank: int = 8,
    rate: float | None = None,
    time_budget: float | None = None,
    output: PathLike | None = None,
    seed: int = 0,
    max_length: int | None = None,
    progress: bool = True,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
    group: Group = None,
) -> Comparison:
    """Train from ``lora.initialize(data=...)`` and from PEFT's default, and say which does better.

    Under each seed both see the same rows in the same order. Each has its own learning rate, which
    is tuned on validation rows. The model, the data and torch's random state are left as they were.

    Args:
        model: The model that you will train: a module, a name or a folder.
        data: The training rows, with answers or labels, in any form that selection reads.
        test: Rows to test on, of which a quarter tunes the rates. By default they are held out from
            ``data``, with their copies and their prompts' other answers.
        labels: For a classifier, a class or number for each row, or a column's name.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        tokenizer: The tokenizer or processor of a model that is given as a module.
        initializations: Others to try, by name, of which the first is the one in question. Each
            takes a copy of the model and the training rows as tensors, and returns it with an
            adapter. The copy shares its weights, so it must not change them in place. Saved runs
            are known by these names.
        seeds: How many times each is trained.
        test_rows: The most rows to test on.
        steps: How many steps each run takes. An initialisation matters less in a longer run.
        batch_size: How many rows make a step.
        rank: The adapter's rank. A model that has a fresh adapter trains a copy of that one.
        rate: Where the search for each learning rate starts.
        time_budget: The most seconds to spend. Seeds that do not fit are left out, with a note.
        output: A folder that keeps each run. The same call resumes from it.
        seed: Fixes the test rows and every random choice.
        max_length: Longer examples are cut, with a warning. By default it is the model's limit.
        progress: Whether to say how long it will take, and show a progress bar.
        device: Where a model that is given by name runs.
        dtype: The name of such a model's dtype, or ``"auto"`` for the one it was saved in.
        trust_remote_code: Whether such a model may run its own code.
        group: A ``torch.distributed`` group that shares the runs. Every rank passes the same
            arguments, and gets the same result.

    Returns:
        A `Comparison` with PEFT's default. Its ``others`` are with any further initialisations.

    Raises:
        ValueError: If too few rows can be held out, or the time budget cannot hold two seeds.

    Example:
        >>> from torchid import evaluation
        >>> name = "sentence-transformers/all-MiniLM-L6-v2"
        >>> options = {"labels": "category", "steps": 2, "seeds": 2, "batch_size": 2}
        >>> evaluation.compare_initializations(name, "queries.csv", **options).names[1]
        "PEFT's default"
    """
    settings = Settings(rank, batch_size, rate, steps=steps)
    check_plan(seeds, test_rows, time_budget, output)
    named: Mapping[str, Preparation] = initializations or {
        "lora.initialize": partial(_from_data, rank=rank)
    }
    if _DEFAULT in named:
        raise ValueError(f"{_DEFAULT!r} is always compared with. Give yours another name.")
    source = ModelSource(
        model=model,
        tokenizer=tokenizer,
        for_gradients=True,
        device=device,
        trust_remote_code=trust_remote_code,
        dtype=dtype,
    )
    inputs = Inputs(
        source=source,
        column=column,
        completion=completion,
        labels=labels,
    )
    rows = inputs.rows(data, test, needs_labels=False)
    rows.split(test_rows, seed)
    first, *others = (Arm(name, rows.shuffled, prepare=each) for name, each in named.items())
    learner = Finetuning(inputs.encoder(rows, max_length), rows, first, settings, seed)
    trials = Trials(learner, output, time_budget, progress, group)
    trials.run(dict.fromkeys([first, Arm(_DEFAULT, rows.shuffled), *others], seeds))
    learner.tally.warn()
    return conclude(trials, rows.keys[rows.test].numpy(), rows.notes, is_one_draw=False)


def _from_data(base: nn.Module, rows: list[dict[str, Tensor]], rank: int) -> nn.Module:
    from ..lora import initialize

    model = trainable_copy(ModelView(base), rank)
    initialize(model, data=rows, generator=torch.default_generator, synchronize=False)
    return model
