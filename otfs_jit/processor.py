"""The instruction sets that Numba compiles for."""

import llvmlite.binding as llvm
from numba import config


def _features() -> str:
    if config.CPU_FEATURES is not None:
        return config.CPU_FEATURES
    try:
        return llvm.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    except RuntimeError:  # LLVM cannot tell on every system.
        return ""


FEATURES = _features()
"""They are listed as LLVM does it: "+avx2,-avx512f,..."."""
