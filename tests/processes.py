"""Run a function in real, new processes, joined by gloo on the loopback interface."""

import multiprocessing
import os
from datetime import timedelta

import torch
from torch import distributed

# Workers fork from one server that has done the slow imports, and has run no OpenMP threads.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        "torchid.lora",
        "torchid.data_selection",
        "tests.lora.helpers",
        "bitsandbytes",
        "transformers.trainer",
        "transformers.models.llama.modeling_llama",
        "pytest",
    ]
)


def _work(function, rank, world, folder, arguments):
    torch.set_num_threads(1)
    if world > 1:
        os.environ.setdefault(
            "GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0"
        )
        store = distributed.FileStore(str(folder / "store"), world)
        distributed.init_process_group(
            "gloo", store=store, rank=rank, world_size=world, timeout=timedelta(seconds=200)
        )
    torch.save(function(rank, *arguments), folder / f"result-{rank}.pt")
    if world > 1:
        distributed.destroy_process_group()


def run_processes(function, world, folder, *arguments, timeout=150):
    """What ``function(rank, *arguments)`` returned on each rank; None where it died."""
    folder = folder / f"processes-{len(list(folder.iterdir()))}"
    folder.mkdir()
    workers = [
        CONTEXT.Process(target=_work, args=(function, rank, world, folder, arguments))
        for rank in range(world)
    ]
    for worker in workers:
        worker.start()
    try:
        for worker in workers:
            worker.join(timeout)
            assert not worker.is_alive(), "a rank hangs"
    finally:
        for worker in workers:
            worker.kill()
    paths = [folder / f"result-{rank}.pt" for rank in range(world)]
    return [torch.load(path) if path.exists() else None for path in paths]
