"""How well the audit finds planted and real faults, beside cleanlab and a chat model's losses.

python -m benchmarks.audit [TABLE...]. It resumes.
"""

import csv
import logging
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from statistics import mean
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor

from torchid.data_selection import audit, audit_examples, select_examples

from . import dirty, pools, text_pools
from .pools import MINILM, SMOLLM
from .results import OUTPUTS, saved
from .selection import probe
from .skeleton import embed, loaded, probed, seeded
from .timing import print_table, run_command, run_tables, spread

KINDS = {"swap": 0.05, "similar swap": 0.05, "refusal": 0.05, "placeholder": 0.05, "cut off": 0.05}
ANSWER_ROWS = 600


def ranking(is_bad: Any, scores: Any) -> list[float]:
    """The AUROC and the average precision, where a low score is a suspect's."""
    from sklearn.metrics import average_precision_score, roc_auc_score

    suspicion = -np.asarray(scores, np.float64)
    return [
        float(measure(is_bad, suspicion)) for measure in (roc_auc_score, average_precision_score)
    ]


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def by_cleanlab(rows: Tensor, labels: Tensor, is_bad: Tensor) -> list[float]:
    """At the classifier and the score that do best on the planted faults, and that run's time."""
    from cleanlab.rank import get_label_quality_scores
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict

    found = []
    for C in (1, 10, 100):
        model, data = LogisticRegression(C=C, max_iter=1000), (rows.numpy(), labels.numpy())
        shares, seconds = timed(
            partial(cross_val_predict, model, *data, cv=5, method="predict_proba")
        )
        for method in ("self_confidence", "normalized_margin", "confidence_weighted_entropy"):
            scores = get_label_quality_scores(data[1], shares, method=method)
            found.append([*ranking(is_bad, scores), seconds])
    return max(found, key=lambda each: each[1])


def labels() -> None:
    def measure(data: pools.Pool, kind: str) -> list[float]:
        given = dirty.flipped(data.labels, 0.2, data.pool if kind == "similar" else None)
        found, seconds = timed(lambda: audit(data.pool, given))
        is_bad = given != data.labels
        flagged = [
            100 * len(found.flagged) / len(given),
            100 * float(is_bad[found.flagged].float().mean()),
        ]
        return [
            *ranking(is_bad, found.scores),
            seconds,
            *by_cleanlab(data.pool, given, is_bad),
            *flagged,
        ]

    sources = {"Banking77": pools.banking77, "MNIST": pools.mnist, "CIFAR-10": pools.cifar10}
    rows = (
        [
            name,
            kind,
            *saved("audit", ("labels", name, kind), lambda s=source, k=kind: measure(s(), k)),
        ]
        for name, source in sources.items()
        for kind in ("random", "similar")
    )
    header = ["pool", "flipped to", "AUROC", "AP", "s", "cleanlab: AUROC", "AP", "s"]
    print_table(
        "A fifth of the labels is wrong", [*header, "flagged, %", "of those wrong, %"], rows
    )


@cache
def chat_model() -> tuple[Any, Any]:
    model = transformers.AutoModelForCausalLM.from_pretrained(SMOLLM, dtype=torch.float32)
    return model.eval(), transformers.AutoTokenizer.from_pretrained(SMOLLM)


@torch.no_grad()
def losses(rows: dirty.Rows, with_prompt: bool) -> Tensor:
    """Each answer's mean loss. The template's system turn is left out, which halves the time."""
    model, tokenizer = chat_model()
    opening = "<|im_start|>user\n{}<|im_end|>\n" * with_prompt + "<|im_start|>assistant\n"
    prompts = tokenizer([opening.format(row["instruction"]) for row in rows])["input_ids"]
    answers = tokenizer([row["output"] + tokenizer.eos_token for row in rows])["input_ids"]
    tokens = [torch.tensor(p + a) for p, a in zip(prompts, answers, strict=True)]
    found = torch.empty(len(rows))
    for part in torch.tensor(list(map(len, tokens))).argsort().split(24):
        batch = torch.nn.utils.rnn.pad_sequence([tokens[row] for row in part], True)
        states = model.model(batch, use_cache=False).last_hidden_state
        own = [states[n, len(prompts[r]) - 1 : len(tokens[r]) - 1] for n, r in enumerate(part)]
        wanted = torch.tensor([token for row in part for token in answers[row]])
        each = torch.nn.functional.cross_entropy(
            model.lm_head(torch.cat(own)), wanted, reduction="none"
        )
        found[part] = torch.stack([x.mean() for x in each.split(list(map(len, own)))])
    return found


def of_rows(rows: dirty.Rows, **options: Any) -> Any:
    return audit_examples(loaded(MINILM)[0], plain(rows), progress=False, **options)


def plain(rows: dirty.Rows) -> dirty.Rows:
    return [{name: row[name] for name in ("instruction", "output")} for row in rows]


