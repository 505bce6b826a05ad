"""A second device for machines without one.

Its tensors compute on the CPU, but torch sees them as living elsewhere. Mixing them with CPU
tensors raises, as it does on CUDA, and every operation, read back and upload is counted.
"""

import sys

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
aten = torch.ops.aten

# On CUDA these wait for the device, because the host needs a value or a size.
WAITING = {
    aten._local_scalar_dense,
    aten.is_nonzero,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten.masked_select,
    aten._linalg_check_errors,
    aten.cholesky_inverse,  # It checks its errors inside.
    aten._unique2,
    aten.unique_dim,
}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Remote(torch.Tensor):
    """A CPU tensor that reports the simulated device."""

    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        self = torch.Tensor._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout
        )
        self.inner = inner
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})

    def __repr__(self):
        return f"Remote({self.inner})"

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        copy.__dict__.update({k: v for k, v in vars(self).items() if k != "inner"})
        return copy


def leaves(values):
    """Arguments nest only once, and pytrees would double the time of the checks."""
    return [leaf for v in values for leaf in (v if isinstance(v, list | tuple) else (v,))]


def unwrapped(value):
    if type(value) in (list, tuple):
        return type(value)(map(unwrapped, value))
    return value.inner if isinstance(value, Remote) else value


def dispatch(func, args, kwargs):
    tensors = [t for t in leaves([*args, *kwargs.values()]) if isinstance(t, torch.Tensor)]
    remote = any(isinstance(t, Remote) for t in tensors)
    target = kwargs.get("device") or (DEVICE if remote else None)
    arrives = target is not None and torch.device(target).type == DEVICE.type
    if not remote and not arrives:
        return func(*args, **kwargs)
    if func.overloadpacket in INDEXING:  # Indices may come from the host.
        tensors = [args[0], *args[2:3]]
    if (
        remote
        and func is not aten.copy_.default
        and any(not isinstance(t, Remote) and t.dim() for t in tensors)
    ):
        raise RuntimeError(f"{func} mixes CPU tensors with those of the device")
    if "device" in kwargs:
        kwargs = kwargs | {"device": torch.device("cpu")}
    result = func(*unwrapped(args), **{name: unwrapped(v) for name, v in kwargs.items()})
    if not arrives or (func is aten.copy_.default and not isinstance(args[0], Remote)):
        return result
    if func.overloadpacket.__name__.endswith("_") and torch.Tag.inplace_view not in func.tags:
        return args[0]
    remote = (
        Remote(result) if torch.is_tensor(result) else tree_map_only(torch.Tensor, Remote, result)
    )
    return return_and_correct_aliasing(func, args, kwargs, remote)


def reads_back(func, args, kwargs):
    if not any(isinstance(t, Remote) for t in leaves(args)):
        return False
    masked = func.overloadpacket in INDEXING and any(
        i is not None and i.dtype == torch.bool for i in args[1]
    )
    departs = torch.device(kwargs.get("device") or DEVICE).type == "cpu"
    return (
        func.overloadpacket in WAITING
        or masked
        or departs
        or (func is aten.copy_.default and not isinstance(args[0], Remote))
    )


def upload_waits(func, args, kwargs):
    """Whether a copy from the host to the device waits, as on CUDA; None if it is no such copy."""
    if func is aten._to_copy.default and not isinstance(args[0], Remote):
        arrives = torch.device(kwargs.get("device") or "cpu").type == DEVICE.type
        return not kwargs.get("non_blocking") if arrives else None
    if func is aten.copy_.default and isinstance(args[0], Remote):
        return None if isinstance(args[1], Remote) else not any(args[2:])
    if func.overloadpacket in INDEXING and isinstance(args[0], Remote):
        return any(i is not None and not isinstance(i, Remote) for i in args[1]) or None
    return None


class Constructors(TorchFunctionMode):
    """Tensors of Python data are built below the dispatcher, so build them here and send them."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            func, args = torch.tensor, args[1:]
        if (
            func in (torch.tensor, torch.as_tensor)
            and torch.device(kwargs.get("device") or "cpu").type == DEVICE.type
        ):
            data = (
                tree_map_only(Remote, lambda t: t.cpu(), args[0])
                if isinstance(args[0], list)
                else args[0]
            )
            return func(data, **kwargs | {"device": None}).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(
            args[0], Remote
        ):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(i) if isinstance(i, list) else i for i in index)
            values = [
                v if torch.is_tensor(v) else torch.tensor(v, dtype=args[0].dtype).to(DEVICE)
                for v in args[2:]
            ]
            args = (args[0], index, *values)
        return func(*args, **kwargs)


class Simulation(TorchDispatchMode):
    """Makes the device usable, and lists the file that asked for each transfer.

    The host waits for ``reads`` and for ``uploads``, but not for ``queued_uploads``.
    """

    def __init__(self):
        super().__init__()
        self._constructors = Constructors()
        self.reset()

    def __enter__(self):
        self._constructors.__enter__()
        return super().__enter__()

    def __exit__(self, *details):
        super().__exit__(*details)
        self._constructors.__exit__(*details)

    def reset(self):
        self.operations = 0
        self.reads = []
        self.uploads = []
        self.queued_uploads = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        looped = func.overloadpacket is aten.linalg_qr  # CUDA takes one matrix at a time.
        self.operations += args[0].shape[:-2].numel() if looped else 1
        kwargs = kwargs or {}
        if reads_back(func, args, kwargs):
            self.reads.append(caller())
        waits = upload_waits(func, args, kwargs)
        if waits is not None:
            (self.uploads if waits else self.queued_uploads).append(caller())
        return dispatch(func, args, kwargs)


def caller():
    """The innermost file on the stack that is neither torch's nor this one."""
    frame = sys._getframe()
    while frame.f_back and (
        frame.f_code.co_filename == __file__ or "/torch/" in frame.f_code.co_filename
    ):
        frame = frame.f_back
    return frame.f_code.co_filename
