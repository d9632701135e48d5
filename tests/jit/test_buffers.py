import subprocess
import sys
import tracemalloc

import numpy as np

from otfs_jit import buffers


def test_a_buffer_is_lent_again_only_when_its_last_view_is_gone():
    array = np.ndarray((100, 100), np.float64, buffers.borrow(90_000), 64)
    address = array.ctypes.data - 64
    view = array[3:].T.view(np.float64)[::2]
    del array
    others = [buffers.borrow(90_000) for _ in range(5)]
    assert not any(np.shares_memory(view, other) for other in others)
    del view
    assert buffers.borrow(100_000).ctypes.data == address


def test_importing_leaves_the_heap_alone_and_a_worker_tunes_it():
    program = """
from otfs_jit import buffers
from otfs_link.study.running.tasks import Worker
assert not buffers._heap_is_tuned
Worker([])
assert buffers._heap_is_tuned == bool(buffers._glibc())
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_idle_buffers_stay_within_their_limit(monkeypatch):
    monkeypatch.setattr(buffers, "MOST_IDLE_BYTES", 4 << 20)
    tracemalloc.start()
    try:
        for count in np.geomspace(1, 3 << 20, 40).astype(int).tolist():
            loans = [buffers.borrow(count) for _ in range(10)]
            assert all(loan.size >= count for loan in loans)
            del loans
            assert tracemalloc.get_traced_memory()[0] < 5 << 20
    finally:
        tracemalloc.stop()
