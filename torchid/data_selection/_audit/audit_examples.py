"""From a model and data to an audit, in one call."""

from typing import Any, Literal

import torch
from torch import nn

from ..._data.corpus import Corpus
from ..._devices import on_host
from ..._embeddings.embedder import Options
from ..._embeddings.feature_embedder import FeatureEmbedder, check_skeleton
from ..._messages import note
from ..._modeling.source import ModelSource
from ..._numerics.randomness import seed_from
from ..._ops.inputs import check_generator
from ..._storage.distributed import Group
from ..._storage.files import PathLike
from .auditor import Auditor
from .decisions import read_decisions
from .embeddings import check_share
from .result import Audit


@torch.no_grad()
@on_host()
def audit_examples(
    model: nn.Module | PathLike | None,
    data: Any,
    *,
    column: str | None = None,
    completion: str | None = None,
    labels: Any = None,
    embeddings: Any = None,
    share: float | None = None,
    tokenizer: Any = None,
    generator: torch.Generator | None = None,
    skeleton: int | Literal["auto", "all"] | None = "auto",
    output: PathLike | None = None,
    repair: bool = False,
    batch_size: int | None = None,
    max_length: int | None = None,
    progress: bool = True,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
    group: Group = None,
    reviewed: Any = None,
) -> Audit:
    """Find the rows whose label or answer seems wrong.

    It finds wrong classes and numbers, answers to another question, empty answers, and refusals
    or placeholders that unrelated prompts share. It cannot see a wrong fact or sum in an answer
    that is fluent and to the point.

    Args:
        model: An encoder: a module, a name or a folder. None takes the default for the kind of
            data, such as MiniLM for text.
        data: Rows with labels or answers, in any form that `feature_embeddings` takes. A chat is
            audited turn by turn, and a preference pair by its chosen side.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        labels: A class or number for each row, or a column's name. By default a column named
            ``label`` is taken, unless the rows have answers, which are then audited.
        embeddings: Ready embeddings of the inputs, one for each row. Labels then need no model.
        share: Flags this share of the rows. By default the share is estimated from the scores.
        tokenizer: The tokenizer or processor of a model that is given as a module.
        generator: The source of randomness. By default the seed is fixed.
        skeleton: How many rows the model sees, as for `select_examples`.
        output: A folder that keeps the embeddings, and that `select_examples` can share.
        repair: Whether to embed a damaged shard of ``output`` again.
        batch_size: Examples for each model call. By default a budget of tokens decides.
        max_length: The most tokens of a text that the model sees. By default it is its limit.
        progress: Whether to say what was read, and show progress bars.
        device: Where a model that is given by name runs.
        dtype: The name of such a model's dtype, or ``"auto"`` for the one it was saved in.
        trust_remote_code: Whether such a model may run its own code.
        group: A ``torch.distributed`` group that shares the work. Every rank passes the same
            arguments, and gets the same audit.
        reviewed: A sheet from `write_flagged` with a person's decisions. The rows that it drops
            are left out, its labels replace the data's, and what it keeps is not flagged again.

    Returns:
        An `Audit`. Its positions count all rows of ``data``. A row with no input is not judged.

    Raises:
        ValueError: If the data has neither answers nor labels, or a row cannot be read.

    Example:
        >>> import pandas
        >>> from torchid import data_selection
        >>> rows = pandas.read_csv("queries.csv")
        >>> rows.loc[0, "category"] = rows["category"].iloc[-1]
        >>> options = {"labels": "category", "share": 0.05, "progress": False}
        >>> 0 in data_selection.audit_examples(None, rows, **options).flagged
        True
    """
    check_share(share)
    check_generator(generator)
    check_skeleton(skeleton)
    corpus = Corpus.open(
        data, column=column, completion=completion, named=[labels], embeddings=embeddings
    )
    source = ModelSource(
        model=model,
        tokenizer=tokenizer,
        device=device,
        trust_remote_code=trust_remote_code,
        dtype=dtype,
    )
    if corpus.matrix is not None and group is not None:
        raise ValueError("group= shares the embedding of rows. Leave it out, or use audit.")
    if corpus.matrix is not None and labels is None:
        labels = corpus.label_column(None)
    # Beside ready embeddings, labels need nothing else of the rows.
    if corpus.matrix is None or (labels is None and corpus.table is not None):
        corpus = source.read(corpus, skip_empty=True)
        if progress:
            note(f"{corpus.describe()}.")
    decisions = read_decisions(reviewed, corpus, labels)
    corpus = decisions.applied_to(corpus)
    ready = None
    if corpus.has_embeddings:
        ready = corpus.embeddings()
        group = None  # Every rank has all of them.
    options = Options(
        batch_size=batch_size,
        max_length=max_length,
        progress=progress,
        output=output,
        repair=repair,
        follows_data=True,
    ).for_rank(group)
    embedder = None
    judges_answers = labels is None and corpus.has_answers
    if ready is None or judges_answers:
        embedder = FeatureEmbedder(source.or_default(corpus), options, skeleton, group)
    if generator is None:
        seed = 0
    else:
        seed = seed_from(generator)
    auditor = Auditor(embedder=embedder, share=share, seed=seed, group=group)
    if judges_answers:
        return decisions.added_to(auditor.of_answers(corpus, ready))
    values = corpus.labels(labels) or corpus.own_labels()
    if values is None:
        raise ValueError(
            "The data has no answers or labels, so there is nothing to audit. Name a column with "
            "labels= (--labels) or completion= (--completion)."
        )
    return decisions.added_to(auditor.of_labels(corpus, values, ready))
