"""What all Triton kernels share: their launch, and complex numbers, which are pairs of a real and an imaginary part."""

from typing import Any, TypeAlias

import numpy as np
import torch
import triton
import triton.language as tl

from otfs_jit.operations import current_device, is_on_device

Tile: TypeAlias = tl.tensor
"""A kernel's values, or its pointers to them."""


def power_of_2(least: int) -> int:
    return 1 << max(int(least) - 1, 0).bit_length()


def launch(kernel: Any, programs: int, written: list[Any], *read: Any, **constants: Any) -> None:
    """Run so many programs of a kernel, whose first arguments are the arrays that it writes. All are contiguous."""
    device = current_device()
    assert device is not None and all(each is None or each.tensor.is_contiguous() for each in written)

    def argument(value: Any) -> Any:
        if not (is_on_device(value) or isinstance(value, np.ndarray)):
            return value.item() if isinstance(value, np.generic) else value
        tensor = device.tensor(value).contiguous()
        return torch.view_as_real(tensor) if tensor.is_complex() else tensor

    if programs:
        kernel[(int(programs),)](*map(argument, (*written, *read)), **{"enable_fp_fusion": True} | constants)


def resident_programs(warps: int) -> int:
    """The number of programs of so many warps that keep the card busy, for a kernel whose programs have scratch."""
    device = current_device()
    if device is None or not device.is_gpu:
        return 1
    return torch.cuda.get_device_properties(device.where).multi_processor_count * max(32 // warps, 1)


@triton.jit
def get(values: Tile, at: Tile, mask: Tile) -> Any:
    """The complex `values[at]`, or 0 outside the `mask`."""
    return tl.split(tl.load(values + tl.expand_dims(2 * at, -1) + tl.arange(0, 2), tl.expand_dims(mask, -1), 0.0))


@triton.jit
def put(values: Tile, at: Tile, re: Tile, im: Tile, mask: Tile) -> None:
    tl.store(values + tl.expand_dims(2 * at, -1) + tl.arange(0, 2), tl.join(re, im), tl.expand_dims(mask, -1))


@triton.jit
def times(xr: Tile, xi: Tile, yr: Tile, yi: Tile) -> Any:
    return xr * yr - xi * yi, xr * yi + xi * yr
