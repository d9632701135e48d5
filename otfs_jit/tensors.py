"""PyTorch tensors behind NumPy's interface, so that the operations' plain statements run on a GPU as they are written.

NumPy hands its functions to `DeviceArray` (NEP 13 and NEP 18), which knows those that the statements use. A NumPy
array that meets one is uploaded, in single precision unless it meets a double. Nothing is ever downloaded by the way:
only `to_host` does that.
"""

import contextlib
import functools
import operator
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

_DTYPES = {
    np.dtype(name): getattr(torch, name)
    for name in ("bool", "uint8", "int8", "int16", "int32", "int64", "float32", "float64", "complex64", "complex128")
}
_NUMPY_DTYPES = {kind: dtype for dtype, kind in _DTYPES.items()}
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


class Device:
    """A PyTorch device. It `has_kernels` if Triton can run there."""

    out_of_memory = torch.OutOfMemoryError

    def __init__(self, name: str, has_kernels: bool) -> None:
        self.name = name
        self.has_kernels = has_kernels
        self.where = torch.device("cpu" if name == "torch" else name)
        self.is_gpu = self.where.type == "cuda"
        self._tables: dict[int, Any] = {}

    def selected(self) -> Any:
        """Triton launches its kernels on the card that PyTorch has selected."""
        return torch.cuda.device(self.where) if self.is_gpu else contextlib.nullcontext()

    def synchronise(self) -> None:
        if self.is_gpu:
            torch.cuda.synchronize(self.where)

    def free_bytes(self) -> int:
        """The memory that is free, with what PyTorch's allocator holds idle. On its CPU this is a fixed budget."""
        if not self.is_gpu:
            return 1 << 30
        idle = torch.cuda.memory_reserved(self.where) - torch.cuda.memory_allocated(self.where)
        return int(torch.cuda.mem_get_info(self.where)[0] + idle)

    def tensor(self, values: Any) -> torch.Tensor:
        """A tensor, an array or a number as a tensor that lies here."""
        if isinstance(values, DeviceArray):
            return values.tensor
        if torch.is_tensor(values):
            values = values.detach().resolve_conj().to(self.where)
            return values if values.dtype in _NUMPY_DTYPES else values.float()
        if not (array := np.asarray(values)).ndim:
            return torch.full((), array.item(), dtype=_DTYPES[array.dtype], device=self.where)
        # PyTorch has little arithmetic on unsigned words, so they keep their bits as signed ones.
        dtype = array.dtype if array.dtype in _DTYPES else f"i{array.itemsize}"
        return torch.from_numpy(np.array(array, dtype, order="C")).to(self.where, non_blocking=True)

    def array(self, values: Any) -> Any:
        return DeviceArray(self.tensor(values), self)

    def table(self, values: Any) -> Any:
        if isinstance(values, DeviceArray):
            return values
        if id(values) not in self._tables:
            self._tables[id(values)] = self.array(values)
            weakref.finalize(values, self._tables.pop, id(values))
        return self._tables[id(values)]

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return DeviceArray(torch.empty(tuple(map(int, shape)), dtype=_DTYPES[np.dtype(dtype)], device=self.where), self)

    def operands(self, values: Any, *, alike: bool = False) -> list[torch.Tensor]:
        """The operands of one function. Those that must be `alike` get one type, which has a floating point."""
        is_double = any(isinstance(each, DeviceArray) and each.tensor.dtype in _SINGLE for each in values)
        tensors = [self.tensor(each) for each in values]
        for i, each in enumerate(values):
            if not (is_double or isinstance(each, DeviceArray)):
                tensors[i] = tensors[i].to(_SINGLE.get(tensors[i].dtype, tensors[i].dtype))
        if not alike:
            return tensors
        kind = functools.reduce(torch.promote_types, (each.dtype for each in tensors), torch.float32)
        return [each.to(kind) for each in tensors]

    def index(self, index: Any) -> tuple[Any, ...]:
        """NumPy's index as PyTorch's. A mask becomes its indices on the host, so that nothing waits for the device."""
        parts: list[Any] = []
        for part in index if isinstance(index, tuple) else (index,):
            if isinstance(part, np.ndarray) and part.ndim:
                parts += map(self.tensor, np.nonzero(part) if part.dtype == bool else [part])
            else:
                parts.append(part.tensor if isinstance(part, DeviceArray) else part)
        return tuple(parts)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    def reduce(x: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
        options = {} if dtype is None else {"dtype": _DTYPES[np.dtype(dtype)]}
        return function(x, tuple(range(x.ndim)) if axis is None else axis, keepdim=keepdims, **options)

    return reduce


def _pad(x: Any, widths: Any, constant_values: int = 0) -> Any:
    return torch.nn.functional.pad(x, [int(each) for pair in widths[::-1] for each in pair], value=constant_values)


def _zeros_like(x: Any, dtype: Any = None, shape: Any = None) -> Any:
    return x.new_zeros(shape or x.shape, dtype=None if dtype is None else _DTYPES[np.dtype(dtype)])


def _fft(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, n=None, axis=-1, norm=None: function(x, n, axis, norm)


def _clip(x: Any, least: Any = None, most: Any = None, out: Any = None) -> Any:
    bounds = (None if bound is None else np.asarray(bound).item() for bound in (least, most))
    return (x.clamp if out is None else out.tensor.clamp_)(*bounds)


# These take a tensor, and then NumPy's other arguments.
_OF_ONE: dict[str, Callable[..., Any]] = {
    "sum": _reduction(torch.sum), "mean": _reduction(torch.mean), "max": _reduction(torch.amax),
    "min": _reduction(torch.amin), "argmin": _reduction(torch.argmin),
    "any": _reduction(lambda x, *axis, **options: x.bool().any(*axis, **options)),
    "all": _reduction(lambda x, *axis, **options: x.bool().all(*axis, **options)),
    "count_nonzero": lambda x, axis=None: torch.count_nonzero(x, axis), "clip": _clip, "pad": _pad,
    "reshape": torch.Tensor.reshape, "ravel": torch.ravel, "squeeze": torch.squeeze, "swapaxes": torch.swapaxes,
    "transpose": torch.Tensor.permute, "moveaxis": torch.moveaxis, "broadcast_to": torch.broadcast_to,
    "conj": torch.conj_physical, "fill": torch.Tensor.fill_,
    "copy": lambda x: x.clone(memory_format=torch.contiguous_format),
    "astype": lambda x, dtype, order="K", copy=True: x.to(_DTYPES[np.dtype(dtype)], copy=copy).contiguous(),
    "view": lambda x, dtype: x.contiguous().view(_DTYPES[np.dtype(dtype)]),
    "roll": lambda x, shift, axis: x.roll(int(shift), axis), "sort": lambda x, axis: x.sort(axis).values,
    "repeat": lambda x, count, axis: x.repeat_interleave(count, axis),
    "tile": lambda x, count: x.tile(count), "diagonal": torch.diagonal,
    "zeros_like": _zeros_like,
    "fft": _fft(torch.fft.fft), "ifft": _fft(torch.fft.ifft),
    "inv": lambda x: torch.linalg.inv_ex(x).inverse, "slogdet": torch.linalg.slogdet,
    "cholesky": lambda x: torch.linalg.cholesky_ex(x).L, "eigh": torch.linalg.eigh, "argmax": _reduction(torch.argmax),
    "bincount": lambda x, weights: torch.bincount(x, weights.tensor),
    "take_along_axis": lambda x, indices, axis: torch.take_along_dim(x, indices.tensor, axis),
}  # fmt: skip
# These take arrays alone. The others of NumPy's ufuncs have the same name in PyTorch.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "equal": torch.eq, "power": torch.pow, "rint": torch.round, "invert": operator.invert,
    "conjugate": torch.conj_physical, "left_shift": operator.lshift, "right_shift": operator.rshift,
}  # fmt: skip
_TAKE_NUMBERS = {"add", "subtract", "multiply", "divide", "power", "left_shift", "right_shift", "remainder"}


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    """A `tensor` that acts as a NumPy array."""

    def __init__(self, tensor: torch.Tensor, device: Device) -> None:
        self.tensor = tensor
        self.device = device
        self.shape = tuple(tensor.shape)
        self.ndim = tensor.ndim
        self.size = tensor.numel()
        self.dtype = _NUMPY_DTYPES[tensor.dtype]

    def _of(self, result: Any) -> Any:
        return DeviceArray(result, self.device) if torch.is_tensor(result) else tuple(map(self._of, result))

    def numpy(self) -> Any:
        return self.tensor.cpu().numpy().copy()

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("this array lies on a PyTorch device, and only to_host makes a NumPy array of it")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, axis: int = 0, **_: Any) -> Any:
        name = ufunc.__name__
        function = _ELEMENTWISE.get(name) or getattr(torch, name)
        if method == "reduce":
            return self._of(functools.reduce(function, self.tensor.unbind(axis)))
        if name in _TAKE_NUMBERS and inputs[0] is self and isinstance(inputs[1], int | float | complex):
            result = function(self.tensor, inputs[1])
        else:
            result = function(*self.device.operands(inputs, alike=name == "matmul"))
        return self._of(result if out is None else out[0].tensor.copy_(result))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        name = function.__name__
        first, *others = arguments
        if name in ("concatenate", "stack"):
            return self._of(getattr(torch, name)(self.device.operands(first), *others, **options))
        if name == "where":
            return self._of(torch.where(self.device.tensor(first), *self.device.operands(others)))
        if name == "einsum":
            return self._of(torch.einsum(first, *self.device.operands(others, alike=True)))
        return self._of(_OF_ONE[name](first.tensor, *others, **options)) if name in _OF_ONE else NotImplemented

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_ONE:
            raise AttributeError(f"an array on a PyTorch device has no {name!r}")
        return lambda *arguments, **options: self._of(_OF_ONE[name](self.tensor, *arguments, **options))

    @property
    def T(self) -> Any:
        return self._of(self.tensor.T)

    @property
    def real(self) -> Any:
        return self._of(self.tensor.real)

    @property
    def imag(self) -> Any:
        return self._of(self.tensor.imag if self.tensor.is_complex() else torch.zeros_like(self.tensor))

    def take(self, indices: Any, axis: int) -> Any:
        return self[(slice(None),) * (axis % self.ndim) + (indices,)]

    def __getitem__(self, index: Any) -> Any:
        return self._of(self.tensor[self.device.index(index)])

    def __setitem__(self, index: Any, values: Any) -> None:
        self.tensor[self.device.index(index)] = self.device.tensor(values).to(self.tensor.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return iter(self._of(self.tensor.unbind()))

    def __bool__(self) -> bool:
        return bool(self.tensor)

    def __deepcopy__(self, _: Any) -> Any:
        return self.copy()
