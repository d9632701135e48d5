"""The benchmark's one-core part: a frame's stages, the decoder and the Rake sweep."""

import collections
import cProfile
import functools
import pstats
from collections.abc import Callable
from typing import Any

import loky
import numpy as np
import psutil
from otfs_link.detect.rake_options import RakeOptions

from codes import LLR_LIMIT, LLR_STEPS, tables
from codes.decoder import Decoder
from experiments.common import in_turns, paper_study, seconds
from otfs_jit.memory import Array, aligned, empty
from otfs_link.detect.rake import rake_from
from otfs_link.link.trial import Trial
from otfs_link.waveform.planes import from_planes

FRAME_BITS = 96 * 3840
STAGES = {
    "_encode": "LDPC encoder",
    "_place_bits": "interleaver",
    "_scatter": "interleaver",
    "_map": "QAM mapper and slicer",
    "_slice": "QAM mapper and slicer",
    "_rows": "Doppler FFTs outside the sweep",
    "_add_echoes": "channel and residual",
    "unit_noise": "noise",
    "_box_muller": "noise",
    "_add": "noise",
    "_columns": "single-tap start",
    "_equalise": "single-tap start",
    "_sweep": "Rake sweep",
    "_weigh_residual": "variance",
    "_row_energies": "variance",
    "_max_log": "demapper",
    "_gather": "deinterleaver",
    "_decode": "LDPC decoder",
}


def _pin() -> None:
    if hasattr(process := psutil.Process(), "cpu_affinity"):
        process.cpu_affinity(process.cpu_affinity()[:1])


def pinned_process() -> Any:
    return loky.ProcessPoolExecutor(1, initializer=_pin, env={"OPENBLAS_NUM_THREADS": "1"})


def _noise_llrs(length: int) -> Array:
    """No codeword is near them, so every iteration runs."""
    return 2 * np.random.default_rng(0).standard_normal((FRAME_BITS // length, length), np.float32)


@functools.cache
def _sionna_decoder(length: int) -> Callable[[], object]:
    from codes import sionna_blocks

    decode = sionna_blocks.xla(sionna_blocks.decoder(sionna_blocks.encoder(length // 2, length), 20))
    return functools.partial(decode, _noise_llrs(length))


def sionna_seconds(length: int) -> float:
    return float(np.median([seconds(_sionna_decoder(length)) for _ in range(5)]))


def _ratio(ours: float, peer: str, theirs: float) -> str:
    return f"{ours * 1e3:5.2f} ms, {peer} {theirs * 1e3:.1f} ms: {theirs / ours:.0f} times"


def _stages() -> list[str]:
    study, frames = paper_study({"receiver": {"kind": "turbo-rake"}}), 300
    link, profile = study._link(), cProfile.Profile()

    def simulate() -> None:
        for index in range(frames):
            Trial(link, index).run(study.receiver[0], 22)

    simulate()
    whole = seconds(simulate)
    profile.runcall(simulate)
    spent = collections.Counter[str]()
    for (_, _, function), (_, _, own_seconds, *_) in pstats.Stats(profile).stats.items():
        if function in STAGES:
            spent[STAGES[function]] += own_seconds
    spent["Python and NumPy between kernels"] = whole - spent.total()
    spent["whole frame"] = whole
    return [f"  {stage:34}{time / frames * 1e3:6.2f} ms" for stage, time in spent.most_common()]


def _decoders(length: int) -> list[str]:
    llrs = aligned(np.rint(_noise_llrs(length) * LLR_STEPS).clip(-LLR_LIMIT, LLR_LIMIT).ravel(), np.int8)
    codewords, code = llrs.size // length, tables.ldpc_code(length // 2, length)
    info, output = empty((codewords, length // 2), np.int8), empty(llrs.shape, np.int8)

    def timer(decoder: Decoder) -> Callable[[], float]:
        def decode() -> None:
            assert decoder.decode(llrs, np.zeros(codewords, bool), info, output) == 20 * codewords

        return lambda: float(np.median([seconds(decode) for _ in range(50)]))

    timers = (timer(Decoder(code, 20, dtype=dtype)) for dtype in (np.int16, np.int8))
    *ours, theirs = in_turns(5, *timers, lambda: sionna_seconds(length))
    return [
        f"  length {length:4}, {bits:2} bits {_ratio(own, 'Sionna', theirs)}"
        for bits, own in zip((16, 8), ours, strict=True)
    ]


def _numpy_sweep(nu: Array, delays: Array, strength: Array, x: Array, dy: Array) -> None:
    """Algorithm 2 for 64-QAM, with all taps and blocks of a row at once, and its gains made beforehand."""
    for m in range(len(x)):
        c = np.fft.fft(x[m] + (nu[m].conj() * dy[m + delays]).sum(axis=0) / strength[m], norm="ortho")
        levels = np.clip(2 * np.floor(c.view(np.float32) * np.float32(42**0.5 / 2)) + 1, -7, 7) / np.float32(42**0.5)
        new = np.fft.ifft(levels.view(np.complex64), norm="ortho")
        dy[m + delays] -= nu[m] * (new - x[m])
        x[m] = new


def _sweep() -> str:
    study = paper_study()
    link = study._link()
    seen = Trial(link, 0)._see(link.layout(study.receiver[0]), 22)
    rows, response = seen.layout.rows, seen.response
    rake = rake_from(np.zeros_like(seen.received[:rows]), seen.received, response, seen.qam, RakeOptions())
    nu = np.stack([gains[l : l + rows] for l, gains in response.terms.taps()], axis=1).astype(np.complex64)
    dy = from_planes(seen.received, response.blocks).astype(np.complex64)
    plain = functools.partial(
        _numpy_sweep, nu, response.taps.delays, np.sum(np.abs(nu) ** 2, axis=1), np.zeros_like(dy[:rows]), dy
    )
    ours, theirs = in_turns(
        50, lambda: min(seconds(rake.sweep), seconds(rake.sweep)), lambda: min(seconds(plain), seconds(plain))
    )
    return f"Hard-decision Rake sweep, one core: {_ratio(ours, 'NumPy', theirs)}"


def report() -> str:
    lines = ["Stages of a frame on one core: 512 x 128, 64-QAM, turbo Rake, 22 dB", *_stages(), "", _sweep(), ""]
    lines.append(f"Decoder, one core, 20 full iterations on {FRAME_BITS} bits")
    return "\n".join(lines + _decoders(3840) + _decoders(672))
