"""Run each main job on a device and on the CPU, and compare the results."""

import copy
import math
import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from .. import __version__, data_selection, lora
from .._devices import on_host, resolve_device
from .._modeling.trainable_copy import trainable_copy
from .._modeling.view import ModelView
from .._numerics.randomness import seeded
from .._ops.cholesky import pivoted_cholesky
from .._ops.decomposition import interpolative
from .._ops.drawing import draw_skeleton
from ._subsets import compare_subsets

_LIBRARIES = ("torch", "transformers", "peft", "sentence-transformers", "numpy")
# Above rounding in TF32, and far below what a wrong kernel does.
_TOLERANCE = 0.02


@dataclass(frozen=True, repr=False)
class DeviceReport:
    """What `check_device` found. Print it to read it, or to paste it into a report.

    Attributes:
        device: The device, with its name if it has one.
        versions: Of Python, the system, torchid and the libraries.
        jobs: For each job, its ``name``, the relative ``error`` against the CPU, its ``seconds``
            and ``cpu_seconds``, and a ``fault``, which is None if it passed.

    Example:
        >>> from torchid import evaluation
        >>> evaluation.DeviceReport("cpu", {}, [{"name": "audit", "fault": "differs"}]).passed
        False
    """

    device: str
    versions: dict[str, str]
    jobs: list[dict[str, Any]]

    @property
    def passed(self) -> bool:
        """Whether every job ran, and agreed with the CPU."""
        return not any(job["fault"] for job in self.jobs)

    def __repr__(self) -> str:
        lines = [", ".join(f"{name} {version}" for name, version in self.versions.items())]
        lines += [f"device: {self.device}", f"{'job':14}{'error':>8}{'seconds':>9}{'on CPU':>8}"]
        for job in self.jobs:
            if job["error"] is None:
                error = ""
            else:
                error = f"{job['error']:.0e}"
            times = f"{job['seconds']:9.2f}{job['cpu_seconds']:8.2f}"
            lines.append(f"{job['name']:14}{error:>8}{times}  {job['fault'] or 'ok'}")
        return "\n".join(lines)


@on_host()
def check_device(device: str = "auto") -> DeviceReport:
    """Run each main job on a device and on the CPU, and compare the results.

    The inputs are tiny and nothing is downloaded, so the times show a stall and not a speed-up.

    Args:
        device: Such as ``"cuda:1"`` or ``"mps"``. By default it is the accelerator, if any.

    Returns:
        A `DeviceReport`. A job that fails is reported there, and does not raise.

    Raises:
        ValueError: If this machine has no such device.

    Example:
        >>> from torchid import evaluation
        >>> evaluation.check_device("cpu").passed
        True
    """
    place = resolve_device(device)
    versions = {"torchid": __version__} | {name: metadata.version(name) for name in _LIBRARIES}
    versions |= {"Python": platform.python_version(), platform.system(): platform.machine()}
    if place.type == "cuda":
        name = f"{place} ({torch.cuda.get_device_name(place)})"
    else:
        name = str(place)
    return DeviceReport(name, versions, [_checked(*job, place) for job in JOBS.items()])


def _checked(name: str, job: Callable[[torch.device], Tensor], device: torch.device) -> Any:
    found: dict[str, Any] = {"name": name, "error": None, "seconds": 0.0, "cpu_seconds": 0.0}
    results = []
    for place, key in ((torch.device("cpu"), "cpu_seconds"), (device, "seconds")):
        start = time.perf_counter()
        try:
            with seeded(0):
                results.append(job(place).detach().cpu().double())
        except Exception as error:
            return found | {"fault": f"{type(error).__name__} on {place}: {error}"[:300]}
        found[key] = time.perf_counter() - start
    if math.isfinite(gap := float(torch.dist(results[0], results[1]) / results[0].norm())):
        found["error"] = gap
    return found | {"fault": None if gap <= _TOLERANCE else "differs from the CPU"}


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _clusters(device: torch.device) -> tuple[Tensor, Tensor]:
    classes = torch.arange(600) % 6
    return (torch.randn(6, 32)[classes] + 0.3 * torch.randn(600, 32)).to(device), classes


def _model() -> nn.Module:
    sizes = {"vocab_size": 64, "hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 1}
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(num_attention_heads=2, **sizes))


def _rows(count: int = 16) -> list[dict[str, Tensor]]:
    tokens = (torch.randint(3, 64, (5 + row % 4,)) for row in range(count))
    return [{"input_ids": each, "labels": each} for each in tokens]


