"""Embed a text file across processes, and select from all of it.

    torchrun --standalone --nproc-per-node 2 recipes/select_across_processes.py pool.txt

Each rank keeps its embeddings in a store of its own, so the same command resumes.
"""

import argparse
import os
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed
from transformers import AutoModel, AutoTokenizer

import torchid
from torchid import data_selection

MODEL = "sentence-transformers/all-MiniLM-L6-v2"


def main(texts: Path, size: int, output: Path) -> None:
    on_gpu = torch.cuda.is_available()
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if on_gpu else torch.device("cpu")
    if on_gpu:
        torch.cuda.set_device(device)
    # The first rank to finish embedding waits this long for the last.
    distributed.init_process_group("nccl" if on_gpu else "gloo", timeout=timedelta(hours=6))
    rank, world = distributed.get_rank(), distributed.get_world_size()

    # Consecutive stretches, so that a global index is a position in the file.
    lines = [line for line in texts.read_text("utf-8").split("\n") if line.strip()]
    own = lines[len(lines) * rank // world : len(lines) * (rank + 1) // world]
    embeddings = None
    if own:
        store = data_selection.feature_embeddings(
            AutoModel.from_pretrained(MODEL).to(device),
            own,
            tokenizer=AutoTokenizer.from_pretrained(MODEL),
            output=output / f"rank-{rank}",
            progress=rank == 0,
        )
        embeddings = torchid.StoredMatrix(store, device=device)

    generator = torch.Generator().manual_seed(0)
    subset = data_selection.select(
        embeddings, size, generator=generator, group=distributed.group.WORLD
    )
    if rank == 0:
        (output / "chosen.txt").write_text("".join(lines[row] + "\n" for row in subset), "utf-8")
        print(f"Wrote {subset} to {output / 'chosen.txt'}")
    distributed.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, help="UTF-8, one example on each line")
    parser.add_argument("--size", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("outputs/across-processes"))
    main(**vars(parser.parse_args()))
