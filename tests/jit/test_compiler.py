import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core.errors import TypingError

from otfs_jit import pipeline
from otfs_jit.compiler import compute_clock, inline, kernel
from otfs_jit.lanes import exchange
from otfs_jit.memory import load, store

FRAMES = """
import os, resource, sys
import numpy as np
if "no glibc" in sys.argv:
    del os.confstr
from otfs_jit.buffers import tune_heap, zeros

tune_heap()

def faults_of(frames):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(frames):
        arrays = [zeros((512, 2, 128)) for _ in range(8)]
        del arrays
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

faults_of(2)
print(faults_of(50) / 50)
"""


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("OTFS_LINK_CACHE", str(tmp_path))


def shuffling_kernel():
    """Replaces each vector x by 2 x[i ^ 1] + 3 x[i ^ 4]."""
    scaled = inline(lambda x, factor: x * factor)
    swapped = inline(lambda x, distance: exchange(x, distance))

    @kernel
    def shuffle(values):
        for at in range(0, values.size, 16):
            x = load(values, at)
            store(values, at, scaled(swapped(x, 1), 2) + scaled(swapped(x, 4), 3))

    values, places = np.arange(48, dtype=np.float32), np.arange(48)
    shuffle(values)
    np.testing.assert_array_equal(values, 2 * (places ^ 1) + 3 * (places ^ 4))
    return shuffle, scaled, swapped


def test_a_kernel_is_the_only_machine_code_and_constants_share_a_helper_where_they_can():
    shuffle, scaled, swapped = shuffling_kernel()
    assert (len(scaled.signatures), len(swapped.signatures)) == (1, 2)
    # These fail when a release of Numba sends every function the long way.
    assert [type(result.library) for result in shuffle.overloads.values()] == [pipeline._KernelLibrary]
    assert [type(result.library) for result in scaled.overloads.values()] == [pipeline._HelperLibrary]
    assert "llvm.loop.unroll.runtime.disable" in shuffle.inspect_llvm(shuffle.signatures[0])


@pytest.mark.parametrize("part", [pipeline._HelperLibrary, pipeline._KernelLibrary, pipeline._Library])
def test_kernels_compile_in_numbas_own_way_where_an_internal_is_missing(part, monkeypatch):
    monkeypatch.setattr(part, "_optimize_functions", lambda self, module: self.renamed_by_numba)
    shuffling_kernel()


def test_the_compute_clock_stands_still_only_in_the_thread_that_compiles():
    def stopped_seconds():
        return time.perf_counter() - compute_clock()

    with ThreadPoolExecutor(1) as other:
        before = stopped_seconds(), other.submit(stopped_seconds).result()
        start = time.perf_counter()
        shuffling_kernel()
        seconds = time.perf_counter() - start
        after = stopped_seconds(), other.submit(stopped_seconds).result()
    assert after[0] - before[0] > seconds / 2 > abs(after[1] - before[1])


def test_a_kernel_that_cannot_be_typed_says_so():
    with pytest.raises(TypingError, match="exchange"):
        kernel(lambda values, distance: store(values, 0, exchange(load(values, 0), distance)))(np.zeros(16), 1)


def test_a_kernel_serves_python_and_other_kernels_and_may_raise():
    @kernel
    def checked(x):
        if x < 0:
            raise ValueError("negative")
        return x + 1

    outer = kernel(lambda x: 2 * checked(x))
    assert (outer(1), checked(1)) == (4, 2)
    with pytest.raises(ValueError, match="negative"):
        outer(-1)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="other processors are not slowed")
def test_subnormal_results_are_zero_within_a_kernel_and_nowhere_else():
    product, small = kernel(lambda x, y: x * y), np.float32(1e-20)
    assert product(small, small) == 0 < small * small
    assert product(small, np.float32(1e-17)) == small * np.float32(1e-17)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_a_frames_arrays_are_not_faulted_in_again_in_a_dask_workers_environment():
    variables = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    # Each frame touches 1024 pages.
    assert float(subprocess.check_output([sys.executable, "-c", FRAMES], env=variables)) < 10


def test_a_frames_arrays_are_not_faulted_in_again_without_glibcs_settings():
    variables = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536"}  # glibc then frees as other allocators do
    assert float(subprocess.check_output([sys.executable, "-c", FRAMES, "no glibc"], env=variables)) < 10