def scored(rows: dirty.Rows) -> dict[str, Any]:
    loaded(MINILM), chat_model()
    found, seconds = timed(lambda: of_rows(rows))
    (own, first), (alone, second) = (timed(partial(losses, rows, each)) for each in (True, False))
    through_skeleton = of_rows(rows, skeleton=len(rows) // 5).scores
    scores = [found.scores, through_skeleton, -own, -own / alone]
    return {
        "scores": [each.tolist() for each in scores],
        "seconds": [seconds, first, first + second],
        "flagged": found.flagged.tolist(),
    }


def answers() -> None:
    def rows() -> Iterator[list[Any]]:
        for source in ("nl2bash", "e2e", "real"):
            if source == "real":
                pairs = zip(
                    pools.read_rows("e2e/test.csv"),
                    pools.read_rows("e2e/test_errors.csv"),
                    strict=True,
                )
                pool = [
                    {
                        "instruction": row["mr"],
                        "output": row["ref"],
                        "fault": "real" * int(*mark.values()),
                    }
                    for row, mark in islice(pairs, 0, None, 6)
                ]
            else:
                pool = dirty.pairs(source, count=ANSWER_ROWS)
                pool = dirty.spoiled(
                    pool, KINDS, prompts=embed(MINILM, [r["instruction"] for r in pool])
                )
            run = saved("audit", ("answers", source), partial(scored, pool))
            faults = np.array([row["fault"] for row in pool])
            is_flagged = np.isin(np.arange(len(pool)), run["flagged"])
            for kind in ["real"] if source == "real" else KINDS:
                kept = np.isin(faults, ("", kind))
                areas = (ranking(faults[kept] == kind, np.array(s)[kept])[0] for s in run["scores"])
                yield [source, kind, *areas, 100 * is_flagged[faults == kind].mean()]
            yield [source, "none", "", "", "", "", 100 * is_flagged[faults == ""].mean()]
            yield [source, "seconds", run["seconds"][0], "", *run["seconds"][1:], ""]

    header = ["pool", "fault", "audit", "on a skeleton of a fifth", "loss", "IFD", "flagged, %"]
    print_table("AUROC", header, rows())


def chosen_labels() -> None:
    data, table = pools.banking77(), []
    tail = probed("long-tail", text_pools.long_tail())
    cases = [("20% wrong", data, dirty.flipped(data.labels, 0.2)), ("clean", data, data.labels)]
    long_tailed = tail.score.args[0]  # type: ignore[attr-defined]
    for name, pool, given in [*cases, ("clean, long tail", long_tailed, long_tailed.labels)]:
        row, size = [name], 1000
        for audits in (False, True):
            options = {"embeddings": pool.pool, "labels": given, "audit": audits, "by": "features"}
            runs = [
                select_examples(None, [""] * len(given), size, generator=seeded(s), **options)
                for s in range(3)
            ]
            row.append(spread([probe(pool._replace(labels=given), subset) for subset in runs]))
        lost = len(given.unique()) - min(len(given[subset.indices].unique()) for subset in runs)
        table.append([*row, mean(100 * len(s.audit.flagged) / len(given) for s in runs), lost])
    header = ["labels", "no audit", "audit", "flagged, %", "classes lost"]
    print_table("A probe's accuracy on 1,000 chosen Banking77 rows, %", header, table)


def chosen_answers() -> None:
    def measure(source: str, count: int) -> list[float]:
        clean = dirty.pairs(source, count=count, seed=3)
        rows = dirty.a_quarter_bad(clean, seed=4)
        found, cache = [], OUTPUTS / "cache" / f"dirty-{source}"
        for audits in (False, True):
            for share in (1 / 30, 1 / 3):
                options = {"by": "features", "audit": audits, "output": cache, "progress": False}
                subset = select_examples(
                    loaded(MINILM)[0], plain(rows), share, generator=seeded(0), **options
                )
                found.append(100 * mean(bool(rows[row]["fault"]) for row in subset))
        return [*found, 100 * len(of_rows(clean).flagged) / count]

    counts = {"nl2bash": 3000, "e2e": 1200, "wikitext": 600}
    rows = (
        [s, n, *saved("audit", ("chosen", s), partial(measure, s, n))] for s, n in counts.items()
    )
    header = ["pool", "rows", "no audit: a thirtieth", "a third", "audit: a thirtieth", "a third"]
    print_table("Bad answers among the chosen, %", [*header, "flagged in the clean pool, %"], rows)


def million(count: int = 1_000_000) -> None:
    """Each row joins the halves of two NL2Bash descriptions, and their commands likewise."""
    if not (path := OUTPUTS / f"answered-{count}.csv").exists():
        halves = [
            [row[name].split() for name in ("instruction", "output")]
            for row in dirty.pairs("nl2bash")
        ]
        with path.with_suffix(".partial").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["instruction", "output"])
            for first, second in torch.randint(
                len(halves), (count, 2), generator=seeded(0)
            ).tolist():
                sides = zip(halves[first], halves[second], strict=True)
                writer.writerow(
                    " ".join(a[: len(a) // 2 + 1] + b[len(b) // 2 + 1 :]) for a, b in sides
                )
        path.with_suffix(".partial").rename(path)
    commands = {
        "select --no-audit": [
            "select",
            path,
            "--no-audit",
            "--size",
            1000,
            "--output",
            OUTPUTS / "chosen.csv",
        ],
        "audit": ["audit", path, "--flagged", OUTPUTS / "review.csv"],
    }
    found = {
        n: saved("audit", (n, count), partial(run_command, "-m", "torchid", *c))
        for n, c in commands.items()
    }
    rows = ([name, seconds, heap / 1e9] for name, (seconds, heap) in found.items())
    print_table(f"{count:,} rows with answers", ["command", "seconds", "peak heap, GB"], rows)


if __name__ == "__main__":
    logging.getLogger("torchid").disabled = True
    transformers.logging.disable_progress_bar()
    run_tables(labels, answers, chosen_labels, chosen_answers, million)
