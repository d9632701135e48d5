"""Finds and decodes all frames in any number of samples, in a bounded memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.ops.resampling import tones
from otfs_link.phy.chain import Chain
from otfs_link.phy.channel.realisation import Realisation
from otfs_link.phy.receivers.decisions import Decisions
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.sync.acquisition import Acquisition
from otfs_link.phy.sync.search import Detection, Search
from otfs_link.phy.sync.source import Source
from otfs_link.phy.sync.synchroniser import timings_of
from otfs_link.phy.waveform.signal import Signal

_PIECE_SAMPLES = 1 << 18
_MARGIN = 1024  # samples around a frame, for the sinc
_LEAST_NOISE = 1e-6  # of an antenna's power, where it weights that antenna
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
    """The samples around one frame, from the time `origin` on, with each antenna in its own unit."""

    origin: float
    samples: Array
    units: Array
    acquisition: Acquisition


class _Decoded(NamedTuple):
    bits: Array
    solved: bool
    estimates: Array
    channel: Realisation
    snr_db: float


def detections(search: Search, source: Source, first: int, stop: int, centre: float) -> list[Detection]:
    """Detect the preambles that begin from `first` to `stop`, with a CFO near the `centre`, in radians a sample."""
    margin = search.preamble.length + 2 * search.reach
    samples, _ = source.read(first - margin, stop - first + 3 * margin, centre)
    samples = samples * tones(-centre, samples.shape[-1]) if centre else samples
    found = search.detections(samples, margin, margin + stop - first)
    return [each._replace(start=each.start + first - margin, cfo=each.cfo + centre) for each in found]


def _in_groups(found: list[Detection], length: int) -> Iterator[list[Detection]]:
    """The rivals for one preamble of this `length` come together: its peak, and its side lobes a chirp away."""
    while found:
        count = sum(each.start < found[0].start + length for each in found)
        yield found[:count]
        found = found[count:]


class Scanner:
    """It searches around the `centre`, in radians a sample, and keeps the sample clock's offset from frame to frame."""

    def __init__(self, chain: Chain, source: Source, clock_ppm: float, centre: float = 0.0) -> None:
        assert chain.sync is not None
        self._source = source
        self._chain = chain
        self._sync = chain.sync
        self._centre = centre
        self._highest_clock = max(_CLOCK_PPM, abs(clock_ppm)) * 1e-6
        self._is_checked = BatchDecoder(Decisions(chain.transmitter, 1), np.arange(1)).detects_errors
        self._clock = 0.0  # its offset
        self._tried_db = -math.inf  # the highest SNR at which other clocks were tried

    def _decode(self, capture: _Capture, clock: float) -> _Decoded:
        """Each antenna is first scaled to the same noise power, whatever the gain of its radio."""
        chain = self._chain
        layout = chain.layout
        acquisition = capture.acquisition
        received = Signal.of_serial(layout, capture.samples[None], np.ones(1))
        frame = self._sync.cut(received, timings_of([acquisition], len(capture.units)), 1 + clock).serial[0]
        powers = np.square(np.abs(frame)).mean(axis=-1, dtype=float)
        deviations = np.sqrt(acquisition.noise + _LEAST_NOISE * powers)
        scale = np.sqrt(np.max(powers / deviations**2, keepdims=True))
        scaled = (frame / (deviations * scale)[:, None]).astype(np.complex64)
        observations = chain.observe(Signal.of_serial(layout, scaled[None], scale), np.ones(1))
        decisions = Decisions(chain.transmitter, 1)
        decisions.symbol_estimates = []
        chain.receive(observations, decisions, np.arange(1))
        channel = observations[0][1].channels[0]
        vars(channel)["gains"] = vars(channel)["gains"] * np.squeeze(deviations * capture.units)[..., None]
        excess = float(np.mean(powers / acquisition.noise)) - 1
        return _Decoded(
            bits=chain.transmitter.bits_of(decisions.info)[0].copy(),
            solved=bool(decisions.solved[0]),
            estimates=decisions.symbol_estimates[-1][1].values[0],
            channel=channel,
            snr_db=10 * math.log10(max(excess * layout.guard.samples / layout.energy, 1e-3)),
        )

    def _scatter(self, decoded: _Decoded) -> float:
        """The mean squared distance of the estimates from their nearest constellation points."""
        some = decoded.estimates.ravel()[:: -(-decoded.estimates.size // _MEASURED_SYMBOLS)]
        return float(np.mean(np.abs(some[:, None] - self._chain.transmitter.constellation.points).min(axis=1) ** 2))

    def _clocks(self) -> list[float]:
        """Offsets so close that the drift between two costs the constellation little."""
        step = _DRIFT_STEP / self._chain.transmitter.constellation.points.size**0.5 / self._sync.samples
        count = round(self._highest_clock / step)
        return [step * index for index in range(-count, count + 1) if step * index != self._clock]

    def _with_best_clock(self, capture: _Capture) -> _Decoded:
        """A long frame drifts off its taps. If it fails, other clocks are tried, unless that was done at this SNR."""
        best = self._decode(capture, self._clock)
        if best.solved or best.snr_db < self._tried_db + _RETRY_DB:
            return best
        self._tried_db = best.snr_db
        least = math.inf if self._chain.transmitter.codewords else _CLOSER * self._scatter(best)
        for clock in self._clocks():
            other = self._decode(capture, clock)
            if (other.solved or not self._chain.transmitter.codewords) and (scatter := self._scatter(other)) < least:
                best = other
                least = scatter
                self._clock = clock
        return best

    def _capture(self, rivals: list[Detection], phase: float | None = None) -> _Capture:
        """The samples are taken later by the `phase`. Without one, the acquisition also gets those between them."""
        sync = self._sync
        source = self._source
        first = rivals[0].start - _MARGIN
        size = scipy.fft.next_fast_len(sync.samples + sync.preamble.length + 2 * _MARGIN)
        centre = max(rivals, key=lambda each: each.score).cfo
        origin = first + (phase or 0)
        samples, units = source.read(origin, size, centre)
        halves = None
        if source.step != 1 and phase is None:
            later, own_units = source.read(first + 0.5, size, centre)
            halves = later[None] * (own_units / units).astype(np.float32)[:, None]
        rivals = [each._replace(start=each.start - first) for each in rivals]
        (acquisition,) = sync.acquirer.acquire(samples[None], [rivals], source.length - sync.samples - first, halves)
        assert acquisition is not None
        return _Capture(origin, samples, units, acquisition)

    def _found(self, rivals: list[Detection]) -> Found | None:
        """None if it is no frame after all, or one that is cut off. Its echoes may be. A doubtful one must decode.

        A recording above the link's rate is sampled again at the best phase, which is exact, as interpolation is not.
        """
        capture = self._capture(rivals)
        if self._source.step != 1:
            capture = self._capture(rivals, capture.acquisition.phase)
        acquisition = capture.acquisition
        first_path = capture.origin + acquisition.first_path
        if not -1 < first_path < self._source.length - self._sync.samples + self._sync.preamble.gap + 1:
            return None
        decoded = self._with_best_clock(capture) if acquisition.is_sure else self._decode(capture, self._clock)
        bits, solved, estimates, channel, snr_db = decoded
        if not (acquisition.is_sure or (solved and self._is_checked)):
            return None
        start = max(round(first_path * self._source.step), 0)
        hertz = acquisition.cfo * self._chain.layout.grid.sample_rate_hz / (2 * math.pi)
        return Found(start, float(hertz), snr_db, bits, solved, estimates, channel)

    def frames(self, on_progress: Callable[[float], None] = lambda _: None) -> Iterator[Found]:
        """Yield every frame that is not cut off at an end. `on_progress` gets the share that is done.

        The search goes on within a frame that was found, since a radio may have dropped some of its samples.
        """
        search = self._sync.search
        length = search.preamble.length
        end = self._source.length - self._sync.samples + search.preamble.gap + search.reach
        step = max(int(_PIECE_SAMPLES / self._source.step), 16 * length)
        earliest = -search.reach  # from which the next frame may begin
        for first in range(earliest, end if self._source.length else earliest, step):
            stop = min(first + step, end)
            # It looks beyond its piece, so that a side lobe at an end gives way to the peak behind it.
            nearby = detections(search, self._source, first - length, stop + length, self._centre)
            for rivals in _in_groups([each for each in nearby if each.start >= earliest], length):
                start = max(rivals, key=lambda each: each.score).start
                if max(earliest, first - length // 2) <= start < stop + length // 2 and (found := self._found(rivals)):
                    earliest = start + length
                    yield found
            on_progress(max(stop, 0) / max(end, 1))
