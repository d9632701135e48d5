"""Asks Sionna for a code or a permutation once, and keeps the answer on disk."""

import functools
import importlib
import importlib.metadata
import pickle
import sys
from typing import Any

import loky

from codes.ldpc import LdpcCode
from otfs_jit import disk_cache
from otfs_jit.memory import Array

_IDLE_SECONDS = 3


def _call(name: str, *args: Any) -> Any:
    return getattr(importlib.import_module("codes.sionna_blocks"), name)(*args)


@functools.cache
def _sionna_process() -> Any:
    """A short-lived process, so that the caller never holds TensorFlow's memory and threads."""
    return loky.ProcessPoolExecutor(max_workers=1, timeout=_IDLE_SECONDS)


@functools.lru_cache(maxsize=32)
def _ask(name: str, *args: Any) -> Any:
    sionna = next(iter(importlib.metadata.distributions(name="sionna-no-rt")), None)
    key = repr(("table", sionna and sionna.version, name, args))
    if (stored := disk_cache.read(key)) is not None:
        return pickle.loads(stored)
    imported = "tensorflow" in sys.modules
    answer = _call(name, *args) if imported else _sionna_process().submit(_call, name, *args).result()
    disk_cache.write(key, pickle.dumps(answer))
    return answer


def ldpc_code(info_bits: int, length: int) -> LdpcCode:
    return LdpcCode(info_bits, length, *_ask("base_graph", info_bits, length))


def permutation(size: int, kind: str, parameter: int) -> Array:
    return _ask("permutation", size, kind, parameter)
