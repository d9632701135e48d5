import json
import os
import subprocess
import sys

import pytest

import otfs_link as ol
from otfs_link.study.running.tasks import _is_self_contained

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux rehearses")

# Another process has claimed the first kernel and hangs. Each scene reports what the worker computed, and for each
# kernel whether it came from the cache, where only a rehearsal can have put it.
SCENES = """
import contextlib, functools, json, os, signal, sys, time, warnings
import numba
import numpy as np
from otfs_jit import disk_cache, rehearsal
from otfs_jit.compiler import kernel

disk_cache.PATIENCE_SECONDS, rehearsal._IDLE_SECONDS = 0.05, 0.5

def scene(name, between=lambda count: None, allowed=True, always=False):
    @kernel
    def first(values, unused=0) -> int:
        values[0] = 10
        return len(name)

    @kernel
    def second(values, step=5) -> tuple[float, bool]:
        values[0] += step + 0 * len(name)
        return values[0], True

    @functools.cache
    def table():
        values = np.zeros(1)
        between(first(values))
        return second(values)[0]

    claimed, tell = os.pipe()
    if (holder := os.fork()) == 0:
        with disk_cache.claim("another" if always else first._cache.key((numba.float64[::1], numba.types.Omitted(0)))):
            os.write(tell, b".")
            time.sleep(60)
        os._exit(0)
    os.read(claimed, 1)
    with rehearsal.allow_rehearsal(allowed, always=always):
        table()
    os.kill(holder, signal.SIGKILL)
    os.waitpid(holder, 0)
    with contextlib.suppress(ChildProcessError):
        sys.exit(f"left a child: {os.waitpid(-1, os.WNOHANG)}")
    print(json.dumps([name, table(), *(bool(k.stats.cache_hits) for k in (first, second))]), flush=True)

def on_nonsense(act):
    return lambda count: count == 1 and act()

scene("plain")
scene("forbidden", on_nonsense(lambda: sys.exit("rehearsed")), allowed=False)
scene("noisy", on_nonsense(lambda: (print("wrong", flush=True), warnings.warn("wrong"), os.write(2, b"wrong"))))
scene("raises", on_nonsense(lambda: 1 / 0))
scene("dies", on_nonsense(lambda: os.kill(os.getpid(), signal.SIGKILL)))
scene("never ends", on_nonsense(lambda: time.sleep(1e6)))
scene("unclaimed", always=True)
disk_cache.write = lambda key, payload: None
scene("full disk", always=True)
"""


def test_a_rehearsal_compiles_ahead_and_leaves_no_other_trace_however_it_ends(tmp_path):
    (tmp_path / "scenes.py").write_text(SCENES)
    done = subprocess.run(
        [sys.executable, "-W", "ignore::DeprecationWarning", str(tmp_path / "scenes.py")],
        env=os.environ | {"OTFS_LINK_CACHE": str(tmp_path)}, capture_output=True, text=True, timeout=100,
    )  # fmt: skip
    assert (done.returncode, done.stderr) == (0, "")
    assert [json.loads(line) for line in done.stdout.splitlines()] == [
        ["plain", 15, False, True],
        ["forbidden", 15, False, False],
        ["noisy", 15, False, True],
        ["raises", 15, False, False],
        ["dies", 15, False, False],
        ["never ends", 15, False, False],
        ["unclaimed", 15, True, True],
        ["full disk", 15, False, False],
    ]


def test_a_users_code_and_tensorflow_are_never_rehearsed():
    class OwnReceiver(ol.Receiver):
        pass

    class OwnChannel(ol.ChannelModel):
        pass

    study = ol.Study(
        snr_db=[10],
        frame={"delay_bins": 64, "doppler_bins": 16, "guard": 8, "qam": 4},
        channel={"profile": "etu", "max_doppler_bins": 2},
        code={"length": 672, "rate": 0.5},
        receiver=[{"kind": "turbo-rake"}, {"kind": "ofdm"}],
    )
    ours = [study.channel, study.code, *study.receiver, None]
    assert _is_self_contained(ours)
    for other in OwnReceiver(name="own"), OwnChannel(), study.code.model_copy(update={"backend": "sionna"}), print:
        assert not _is_self_contained([(*ours, other)])
