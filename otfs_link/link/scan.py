"""Finds and decodes all frames in any number of samples, in a bounded memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.channel.realisation import Realisation
from otfs_link.dsp.pulses import SINC
from otfs_link.link.chain import Chain
from otfs_link.radio.pair import Digitised
from otfs_link.receivers.decisions import Decisions
from otfs_link.receivers.decoder import BatchDecoder
from otfs_link.sync.acquisition import Acquisition
from otfs_link.sync.search import Detection
from otfs_link.sync.source import Source
from otfs_link.waveform.preamble import Burst

_PIECE_SAMPLES = 1 << 18
_MARGIN = 256  # samples around a frame, for the sinc
_RESAMPLINGS = 2
_CLOCK_PPM = 30.0
_DRIFT_STEP = 0.6  # in samples over a frame, times the root of the constellation's points
_RETRY_DB = 1.0
_CLOSER = 0.9
_MEASURED_SYMBOLS = 512


@dataclass(frozen=True, eq=False)
class Found:
    """A frame whose preamble begins at the sample `start`, on its first path. `bits`, `solved` and `estimates` are as
    `Link.receive` gives them. `channel` is the pilots' estimate, without the offsets of time and frequency."""

    start: int
    frequency_offset_hz: float
    snr_db: float
    bits: Array = field(repr=False)
    solved: bool
    estimates: Array = field(repr=False)
    channel: Realisation = field(repr=False)


class _Capture(NamedTuple):
    """The samples around one frame, from the time `origin` on and in this `unit`."""

    origin: float
    heard: Burst
    unit: float
    acquisition: Acquisition


class _Decoded(NamedTuple):
    bits: Array
    solved: bool
    estimates: Array
    channel: Realisation
    snr_db: float


def _moved(detections: list[Detection], samples: int) -> list[Detection]:
    return [each._replace(start=each.start + samples) for each in detections]


