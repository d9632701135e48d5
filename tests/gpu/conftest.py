"""These tests run on a card if there is one. Otherwise PyTorch's CPU runs the array code, and Triton's interpreter the
kernels. They get a process of their own, since Triton and TensorFlow each bring their own LLVM."""

import os

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(scope="session")
def device():
    return "cuda" if torch.cuda.is_available() else "torch"


@pytest.fixture(scope="session")
def kernels(device):
    """A device that runs the kernels."""
    import codes.gpu  # noqa: F401
    import otfs_link.ops.gpu  # noqa: F401
    from otfs_jit.tensors import Device

    return Device(device, has_kernels=True)
