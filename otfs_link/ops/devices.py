"""The devices on which operations run, by their names."""

import functools
import importlib
import re
import reprlib
from typing import TYPE_CHECKING, Any

from otfs_link.errors import StudyError

if TYPE_CHECKING:
    from otfs_jit.tensors import Device

_NAMES = re.compile(r"cpu|torch|cuda(:\d+)?")


def device_name(given: Any) -> str:
    """Check a user's `device`, which may also be a `torch.device`."""
    if not _NAMES.fullmatch(name := str(given).strip().lower()):
        raise StudyError(
            f'must be "cpu", "cuda", a card such as "cuda:1", or "torch", not {reprlib.repr(given)}', "device"
        )
    return name


def _check_card(name: str) -> None:
    import torch

    if torch.version.cuda is None and torch.version.hip is None:
        raise StudyError(f"PyTorch {torch.__version__} was built without CUDA; install a build that has it", "device")
    if not torch.cuda.is_available():
        try:
            torch.cuda.init()
        except RuntimeError as error:  # It tells a missing or old driver from a missing card.
            raise StudyError(f"PyTorch finds no usable GPU: {str(error).splitlines()[0]}", "device") from None
    if int(name.partition(":")[2] or 0) >= (count := torch.cuda.device_count()):
        raise StudyError(f'there is no "{name}"; this machine has "cuda:0" to "cuda:{count - 1}"', "device")


@functools.cache
def open_device(name: str) -> "Device | None":
    """The device of this name. The CPU is None, and only a card has Triton's kernels."""
    if name == "cpu":
        return None
    try:
        from otfs_jit.tensors import Device

        if has_kernels := name != "torch":
            _check_card(name)
            for module in "codes.gpu", "otfs_link.ops.gpu":
                importlib.import_module(module)
    except ImportError as error:
        needs = f'"{name}" needs PyTorch and Triton ({error})'
        raise StudyError(f'{needs}; install them with pip install ".[gpu]"', "device") from None
    return Device(name, has_kernels)