class Scanner:
    """It keeps the sample clock's offset from frame to frame."""

    def __init__(self, chain: Chain, source: Source) -> None:
        assert chain.sync is not None
        self._source = source
        self._chain = chain
        self._sync = chain.sync
        self._lead = _MARGIN + 2 * chain.sync.search.reach
        self._is_checked = BatchDecoder(Decisions(chain.transmitter, 1), np.arange(1)).detects_errors
        self._clock = 0.0  # its offset
        self._tried_db = -math.inf  # the highest SNR at which other clocks were tried

    def _decode(self, heard: Burst, acquisition: Acquisition, clock: float) -> _Decoded:
        chain = self._chain
        layout = chain.layout
        frame = self._sync.cut(heard, self._sync.timings([acquisition]), 1 + clock)
        observations = chain.observe(Digitised(frame), acquisition.noise * heard.scale**2)
        decisions = Decisions(chain.transmitter, 1)
        decisions.symbol_estimates = []
        chain.receive(observations, decisions, np.arange(1))
        excess = float(np.mean(np.square(np.abs(frame.serial)))) / acquisition.noise - 1
        return _Decoded(
            bits=chain.transmitter.bits_of(decisions.info)[0].copy(),
            solved=bool(decisions.solved[0]),
            estimates=decisions.symbol_estimates[-1][1].values[0],
            channel=observations[0][1].channels[0],
            snr_db=10 * math.log10(max(excess * layout.guard.samples / layout.energy, 1e-3)),
        )

    def _scatter(self, decoded: _Decoded) -> float:
        """Of the estimates around their nearest points."""
        some = decoded.estimates.ravel()[:: -(-decoded.estimates.size // _MEASURED_SYMBOLS)]
        return float(np.mean(np.abs(some[:, None] - self._chain.transmitter.constellation.points).min(axis=1) ** 2))

    def _clocks(self) -> list[float]:
        """Offsets so close that the drift between two costs the constellation little."""
        step = _DRIFT_STEP / self._chain.transmitter.constellation.points.size**0.5 / self._sync.samples
        count = round(max(_CLOCK_PPM, abs(self._chain.radios.keys.clock_offset_ppm)) * 1e-6 / step)
        return [step * index for index in range(-count, count + 1) if step * index != self._clock]

    def _with_best_clock(self, heard: Burst, acquisition: Acquisition) -> _Decoded:
        """A long frame drifts off its taps. If it fails, other clocks are tried, unless that was done at this SNR."""
        best = self._decode(heard, acquisition, self._clock)
        if best.solved or best.snr_db < self._tried_db + _RETRY_DB:
            return best
        self._tried_db = best.snr_db
        least = math.inf if self._chain.transmitter.codewords else _CLOSER * self._scatter(best)
        for clock in self._clocks():
            other = self._decode(heard, acquisition, clock)
            if (other.solved or not self._chain.transmitter.codewords) and (scatter := self._scatter(other)) < least:
                best = other
                least = scatter
                self._clock = clock
        return best

    def _capture(self, rivals: list[Detection], origin: float) -> _Capture:
        """The `rivals` count from the `origin`."""
        sync = self._sync
        size = scipy.fft.next_fast_len(sync.samples + 2 * self._lead)
        samples, unit = self._source.read(origin, size, rivals[0].rate)
        rms = float(samples.std(axis=-1).max())  # the receiver gets a unit power, whatever the DC offset
        heard = Burst(self._chain.layout, samples[None] / rms, np.ones(1))
        latest = self._source.length - sync.samples - origin
        return _Capture(origin, heard, unit * rms, sync.acquirer.acquire(heard.serial[0], rivals, latest))

    def _on_time(self, rivals: list[Detection]) -> _Capture:
        """Behind a pulse with a roll-off the samples are aliased, so they are taken again at the time found."""
        first = rivals[0].start - self._lead
        rivals = _moved(rivals, -first)
        capture = self._capture(rivals, first)
        for _ in range(0 if self._source.pulse == SINC else _RESAMPLINGS):
            start = capture.acquisition.start
            capture = self._capture(rivals, capture.origin + start - round(start))
        return capture

    def _found(self, rivals: list[Detection]) -> Found | None:
        """None if it is no frame after all, or one that is cut off. Its echoes may be. A doubtful one must decode."""
        origin, heard, unit, acquisition = self._on_time(rivals)
        first_path = origin + acquisition.first_path
        if not -1 < first_path < self._source.length - self._sync.samples + self._sync.preamble.gap + 1:
            return None
        decoded = (
            self._with_best_clock(heard, acquisition)
            if acquisition.is_sure
            else self._decode(heard, acquisition, self._clock)
        )
        bits, solved, estimates, channel, snr_db = decoded
        if not (acquisition.is_sure or (solved and self._is_checked)):
            return None
        vars(channel)["gains"] = vars(channel)["gains"] * unit
        start = max(round(first_path * self._source.step), 0)
        hertz = acquisition.rate * self._chain.layout.grid.sample_rate_hz / (2 * math.pi)
        return Found(start, hertz, snr_db, bits, solved, estimates, channel)

    def frames(self, on_progress: Callable[[float], None] = lambda _: None) -> Iterator[Found]:
        """Those that are cut off at an end are left out. `on_progress` gets the share that is done."""
        search = self._sync.search
        length = search.preamble.length
        end = self._source.length - self._sync.samples + search.preamble.gap + search.reach
        margin = length + 2 * search.reach
        position = -search.reach  # from which the next frame may begin
        while position < end and self._source.length:
            origin = position - margin
            count = min(end - position, max(int(_PIECE_SAMPLES / self._source.step), 8 * margin))
            samples, _ = self._source.read(origin, count + 2 * margin + length)
            # It looks beyond its piece, so that a side lobe at the end gives way to the peak behind it.
            for candidate in search.candidates(samples, margin, margin + count + length):
                is_due = position - origin <= candidate < margin + count
                rivals = _moved(search.detect(samples, candidate), origin) if is_due else []
                if rivals and (found := self._found(rivals)):
                    position = rivals[0].start + self._sync.samples - 2 * search.reach
                    yield found
            position = max(position, origin + margin + count)
            on_progress(min(position / max(end, 1), 1.0))
