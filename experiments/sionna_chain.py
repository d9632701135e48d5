"""What the comparisons with whole chains of Sionna 1.2's blocks share. Its functions import TensorFlow."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import loky
import numpy as np

import otfs_link as ol
from experiments.benchmark.runner import coordinate, worker_pool
from experiments.common import in_turns, seconds

_CARRIER_HZ = 3e9  # any will do: it only turns a Doppler into the speed that Sionna asks for
_TURN_SECONDS = 1.0
_ROUNDS = 3


class Needed(NamedTuple):
    """An SNR in dB with its 95 % interval."""

    snr_db: float
    low: float
    high: float
    frames: int

    def __str__(self) -> str:
        return f"{self.snr_db:.2f} dB ({self.low:.2f} to {self.high:.2f}; {self.frames} frames a point)"

    def over(self, other: "Needed") -> str:
        """For independent frames."""
        reach = math.hypot(self.high - self.low, other.high - other.low) / 2
        return f"{self.snr_db - other.snr_db:+.2f} ± {reach:.2f} dB"


def tensorflow() -> Any:
    from codes import sionna_blocks

    if sionna_blocks.ON_TORCH:
        raise RuntimeError("these chains are written for Sionna 1.2 on TensorFlow")
    sionna_blocks.config.seed = 1
    return sionna_blocks.framework


def tdlc300(study: ol.Study) -> Any:
    """Sionna's own TDLC300, with the study's Doppler and antennas."""
    from sionna.phy import SPEED_OF_LIGHT
    from sionna.phy.channel.tr38901 import TDL

    speed = study.channel.max_doppler_hz / _CARRIER_HZ * SPEED_OF_LIGHT
    receive, transmit = study.antennas.shape
    return TDL("C300", 300e-9, _CARRIER_HZ, min_speed=speed, num_rx_ant=receive, num_tx_ant=transmit)


class Chain:
    """Sionna from bits to bits. `errors(batch, noise_variance)` tells which of a batch of new frames fail."""

    def __init__(self, errors: Callable[[int, Any], Any], batch: int, *, xla: bool = True) -> None:
        self.batch, self._tf = batch, tensorflow()
        self._errors = self._tf.function(lambda noise: errors(batch, noise), jit_compile=xla)

    def failures(self, snr_db: float, batches: int) -> int:
        noise = self._tf.constant(10 ** (-snr_db / 10), self._tf.float32)
        return sum(int(self._errors(noise).numpy().sum()) for _ in range(batches))

    def needed(self, fer: float, snrs_db: tuple[float, float], frames: int) -> Needed:
        """Interpolates log FER between two SNRs, as `Results.compare` does. Each has `frames` of its own."""
        batches = -(-frames // self.batch)
        frames, failed = batches * self.batch, np.array([[self.failures(snr, batches)] for snr in snrs_db])
        if not failed[0] > fer * frames > failed[1] > 0:
            raise RuntimeError(f"{failed.ravel()} errors in {frames} frames at {snrs_db} dB do not enclose FER {fer}")
        likely = np.random.default_rng(0).beta(failed, frames - failed, (2, 10_000))
        above, below = np.log(np.hstack([failed / frames, likely]) / fer)
        crossings = snrs_db[0] + (snrs_db[1] - snrs_db[0]) * above / (above - below)
        return Needed(crossings[0], *np.quantile(crossings[1:], [0.025, 0.975]), frames)


def we_need(study: ol.Study, fer: float, snrs_db: Sequence[float], frames: int) -> Needed:
    stop = {"min_frames": frames, "max_frames": frames}
    results = ol.run(study.vary({"snr_db": list(snrs_db), "stop": stop}), workers=1, progress=False)
    found = results.compare(fer=fer).required[0]
    if math.isnan(found["snr_db"]):
        raise RuntimeError(found["note"])
    return Needed(found["snr_db"], found["snr_low_db"], found["snr_high_db"], frames)


def race(study: ol.Study, chain: Chain, unit: str) -> str:
    """Both sides draw, send, decode and count at the study's SNR, on all cores. Neither's start-up is timed."""
    cores, (snr_db,) = loky.cpu_count(), study.snr_db
    with worker_pool(study, cores) as pool:

        def our_seconds(frames: int) -> float:
            return coordinate(study, frames, pool) / frames

        def their_seconds(batches: int) -> float:
            return seconds(lambda: chain.failures(snr_db, batches)) / (batches * chain.batch)

        our_seconds(200 * cores), their_seconds(1)
        frames = math.ceil(_TURN_SECONDS / our_seconds(400 * cores))
        batches = math.ceil(_TURN_SECONDS / (their_seconds(1) * chain.batch))
        ours, theirs = in_turns(_ROUNDS, lambda: our_seconds(frames), lambda: their_seconds(batches))
    return (
        f"  at {snr_db:g} dB on {cores} cores: {1 / ours:.0f} {unit} a second, "
        f"Sionna {1 / theirs:.1f}: {theirs / ours:.0f} times"
    )
