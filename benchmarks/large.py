"""Pools on disk and across processes. Needs 5.2 GB of free space in the temporary folder."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

import torchid
from torchid._storage.distributed import ShardedRows
from torchid._storage.matrix import StoredRows
from torchid.data_selection import select

from .timing import in_new_process, median_times, peak_heap, print_machine, print_table, spread

WIDTH, RANK, CHUNK = 512, 256, 50_000


def chunk(number: int) -> Tensor:
    """Rows around 2,000 centres, with a spectrum that decays as embeddings' do."""
    centres = torch.randn(2000, WIDTH, generator=torch.Generator().manual_seed(0))
    generator = torch.Generator().manual_seed(1 + number)
    rows = centres[torch.randint(len(centres), (CHUNK,), generator=generator)]
    rows += 0.5 * torch.randn(CHUNK, WIDTH, generator=generator)
    return rows * torch.arange(1, WIDTH + 1) ** -0.5


def write_pool(path: Path, count: int, dtype: str) -> Path:
    pool = np.lib.format.open_memmap(path, "w+", dtype, (count, WIDTH))
    for number in range(count // CHUNK):
        target = torch.from_numpy(pool[number * CHUNK : (number + 1) * CHUNK])
        target.copy_(chunk(number))
    pool.flush()
    return path


def _measure(function: Callable[..., Any], path: Path, size: int) -> list[float]:
    read, counts = StoredRows.read, []

    def counting(rows: StoredRows, span: slice) -> Tensor:
        counts.append(span.stop - span.start)
        return read(rows, span)

    StoredRows.read = counting
    torch.manual_seed(0)
    start = time.perf_counter()
    peak = peak_heap(partial(function, path, size))[0]
    return [time.perf_counter() - start, sum(counts) / len(torchid.StoredMatrix(path)), peak / 1e9]


def disk(folder: Path) -> None:
    calls = {
        "skeleton_indices, 256": (torchid.skeleton_indices, RANK),
        "select, 1,000": (select, 1000),
    }
    rows = []
    for count in (500_000, 5_000_000):
        path = write_pool(folder / "pool.npy", count, "f2")
        for name, (function, size) in calls.items():
            rows.append([f"{count:,}", name, *in_new_process(_measure, function, path, size)])
    header = ["rows", "call", "seconds", "passes", "peak heap, GB"]
    print_table("A cached float16 file, 512 wide", header, rows)


def streaming(folder: Path) -> None:
    path = write_pool(folder / "pool.npy", 500_000, "f4")
    X = torch.from_numpy(np.load(path))

    def run(function: Callable[..., Any], source: Any) -> None:
        function(source, RANK, generator=torch.Generator().manual_seed(0))

    rows = []
    for function in (torchid.skeleton_indices, torchid.interpolative, select):
        stored, held = median_times(*(partial(run, function, M) for M in (path, X)), rounds=3)
        rows.append([function.__name__, stored, held, stored / held])
    header = ["call", "from the file, s", "in memory, s", "ratio"]
    print_table("A cached float32 file of 500,000 × 512, 256 rows chosen", header, rows)


def _rank(rank: int, world: int, folder: Path) -> None:
    torch.set_num_threads(1)
    group, sent, send = None, [], ShardedRows._for_sending
    if world > 1:
        os.environ.setdefault(
            "GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0"
        )
        store = distributed.FileStore(str(folder / "store"), world)
        distributed.init_process_group("gloo", store=store, rank=rank, world_size=world)
        group = distributed.group.WORLD
    ShardedRows._for_sending = lambda rows, values: sent.append(values.nbytes) or send(rows, values)
    X = torch.cat([chunk(number) for number in range(rank, 20, world)])
    runs = []
    for seed in range(5):
        torch.manual_seed(seed)
        if group is not None:
            distributed.barrier()
        start = time.perf_counter()
        error = float(torchid.interpolative(X, RANK, group=group).error)
        runs.append((time.perf_counter() - start, error, sum(sent)))
        sent.clear()
    if rank == 0:
        np.save(folder / "runs.npy", runs)


def ranks(folder: Path) -> None:
    rows, alone = [], None
    for world in (1, 2):
        torch.multiprocessing.spawn(_rank, (world, folder), nprocs=world)
        times, errors, sent = np.load(folder / "runs.npy").T
        alone = alone or times.min()
        rows.append([world, times.min(), alone / times.min(), spread(errors, 4), sent.mean() / 1e6])
    header = ["ranks", "seconds", "speed-up", "error, 5 seeds", "MB into collectives, a rank"]
    print_table(
        "interpolative, 1,000,000 × 512, float32, rank 256, one thread a rank", header, rows
    )


TABLES = {table.__name__: table for table in (disk, streaming, ranks)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    print_machine()
    for table in options.tables:
        with tempfile.TemporaryDirectory() as scratch:
            TABLES[table](Path(scratch))
