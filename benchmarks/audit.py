"""How well the audit finds planted and real faults, beside cleanlab and a chat model's losses.

python -m benchmarks.audit [TABLE...]. It resumes.
"""

import csv
import importlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from statistics import mean, median
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor

import torchid
from torchid.data_selection import audit, audit_examples, select_examples
from torchid.evaluation import compare_subsets

from . import dirty, noisy_labels, pools
from .noisy_labels import flagged_by_cleanlab
from .pools import MINILM, SMOLLM
from .regression import baseline
from .results import OUTPUTS, saved
from .selection import probe
from .skeleton import embed, loaded, seeded
from .timing import print_table, run_command, run_tables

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


def _of_cell(cell: noisy_labels.Cell) -> dict[str, float]:
    points, given, true = noisy_labels.noisy(cell)
    is_wrong = given != true
    theirs = saved("audit", ("cleanlab", *cell), lambda: flagged_by_cleanlab(points, given))
    found = audit(points, given)
    flagged = set(found.flagged.tolist())
    changes = [
        flagged ^ set(audit(points, given, generator=seeded(1)).flagged.tolist()),
        flagged ^ set(audit(points[:-1], given[:-1]).flagged.tolist()),
    ]
    return {
        "F1": noisy_labels.f1(found.flagged, is_wrong),
        "cleanlab's F1": noisy_labels.f1(theirs, is_wrong),
        "flagged": len(flagged),
        "by cleanlab": len(theirs),
        "estimated": float(found.probabilities.sum()),
        "wrong": int(is_wrong.sum()),
        "changed by a seed": len(changes[0]),
        "by a row less": len(changes[1]),
    }


def labels() -> None:
    draws = defaultdict(list)
    for cell in noisy_labels.cells():
        draws[cell[:4]].append(saved("audit", ("labels", *cell), partial(_of_cell, cell)))
    names = list(next(iter(draws.values()))[0])
    cells = {
        key: {n: mean(each[n] for each in found) for n in names} for key, found in draws.items()
    }
    header = ["pool", "rows", "noise", "share", *names]
    print_table("Wrong labels", header, ([*key, *each.values()] for key, each in cells.items()))
    noisy = {key: each for key, each in cells.items() if each["wrong"]}
    groups = defaultdict(list)
    for place in (2, 1, 0):
        for key, each in noisy.items():
            groups[key[place]].append(each)
    rows = (
        [name, *(mean(each[n] for each in found) for n in names[:2])]
        for name, found in groups.items()
    )
    print_table("Means over the noisy cells", ["cells", *names[:2]], rows)
    ratios = [each["estimated"] / each["wrong"] for each in noisy.values()]
    runs = [each for found in draws.values() for each in found]
    are_stable = [each[n] <= max(2, each["flagged"] / 10) for each in runs for n in names[-2:]]
    factor = median(max(ratio, 1 / ratio) for ratio in ratios)
    print(f"The count is off by a factor of {factor:.2f} in the median cell.")
    print(
        f"{sum(are_stable)} of {len(are_stable)} changes move under a tenth of the flags, or two."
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
    """A probe's test accuracy on a fifth of each noisy pool, chosen here and by the release."""

    def accuracy(cell: noisy_labels.Cell, tree: Any) -> float:
        points, given, _ = noisy_labels.noisy(cell)
        data = noisy_labels.source_named(cell.source).data._replace(pool=points, labels=given)
        options = {"embeddings": points, "labels": given, "by": "features"}
        select = importlib.import_module(f"{tree.__name__}.data_selection").select_examples
        return probe(data, select(None, [""] * len(given), 0.2, generator=seeded(0), **options))

    draws = defaultdict(list)
    for cell in noisy_labels.cells():
        if cell.share == 0.2 and cell.rows in (700, 1500):
            now = saved("audit", ("probe", *cell), partial(accuracy, cell, torchid))
            then = saved("audit", ("released", *cell), partial(accuracy, cell, baseline()))
            draws[cell.source, cell.kind].append((now, then))
    rows = ([*key, *np.mean(found, 0)] for key, found in draws.items())
    print_table(
        "A fifth of the labels is wrong", ["pool", "noise", "accuracy, %", "release's"], rows
    )


def random_subsets(runs: int = 20) -> None:
    """How often `compare` calls a random subset better or worse than random rows."""
    data = noisy_labels.source_named("4 topics").data
    options = {"by": "probe", "labels": data.labels[:1500], "worth": False, "progress": False}

    def verdict(run: int, offset: int) -> str:
        subset = torch.randperm(1500, generator=seeded(run + offset))[:60]
        return compare_subsets(None, data.pool[:1500], subset, seed=run, **options).verdict

    rows = []
    for name, offset in {"the comparison's": 0, "another": 1000}.items():
        found = [
            saved("audit", ("random", n, offset), partial(verdict, n, offset)) for n in range(runs)
        ]
        rows.append([name, runs, runs - found.count("unclear")])
    print_table("Random subsets", ["the subset's seed", "runs", "better or worse"], rows)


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
    run_tables(labels, answers, chosen_labels, random_subsets, chosen_answers, million)