def _decompose(device: torch.device) -> Tensor:
    X = (torch.randn(2, 300, 40) * 0.8 ** torch.arange(40)).to(device).requires_grad_()
    result = interpolative(X, 10, generator=_generator())
    gradient = torch.autograd.grad(result.error.sum(), X)[0]
    return torch.stack([each / each.norm() for each in (result.reconstruct(), gradient)])


def _draw(device: torch.device) -> Tensor:
    X = torch.randn(4, 32, 16).to(device).requires_grad_()
    scores = torch.randn(4, 32).to(device).requires_grad_()
    draw = draw_skeleton(X, 6, scores=scores, generator=_generator())
    gradients = torch.autograd.grad(draw.log_prob.sum(), (X, scores))
    return torch.cat([each.flatten() / each.norm() for each in gradients])


def _kernel(device: torch.device) -> Tensor:
    def gaussian(P: Tensor, Q: Tensor) -> Tensor:
        return torch.exp(-(P[..., :, None, :] - Q[..., None, :, :]).square().sum(-1))

    points = torch.rand(300, 3).to(device)
    factor = pivoted_cholesky(points, 20, kernel=gaussian, generator=_generator()).factor
    return factor @ factor.T


def _embed(device: torch.device) -> Tensor:
    model = _model().to(device)
    rows = _rows()
    features = data_selection.feature_embeddings(model, rows, progress=False)
    gradients = data_selection.gradient_embeddings(model, rows, dim=64, progress=False)
    return torch.cat([features, gradients], 1)


def _select(device: torch.device) -> Tensor:
    """Rounding may break a tie between two rows, and so it is their coverage that counts."""
    rows = _clusters(device)[0]
    methods = ("kernel", "herding", "matching")
    subsets = (data_selection.select(rows, 30, method=m, generator=_generator()) for m in methods)
    return torch.tensor([subset.coverage for subset in subsets])


def _audit(device: torch.device) -> Tensor:
    rows, classes = _clusters(device)
    classes[:10] = classes[1:11].clone()
    return data_selection.audit(rows, classes, generator=_generator()).scores


def _deduplicate(device: torch.device) -> Tensor:
    rows = _clusters(device)[0]
    return data_selection.deduplicate(torch.cat([rows, rows[::2]]), threshold=0.99).weights


def _initialize(device: torch.device) -> Tensor:
    model = trainable_copy(ModelView(_model()), 4).to(device)
    report = lora.initialize(model, data=_rows(), generator=_generator())
    return torch.tensor([layer.error for layer in report.layers])


def _columns(device: torch.device) -> Tensor:
    """The gradient of the trained columns."""
    model = trainable_copy(ModelView(_model()), 4).to(device)
    lora.initialize(model, mode="columns")
    tokens = _rows()[0]["input_ids"][None].to(device)
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    gradients = torch.autograd.grad(model(tokens, labels=tokens).loss, trained)
    return torch.cat([each.flatten() for each in gradients])


def _extract(device: torch.device) -> Tensor:
    """What the adapter adds to the logits."""
    base = _model()
    rows = _rows()
    reference = copy.deepcopy(base)
    tokens = rows[0]["input_ids"][None].to(device)
    for layer in (
        m for m in reference.get_submodule("model").modules() if isinstance(m, nn.Linear)
    ):
        layer.weight.data += 0.1 * torch.randn(len(layer.weight), 2) @ layer.weight.data[:2]
    model = trainable_copy(ModelView(base), 4).to(device)
    before = model(tokens).logits
    lora.extract(model, reference.to(device), data=rows, generator=_generator(), progress=False)
    return model(tokens).logits - before


def _compare(device: torch.device) -> Tensor:
    """How far the loss falls in each run's steps."""
    options: dict[str, Any] = {"seeds": 2, "worth": False, "progress": False, "rate": 0.03}
    result = compare_subsets(_model().to(device), _rows(32), range(4), test=_rows(), **options)
    return torch.tensor(
        [run["curve"][0] - run["curve"][-1] for run in result.runs if run["counts"]]
    )


JOBS: dict[str, Callable[[torch.device], Tensor]] = {
    "decompose": _decompose,
    "draw": _draw,
    "kernel": _kernel,
    "embed": _embed,
    "select": _select,
    "audit": _audit,
    "deduplicate": _deduplicate,
    "initialize": _initialize,
    "columns": _columns,
    "extract": _extract,
    "compare": _compare,
}
