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
from otfs_link.phy.sync.search import Detection
from otfs_link.phy.sync.source import Source
from otfs_link.phy.sync.synchroniser import timings_of
from otfs_link.phy.waveform.signal import Signal

_PIECE_SAMPLES = 1 << 18  # So many samples are read and searched at a time.
_MARGIN = 1024  # So many samples around a frame are read with it, for the sinc's tails.
_CLOCK_PPM = 30.0  # Sample clocks are tried at least this far off.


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
    """The samples around one frame, with each antenna in its own unit. `first_path` is a time in the whole source."""

    samples: Array
    units: Array
    acquisition: Acquisition
    first_path: float


class Scanner:
    """It searches around `centre_hz`, and keeps the sample clock's offset from frame to frame."""

    def __init__(self, chain: Chain, source: Source, clock_ppm: float, centre_hz: float = 0.0) -> None:
        assert chain.sync is not None
        self._chain = chain
        self._sync = chain.sync
        self._source = source
        self._centre = 2 * math.pi * centre_hz / chain.layout.grid.sample_rate_hz
        self._highest_clock = max(_CLOCK_PPM, abs(clock_ppm)) * 1e-6
        self._clock = 0.0  # This is the sample clock's relative offset.
        self._retry_db = -math.inf  # Other clocks are tried for a failed frame of at least this SNR.

    def _detections(self, first: int, stop: int) -> list[Detection]:
        """Detect the preambles that begin from `first` to `stop`, in the order of time."""
        margin = self._sync.preamble.length + 2 * self._sync.search.reach
        samples, _ = self._source.read(first - margin, stop - first + 3 * margin, self._centre)
        if self._centre:
            samples = samples * tones(-self._centre, samples.shape[-1])
        found = self._sync.search.detections(samples, margin, margin + stop - first)
        return [Detection(start + first - margin, cfo + self._centre, score) for start, cfo, score in found]

    def _capture(self, rivals: list[Detection], centre: float, phase: float | None = None) -> _Capture:
        """Read the band around the `centre`, later by the `phase`, and acquire the likeliest of the `rivals`.

        While the phase is unknown, a source above the link's rate also gives the samples halfway between.
        """
        first = rivals[0].start - _MARGIN
        size = scipy.fft.next_fast_len(self._sync.samples + self._sync.preamble.length + 2 * _MARGIN)
        origin = first + (phase or 0)
        samples, units = self._source.read(origin, size, centre)
        halves = None
        if self._source.step != 1 and phase is None:
            later, own_units = self._source.read(first + 0.5, size, centre)
            halves = later[None] * (own_units / units).astype(np.float32)[:, None]
        rivals = [each._replace(start=each.start - first) for each in rivals]
        latest = self._source.length - self._sync.samples - first
        (acquisition,) = self._sync.acquirer.acquire(samples[None], [rivals], latest, halves)
        return _Capture(samples, units, acquisition, origin + acquisition.first_path)

    def _decode(self, capture: _Capture, clock: float) -> Found:
        """Cut the frame out on a sample clock with this relative offset, and run the chain's receiver on it."""
        chain = self._chain
        layout = chain.layout
        samples, units, acquisition, first_path = capture
        received = Signal.of_serial(layout, samples[None], np.ones(1))
        frame = self._sync.cut(received, timings_of([acquisition]), 1 + clock).serial[0]

        # Each antenna is scaled to unit noise, whatever the gain of its radio, but to an SNR of at most 60 dB.
        powers = np.square(np.abs(frame)).mean(axis=-1, dtype=float)
        deviations = np.sqrt(acquisition.noise + 1e-6 * powers)
        scale = np.sqrt(np.max(powers / deviations**2, keepdims=True))
        scaled = (frame / (deviations * scale)[:, None]).astype(np.complex64)
        observations = chain.observe(Signal.of_serial(layout, scaled[None], scale), np.ones(1))
        decisions = Decisions(chain.transmitter, 1)
        decisions.symbol_estimates = []
        chain.receive(observations, decisions, np.arange(1))

        # The channel is given in the source's units, and the SNR as a data symbol's Es/N0.
        channel = observations[0][1].channels[0]
        vars(channel)["gains"] = vars(channel)["gains"] * np.squeeze(deviations * units)[..., None]
        snr = (np.mean(powers / acquisition.noise) - 1) * layout.guard.samples / layout.energy
        return Found(
            start=max(round(first_path * self._source.step), 0),
            frequency_offset_hz=float(acquisition.cfo * layout.grid.sample_rate_hz / (2 * math.pi)),
            snr_db=10 * math.log10(max(snr, 1e-3)),
            bits=chain.transmitter.bits_of(decisions.info)[0].copy(),
            solved=bool(decisions.solved[0]),
            estimates=decisions.symbol_estimates[-1][1].values[0],
            channel=channel,
        )

    def _squared_evm(self, found: Found) -> float:
        """Return the mean squared distance of up to 512 of the estimates from their nearest constellation points."""
        some = found.estimates.ravel()[:: math.ceil(found.estimates.size / 512)]
        return float(np.mean(np.abs(some[:, None] - self._chain.transmitter.constellation.points).min(axis=1) ** 2))

    def _with_best_clock(self, capture: _Capture, best: Found) -> Found:
        """Decode a failed frame on other sample clocks, since a long frame drifts off its taps, and keep the best.

        Two clocks drift apart by 0.6 samples in a frame, over the root of the constellation's size, which costs it
        little. Another clock must solve a coded frame, or lower an uncoded one's squared error by a tenth.
        """
        transmitter = self._chain.transmitter
        step = 0.6 / transmitter.constellation.points.size**0.5 / self._sync.samples
        count = round(self._highest_clock / step)
        least = math.inf if transmitter.codewords else 0.9 * self._squared_evm(best)
        for clock in np.setdiff1d(step * np.arange(-count, count + 1), self._clock).tolist():
            other = self._decode(capture, clock)
            if (other.solved or not transmitter.codewords) and (error := self._squared_evm(other)) < least:
                best = other
                least = error
                self._clock = clock
        return best

    def _frame(self, rivals: list[Detection], centre: float) -> Found | None:
        """Decode the frame of these `rivals`. Return None if there is none after all, or more than its echo is cut off.

        A source above the link's rate is sampled again at the best phase, which is exact, as interpolation is not.
        """
        capture = self._capture(rivals, centre)
        if self._source.step != 1:
            capture = self._capture(rivals, centre, capture.acquisition.phase)
        if not -1 < capture.first_path < self._source.length - self._sync.samples + self._sync.preamble.gap + 1:
            return None
        found = self._decode(capture, self._clock)
        if not capture.acquisition.is_sure:  # Only a code's checks can then show that it is a frame.
            decoder = BatchDecoder(Decisions(self._chain.transmitter, 1), np.arange(1))
            return found if found.solved and decoder.detects_errors else None
        if found.solved or found.snr_db < self._retry_db:
            return found
        self._retry_db = found.snr_db + 1
        return self._with_best_clock(capture, found)

    def frames(self, on_progress: Callable[[float], None] = lambda _: None) -> Iterator[Found]:
        """Yield every frame that is not cut off at an end. `on_progress` gets the share that is done.

        The search goes on within a frame that was found, since a radio may have dropped some of its samples.
        """
        length = self._sync.preamble.length
        earliest = -self._sync.search.reach  # The next frame may begin from here on.
        end = self._source.length - self._sync.samples + self._sync.preamble.gap + self._sync.search.reach
        step = max(int(_PIECE_SAMPLES / self._source.step), 16 * length)
        for first in range(earliest, end if self._source.length else earliest, step):
            stop = min(first + step, end)
            # It looks beyond its piece, so that a side lobe at an end gives way to the peak behind it.
            left = [each for each in self._detections(first - length, stop + length) if each.start >= earliest]
            while left:
                # The rivals for one preamble come together: its peak, and its side lobes a chirp away.
                rivals = [each for each in left if each.start < left[0].start + length]
                left = left[len(rivals) :]
                start, cfo, _ = max(rivals, key=lambda each: each.score)
                is_in_piece = max(earliest, first - length // 2) <= start < stop + length // 2
                if is_in_piece and (found := self._frame(rivals, cfo)):
                    earliest = start + length
                    yield found
            on_progress(max(stop, 0) / max(end, 1))
