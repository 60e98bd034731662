"""A torch backend of its own, as strict as MPS, whose kernels compute on the CPU.

Its tensors are plain ones, so they take the paths that an accelerator's do. It refuses double
precision and mixed devices, lists every kernel that runs, and counts the waits for the host.
Importing this makes it the accelerator for good, so its tests run in a process of their own.
"""

import re
from functools import cache
from pathlib import Path
from unittest import mock

import torch
import torchgen
import yaml
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
aten, _Generator = torch.ops.aten, torch.Generator
_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# These only describe a storage anew, and the CPU's kernels do that for any device.
_VIEWS = ("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex")
# The size of their result depends on values, which the host has to wait for.
_WAITS = ("_local_scalar_dense", "nonzero", "masked_select", "_unique2", "bincount", "equal")
_TAKE_HOST_INDICES = ("index", "_index_put_impl_")


class DeviceViolation(AssertionError):
    pass


class Simulation:
    """While it is entered, tensors can be made on `DEVICE`."""

    current = None

    def __init__(self):
        self.synchronisations, self.bytes_to_host = 0, 0
        self.kernels, self.generators = set(), {}

    def __enter__(self):
        Simulation.current, clone = self, torch.UntypedStorage.clone
        self.contexts = [
            torch.autograd.set_multithreading_enabled(False),
            # A backend in Python can have no generators or allocator of its own.
            mock.patch("torch.Generator", _AnyGenerator),
            mock.patch.object(
                torch.UntypedStorage,
                "clone",
                lambda own: _storage(clone(own.on_host)) if own.device == DEVICE else clone(own),
            ),
        ]
        for context in self.contexts:
            context.__enter__()
        return self

    def __exit__(self, *error):
        Simulation.current = None
        for context in reversed(self.contexts):
            context.__exit__(*error)

    def lacking_on_mps(self):
        return sorted(self.kernels - _mps_kernels())


class _AnyOfThem(type(_Generator)):
    def __instancecheck__(cls, value):
        return isinstance(value, _Generator)


class _AnyGenerator(_Generator, metaclass=_AnyOfThem):
    def __new__(cls, device="cpu"):
        if torch.device(device).type != DEVICE.type:
            return _Generator(device)
        generator = super().__new__(cls)
        Simulation.current.generators[generator._cdata] = generator
        return generator

    device = DEVICE


@cache
def _mps_kernels():
    """From torch's own table. An operator with a composite kernel never reaches a backend."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(table.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    served = (each for each in entries if re.search(r"\bMPS\b", " ".join(each.get("dispatch", ()))))
    return {each["func"].partition("(")[0] for each in served}


def _storage(on_host):
    storage = torch._C._construct_storage_from_data_pointer(
        on_host.data_ptr(), DEVICE, on_host.nbytes()
    )
    storage.on_host = on_host
    return storage


def _pointed_at(values, tensor=None):
    if values.dtype in (torch.float64, torch.complex128):
        raise DeviceViolation("double precision on the device")
    tensor = torch._C._acc.create_empty_tensor((0,), values.dtype) if tensor is None else tensor
    layout = (values.storage_offset(), values.shape, values.stride())
    setter = aten.set_.source_Storage_storage_offset
    return setter.redispatch(_ON_CPU, tensor, _storage(values.untyped_storage()), *layout)


def _on_host(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    if not _is_placed(value):
        return value
    storage = getattr(value.untyped_storage(), "on_host", torch.UntypedStorage())
    layout = (value.storage_offset(), value.shape, value.stride())
    values = torch.empty(0, dtype=value.dtype, device="cpu").set_(storage, *layout)
    torch._C._set_conj(values, value.is_conj())
    torch._C._set_neg(values, value.is_neg())
    return values


def _is_placed(value):
    return isinstance(value, torch.Tensor) and value.device.type == DEVICE.type


def _mapped(function, value):
    """Torch's own tree_map would take most of a test's time."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, each) for each in value])
    return function(value)


@cache
def _tensor_places(operator):
    return [n for n, each in enumerate(operator._schema.arguments) if str(each.type) == "Tensor"]


def _check(name, leaves):
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    hosted = [t for t in tensors if t.ndim and not _is_placed(t)]
    if name in _TAKE_HOST_INDICES and _is_placed(tensors[0]):
        Simulation.current.synchronisations += len(hosted) + any(
            t.dtype == torch.bool for t in tensors[1:]
        )
        hosted = [t for t in hosted if t.is_floating_point()]
    own = Simulation.current.generators
    if hosted or any(isinstance(g, _Generator) and g._cdata not in own for g in leaves):
        raise DeviceViolation(f"{name} mixes devices")
    if name == "bmm" and any(tensor.is_conj() for tensor in tensors):
        raise DeviceViolation("a batched product of a conjugate view")
    if "scatter" in name and any(tensor.is_complex() for tensor in tensors):
        raise DeviceViolation("a complex scatter")


def _kernel(operator, *args, **kwargs):
    name, simulation = operator.overloadpacket.__name__, Simulation.current
    if name in _VIEWS:
        return operator.redispatch(_ON_CPU, *args, **kwargs)
    if name == "_copy_from":
        source, target = args[:2]
        simulation.synchronisations += source.device != target.device
        simulation.bytes_to_host += source.nbytes * target.is_cpu
        with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
            _on_host(target).copy_(_on_host(source))
        return target
    if name == "set_":
        storage = [args[1].on_host] if isinstance(args[1], torch.UntypedStorage) else []
        return _pointed_at(operator(_on_host(args[0]), *storage, *args[2:]), args[0])
    simulation.kernels.add(operator.name().removeprefix("aten::"))
    simulation.synchronisations += name in _WAITS
    leaves, originals = [], {}

    def on_host(leaf):
        leaves.append(leaf)
        originals[id(twin := _on_host(leaf))] = leaf
        return twin

    cpu_args = _mapped(on_host, list(args))
    cpu_kwargs = {key: _mapped(on_host, value) for key, value in kwargs.items()}
    _check(name, leaves)
    if not torch._C._should_allow_numbers_as_tensors(name):
        for place in (n for n in _tensor_places(operator) if n < len(args)):
            cpu_args[place] = torch.as_tensor(cpu_args[place])
    # The caller may have switched off lazy conjugation, on which the CPU's kernels rely.
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
        result = operator(*cpu_args, **cpu_kwargs)

    def placed(values):
        if not isinstance(values, torch.Tensor):
            return values
        if (own := originals.get(id(values))) is None or not operator._schema.is_mutable:
            return _pointed_at(values)
        is_same = (own.shape, own.stride()) == (values.shape, values.stride())
        return own if is_same else _pointed_at(values, own)

    return _mapped(placed, result)


_LIBRARY = torch.library.Library("_", "IMPL")
_LIBRARY.fallback(_kernel, "PrivateUse1")
# A copy is what resolves a lazy conjugate or sign, so it must not ask for them to be resolved.
_ATEN = torch.library.Library("aten", "IMPL")
for _key in ("Conjugate", "Negative"):
    _ATEN.impl("_copy_from", torch.library.fallthrough_kernel, _key)
