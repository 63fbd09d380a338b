"""A strict stand-in for an accelerator, whose values are computed on the CPU.

Inside `with Accelerator("cuda")` or `"mps"`, tensors move to that device as usual, and every
operator is checked, in backward and inside our own operators too. Unlike the meta device, this one
has values and refuses every mix of devices. It cannot show speed, rounding or a kernel's own bugs.
"""

import functools
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
import torchgen
import yaml
from torch.overrides import TorchFunctionMode, enable_reentrant_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
# What torch's C++ sees. It needs no driver, and factories inside torch pass it on like any device.
ALIAS = torch.device("cpu", 1)
DOUBLES = (torch.float64, torch.complex128)
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKE_A_HOST_SCALAR = INDEXING | {"fill_", "masked_fill", "masked_fill_"}
# These return a number, size their result by the values, or check a status on the host.
READS = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount"}
READS |= {"_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"}
READS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"}
EIGH, MOST_MATRICES = {"_linalg_eigh", "linalg_pinv"}, 32000


class DeviceError(AssertionError):
    """What the real device would refuse, or get wrong without a word."""


@functools.cache
def missing_on_mps():
    """The operators for which the installed torch declares no MPS kernel."""
    # pinv is named because a dispatch mode does not see the solver inside it.
    solvers = {"_linalg_eigh", "_linalg_svd", "linalg_pinv.atol_rtol_tensor"}
    if torch.__version__ < "2.13":  # a GPU host's torch lacks more, but does not run MPS
        return solvers
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    entries = {entry["func"].split("(")[0]: entry for entry in entries}

    def missing(entry):
        keys = ", ".join(entry.get("dispatch", [])).split(", ")
        if "MPS" in keys or any(key.startswith("Composite") for key in keys):
            return False
        delegate = entry.get("structured_delegate")
        return missing(entries[delegate]) if delegate else "CPU" in keys

    return solvers | {name for name, entry in entries.items() if missing(entry)}


class Resident(torch.Tensor):
    """A tensor on the accelerator."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cpu = False
    is_cuda = property(lambda self: self.device.type == "cuda")
    is_mps = property(lambda self: self.device.type == "mps")
    device = property(lambda self: self._place)

    def __new__(cls, held, place):
        shape = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=ALIAS, **shape)
        self._held, self._place = held, place
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise DeviceError(f"{function} was given a tensor of an Accelerator that is not entered")

    def untyped_storage(self):
        return self._held.untyped_storage()

    def data_ptr(self):
        return self._held.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise DeviceError(f"NumPy cannot read a tensor on {self.device}")
        return self.detach().cpu().numpy()

    def __dlpack__(self, **options):
        return self.numpy()

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __repr__(self):
        return f"{self._held} on {self.device}"


class _Names(TorchFunctionMode):
    """Translates the accelerator's name, and uploads what is built from Python or NumPy values."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def _translated(self, value):
        named = isinstance(value, str | torch.device)
        return ALIAS if named and str(value).split(":")[0] == self.device.type else value

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = {key: self._translated(value) for key, value in (kwargs or {}).items()}
        if function is torch.Tensor.to:
            args = tuple(map(self._translated, args))
        if function is torch.Tensor.new_tensor and isinstance(args[0], Resident):
            function, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": ALIAS, **kwargs}
            args = args[1:]
        builds = function in (torch.tensor, torch.as_tensor, torch.asarray)
        if builds and kwargs.get("device") == ALIAS and not isinstance(args[0], Resident):
            return function(*args, **{**kwargs, "device": "cpu"}).to(ALIAS)
        return function(*args, **kwargs)


