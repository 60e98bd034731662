import functools
import gc
import os
import random
from pathlib import Path

import pytest
import torch
from huggingface_hub import errors, file_download

from benchmarks.matrices import MissingDataError, data_path

DEVICES = ["cpu"]
DEVICES += ["cuda"] if torch.cuda.is_available() else []
DEVICES += ["mps"] if torch.backends.mps.is_available() else []

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


# The libraries hold millions of objects, which every full collection would walk.
gc.set_threshold(50_000, 20, 100)


def pytest_collection_modifyitems(items):
    if os.environ.get("TORCHID_WHOLE"):
        return
    sampled = [item for item in items if item.get_closest_marker("sampled")]
    random.Random(0).shuffle(sampled)
    seen, left_out = set(), set()
    for item in sampled:
        values = {(item.function, name, id(value)) for name, value in item.callspec.params.items()}
        if values <= seen:
            left_out.add(item)
        seen |= values
    items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _the_hub_is_asked_once():
    """Each load of a model by name asks about two dozen files, which takes over a second."""
    ask, answers = file_download.get_hf_file_metadata, {}

    @functools.wraps(ask)
    def remembered(url, *arguments, **options):
        if url not in answers:
            try:
                answers[url] = ask(url, *arguments, **options)
            except errors.EntryNotFoundError as error:
                answers[url] = error
        if isinstance(answers[url], Exception):
            raise answers[url].with_traceback(None)
        return answers[url]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(file_download, "get_hf_file_metadata", remembered)
        yield


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0) if len(DEVICES) > 1 else torch.default_generator.manual_seed(0)


@pytest.fixture(autouse=True)
def _mapped_files_are_locked(monkeypatch):
    """As on Windows, which refuses to replace a file that is still mapped."""
    maps, replace = Path("/proc/self/maps"), os.replace

    def strict_replace(source, target, **options):
        if os.path.exists(target) and f" {os.path.realpath(target)}\n" in maps.read_text():
            raise PermissionError(f"{target} is still mapped")
        replace(source, target, **options)

    monkeypatch.setattr(os, "fsync", lambda _: None)  # No test cuts the power.
    if maps.exists():
        monkeypatch.setattr(os, "replace", strict_replace)


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture
def place(device):
    """Moves a tensor to the device under test, skipping where the device lacks its dtype."""

    def move(tensor):
        if device.type == "mps" and tensor.dtype in (torch.float64, torch.complex128):
            pytest.skip("MPS has no double precision")
        return tensor.to(device)

    return move


@pytest.fixture
def shared_file():
    def find(name):
        try:
            return data_path(name)
        except MissingDataError as error:
            pytest.skip(str(error))

    return find


@pytest.fixture(scope="session")
def minilm():
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")
