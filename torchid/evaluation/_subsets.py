"""Does a subset beat random rows?"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, Literal

from torch import Tensor, nn

from .._devices import on_host
from .._embeddings.embedder import Options
from .._embeddings.feature_embedder import FeatureEmbedder
from .._modeling.source import ModelSource
from .._storage.distributed import Group
from .._storage.files import PathLike
from .._storage.manifest import holds_matrix
from ._finetuning import USUAL_RANK, Finetuning, Settings
from ._inputs import Inputs, LazyFeatures, check_plan
from ._probe import Probe
from ._ready import with_embeddings
from ._result import Comparison
from ._rows import SplitRows, names_a_file, positions_in
from ._runs import Arm, Learner
from ._statistics import conclude
from ._trials import Trials

_RANDOM = "random rows"
_MULTIPLE = 3
_LARGER_SEEDS = 3


@on_host()
def compare_subsets(
    model: nn.Module | PathLike | None,
    data: Any,
    subset: Any,
    *,
    by: Literal["finetuning", "probe"] = "finetuning",
    test: Any = None,
    labels: Any = None,
    embeddings: Any = None,
    column: str | None = None,
    completion: str | None = None,
    tokenizer: Any = None,
    seeds: int | None = None,
    test_rows: int | None = None,
    epochs: int = 3,
    batch_size: int = 8,
    steps: int | None = None,
    tokens: int | None = None,
    rank: int = USUAL_RANK,
    rate: float | None = None,
    worth: bool = True,
    rivals: Mapping[str, Any] | None = None,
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
    """Train on a subset and on random rows of its pool, and say which does better.

    Every arm gets as many tokens and steps, the same seeds, and its own learning rate, which is
    tuned on validation rows. The model, the data and torch's random state are left as they were.

    Args:
        model: The model that you will train: a module, a name or a folder. For the probe it is the
            encoder, and None takes the default.
        data: The pool, in any form that selection reads. With no model, a matrix is its embeddings.
        subset: A `Subset`, positions of rows, or a file of rows that any tool chose from ``data``.
            To judge a method and not one subset, pass a function from a seed to positions.
        by: ``"finetuning"`` trains a LoRA adapter, on the answers or else on the labels.
            ``"probe"`` fits a linear model to embeddings, which takes seconds, and needs labels.
        test: Rows to test on, of which a quarter tunes the rates. By default they are held out from
            the rest of ``data``, with their copies and their prompts' other answers.
            Beside ``embeddings``, it
            is a pair of embeddings and labels, or rows if those are a cache.
        labels: A class or number for each row, or a column's name.
        embeddings: For the probe, ready embeddings, one for each row. No model is then used.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        tokenizer: The tokenizer or processor of a model that is given as a module.
        seeds: How many times each arm is trained. By default it is 5, and 10 for the probe.
        test_rows: The most rows to test on. By default it is 256, and 2,000 for the probe.
        epochs: How many times the subset is trained through.
        batch_size: How many of the subset's rows make a step.
        steps: How many steps every arm takes, whatever ``batch_size`` is.
        tokens: Cuts every arm's rows, the subset's too, to this many tokens. With ``steps``, calls
            on different subsets then share their saved runs on random rows.
        rank: The adapter's rank. A model that has an adapter trains a copy of that one.
        rate: Where the search for each arm's learning rate starts, or the probe's inverse penalty.
        worth: Whether to train on three times the random rows too, to say what the subset is worth.
        rivals: Further subsets by name, each cut to the tokens or rows of ``subset``.
        time_budget: The most seconds to spend. Seeds that do not fit are left out, with a note.
        output: A folder that keeps each finetuning run. The same call resumes from it.
        seed: Fixes the test rows and every random choice.
        max_length: Longer examples are cut, with a warning. By default it is the model's limit.
        progress: Whether to say how long it will take, and show progress bars.
        device: Where a model that is given by name runs.
        dtype: The name of such a model's dtype, or ``"auto"`` for the one it was saved in.
        trust_remote_code: Whether such a model may run its own code.
        group: A ``torch.distributed`` group that shares the runs. Every rank passes the same
            arguments, and gets the same result.

    Returns:
        A `Comparison`, with the ``verdict``, the ``gain`` and its ``interval``.

    Raises:
        ValueError: If the subset is not of this data, too few rows can be held out, or the time
            budget cannot hold two seeds.

    Example:
        >>> from torchid import evaluation
        >>> options = {"by": "probe", "labels": "category", "seeds": 3, "progress": False}
        >>> evaluation.compare_subsets(None, "queries.csv", range(0, 60, 4), **options).measure
        'accuracy'
    """
    if by not in ("finetuning", "probe"):
        raise ValueError(f"by must be 'finetuning' or 'probe', got {by!r}.")
    is_probe = by == "probe"
    settings = Settings(rank, batch_size, rate, epochs=epochs, steps=steps, tokens=tokens)
    if is_probe:
        _refuse_for_the_probe(
            epochs=epochs != 3,
            batch_size=batch_size != 8,
            steps=steps is not None,
            tokens=tokens is not None,
            rank=rank != USUAL_RANK,
            output=output is not None,
        )
    if seeds is None:
        if is_probe:
            seeds = 10
        else:
            seeds = 5
    if test_rows is None:
        if is_probe:
            test_rows = 2000
        else:
            test_rows = 256
    check_plan(seeds, test_rows, time_budget, output)
    is_matrix = getattr(data, "ndim", 0) == 2 and "float" in str(getattr(data, "dtype", ""))
    if is_matrix and embeddings is None and model is None:
        embeddings = data
    has_embeddings = embeddings is not None or holds_matrix(data)
    if has_embeddings and not is_probe:
        raise ValueError("Ready embeddings serve by='probe'. Pass that, or leave them out.")
    source = ModelSource(
        model=model,
        tokenizer=tokenizer,
        for_gradients=not is_probe,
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
    embed: Callable[[Tensor], Tensor] | None = None
    if has_embeddings:
        rows, embed = with_embeddings(inputs, data, embeddings, test, max_length)
    else:
        rows = inputs.rows(data, test, needs_labels=is_probe)

    named = [("the subset", subset), *(rivals or {}).items()]
    named = [(name, _positions_of(given, rows, inputs)) for name, given in named]
    fixed = [rows.among_usable(given) for _, given in named if not callable(given)]
    rows.split(test_rows, seed, fixed)
    first, *others = (_arm_of(name, given, rows) for name, given in named)
    arms = dict.fromkeys([first, Arm(_RANDOM, rows.shuffled), *others], seeds)
    if len({arm.name for arm in arms}) < len(arms):
        raise ValueError(f"A rival cannot be named 'the subset' or {_RANDOM!r}. Rename it.")
    multiple = min(_MULTIPLE, len(rows.train) // len(first.rows(0)))
    larger = None
    if worth and multiple > 1:
        larger = f"{multiple} × {_RANDOM}"
        if is_probe:
            larger_seeds = seeds
        else:
            larger_seeds = min(seeds, _LARGER_SEEDS)
        arms[Arm(larger, rows.shuffled, multiple)] = larger_seeds

    learner: Learner
    if is_probe:
        learner = Probe(embed or _features(source, rows, max_length), rows, first, rate)
    else:
        learner = Finetuning(inputs.encoder(rows, max_length), rows, first, settings, seed)
    trials = Trials(learner, output, time_budget, progress, group)
    trials.run(arms)
    if isinstance(learner, Finetuning):
        learner.tally.warn()
    groups = rows.keys[rows.test].numpy()
    return conclude(trials, groups, rows.notes, is_one_draw=not callable(subset), larger=larger)


def _refuse_for_the_probe(**are_given: bool) -> None:
    for name, is_given in are_given.items():
        if is_given:
            raise ValueError(f"{name} belongs to by='finetuning', not to the probe. Leave it out.")


def _positions_of(given: Any, rows: SplitRows, inputs: Inputs) -> Any:
    """A list, or a function from a seed to positions."""
    if callable(given):
        return given
    if names_a_file(given):
        whole = inputs.read(replace(rows.parts[0], contents=None, left_out=frozenset()), "data")
        return positions_in(whole, inputs.read(given, "subset"))
    return list(given)


def _arm_of(name: str, given: Any, rows: SplitRows) -> Arm:
    if callable(given):
        return Arm(name, cache(lambda seed: rows.trainable(given(seed))))
    kept = rows.trainable(given)
    if len(kept) < len(given):
        lost = len(given) - len(kept)
        rows.notes.append(
            f"Of {name}, {lost:,} row(s) are held out or unusable, and not trained on."
        )
    return Arm(name, lambda _: kept)


def _features(source: ModelSource, rows: SplitRows, max_length: int | None) -> LazyFeatures:
    pool = rows.parts[0]
    options = Options(max_length=max_length, progress=False)
    embedder = FeatureEmbedder(source.or_default(pool), options)
    return LazyFeatures(embedder.features_of(pool), rows)