class Accelerator(TorchDispatchMode):
    """Counts its `launches`, its `reads` by the host, and the `uploads` from the host."""

    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)
        self.launches = self.reads = self.uploads = 0
        self._capturing, self._stack = False, ExitStack()

    def __enter__(self):
        card = SimpleNamespace(total_memory=2**34, major=9, minor=0)
        for target, replacement in [
            ("torch.cuda.get_device_properties", lambda device: card),
            ("torch.cuda.is_current_stream_capturing", lambda: self._capturing),
            ("torch_robust._filter.draw.SECRET", 0),  # the seed of a long sample's subsample
            # Were `backward` handed to `_Names`, that would be switched off while it ran.
            ("torch.autograd.has_torch_function", lambda tensors: False),
            ("torch._tensor.has_torch_function_unary", lambda tensor: False),
        ]:
            self._stack.enter_context(mock.patch(target, replacement))
        self._stack.enter_context(_Names(self.device))
        return super().__enter__()

    def __exit__(self, *details):
        super().__exit__(*details)
        self._stack.close()

    def generator(self, seed):
        """A generator on the device, which draws what one on the CPU would."""
        return type("Generator", (torch.Generator,), {"device": self.device})().manual_seed(seed)

    @contextmanager
    def capture(self):
        """Refuse what CUDA graph capture forbids: any traffic with the host."""
        self._capturing = True
        try:
            yield
        finally:
            self._capturing = False

    @contextmanager
    def autocast(self):
        """Set the device's own autocast flag, and refuse the products that would lose digits."""
        torch.set_autocast_enabled(self.device.type, True)
        try:
            yield
        finally:
            torch.set_autocast_enabled(self.device.type, False)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function.namespace == "torch_robust":
            return self._inside(function, args, kwargs)
        tensors = _tensors([*args, *kwargs.values()])
        residents = {id(t._held): t for t in tensors if isinstance(t, Resident)}
        target = kwargs.get("device")
        if not residents and target != ALIAS:
            if function.namespace == "c10d" and tensors:
                raise DeviceError(f"{function} was given host tensors, which NCCL refuses")
            return function(*args, **kwargs)

        name = function.overloadpacket.__name__
        self._check_devices(function, name, args, kwargs, tensors)
        args, kwargs = _mapped(_held, args), {k: _mapped(_held, v) for k, v in kwargs.items()}
        if target:
            kwargs["device"] = "cpu"
        result = self._computed(function, name, args, kwargs)
        if self.device.type == "mps":
            _check_mps(function, _tensors([result]))
        self.launches += not (function.is_view or "empty" in name)
        if target not in (None, ALIAS) or (name == "copy_" and id(args[0]) not in residents):
            return result

        def resident(held):
            same = residents.get(id(held)) if function._schema.is_mutable else None
            if same is not None and (same.shape, same.stride()) != (held.shape, held.stride()):
                with torch.utils._mode_utils.no_dispatch():  # such as squeeze_
                    same.as_strided_(held.shape, held.stride(), held.storage_offset())
            return Resident(held, self.device) if same is None else same

        return _mapped(resident, result)

    def _inside(self, function, args, kwargs):
        TorchDispatchMode.__enter__(self)
        try:
            with enable_reentrant_dispatch(), torch._C._EnableTorchFunction(), _Names(self.device):
                return function.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args)
        finally:
            TorchDispatchMode.__exit__(self, None, None, None)

    def _crossed(self, function, read):
        if self._capturing:
            raise DeviceError(f"{function} talks to the host during graph capture")
        self.reads, self.uploads = self.reads + read, self.uploads + (not read)

    def _check_devices(self, function, name, args, kwargs, tensors):
        strays = [tensor for tensor in tensors if not isinstance(tensor, Resident)]
        if name in ("_to_copy", "copy_"):
            if strays or kwargs.get("device") not in (None, ALIAS):
                self._crossed(function, read=isinstance(tensors[-1], Resident))
                if self.device.type == "mps" and (kwargs.get("non_blocking") or any(args[2:])):
                    raise DeviceError("MPS may read a non_blocking copy's source once it is freed")
            return
        indices = [i for i in args[1] if i is not None] if name in INDEXING else []
        by_mask = any(index.dtype == torch.bool for index in indices)
        if name in READS or by_mask:
            self._crossed(function, read=True)
        for stray in strays:
            takes_scalar = torch.Tag.pointwise in function.tags or name in TAKE_A_HOST_SCALAR
            written = function._schema.is_mutable and stray is args[0]
            if any(stray is index for index in indices):
                self._crossed(function, read=False)
            elif name.endswith("_like") or name.startswith("new_"):
                continue  # only its shape and dtype are used
            elif stray.dim() or written or not takes_scalar:
                raise DeviceError(f"{function} mixes {self.device} with {stray.device}")

    def _computed(self, function, name, args, kwargs):
        if name in PRODUCTS and args[0].dtype != torch.float64:
            with enable_reentrant_dispatch():  # the flags as the caller had them
                if torch.is_autocast_enabled(self.device.type):
                    raise DeviceError(f"autocast would run {function} in 16 bits")
        if name in EIGH and args[0].shape[:-2].numel() > MOST_MATRICES:
            raise DeviceError(f"cuSOLVER is reported to fail on {args[0].shape[:-2]} matrices")
        with_indices = name in ("median", "nanmedian") and len(args) > 1
        if with_indices and torch.are_deterministic_algorithms_enabled():
            raise DeviceError(f"{function} has no deterministic kernel on CUDA")
        if name == "sort" and args[0].is_floating_point():
            return _radix_sort(function, args, kwargs)
        return function(*args, **kwargs)


def _tensors(values):
    """This and `_mapped` run for every operator, where torch's pytrees are slow."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors(value)
    return found


def _mapped(change, value):
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_mapped(change, v) for v in value)
    return change(value) if isinstance(value, torch.Tensor) else value


def _held(tensor):
    return getattr(tensor, "_held", tensor)


def _radix_sort(function, args, kwargs):
    """CUDA and MPS may order floats by their bits, so that a NaN with its sign set is the least."""
    values, *options = args
    dim = kwargs.get("dim", options[0] if options else -1)
    descending = kwargs.get("descending", any(options[1:]))
    first = values.isnan() & values.signbit()
    order = values.masked_fill(first, -torch.inf).argsort(
        stable=True, dim=dim, descending=descending
    )
    later = (~first).gather(dim, order).byte()
    order = order.gather(dim, later.argsort(stable=True, dim=dim, descending=descending))
    return values.gather(dim, order), order


def _check_mps(function, results):
    if function.name().removeprefix("aten::") in missing_on_mps():
        raise DeviceError(f"MPS has no {function}")
    if any(result.dtype in DOUBLES for result in results):
        raise DeviceError(f"{function} needs float64 on MPS, which even a copy to the CPU lacks")
