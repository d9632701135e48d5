"""What lies between a study's two ends: the true channels, the radios' offsets, and the noise."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from otfs_jit import Array, zeros
from otfs_link.channel.paths import Stacked, snap_delays
from otfs_link.channel.propagation.batch import ChannelBatch
from otfs_link.channel.propagation.noise import NoiseBatch
from otfs_link.channel.propagation.retimed import Retiming, retimed
from otfs_link.dsp.planes import row_energies
from otfs_link.dsp.resampling import advanced, tones
from otfs_link.link.chain import Chain, Heard
from otfs_link.radio.batch import RadioBatch
from otfs_link.radio.offsets import offset_channels
from otfs_link.sync.synchroniser import Synchroniser, Timings
from otfs_link.waveform.grid import reaching
from otfs_link.waveform.preamble import Burst
from otfs_link.waveform.signal import Signal

_SPARE_SAMPLES = 64  # after a burst, for the sinc's tails
_FREE_RUNNING_TAPS = 6  # for a pulse's tails, until the receiver has set its sampling phase


class Medium:
    """For receivers that are told where the frame is. The offsets join the paths, which end at `last_tap`."""

    def __init__(self, channels: ChannelBatch, radios: RadioBatch, noise: NoiseBatch, last_tap: int) -> None:
        self.radios = radios
        self._noise = noise
        if radios.keys.has_offsets:
            channels = offset_channels(channels, radios.offsets, radios.keys, radios.grid)
        self._channels = replace(channels, last_tap=last_tap) if last_tap < radios.grid.reach else channels

    def arrival(self, chain: Chain, info: Array) -> Signal | Burst:
        sent = chain.transmit(info, self.radios)
        if isinstance(sent, Burst):
            grid = sent.layout.grid
            return self._channels.apply_to_burst(sent, -grid._origin, sent.serial.shape[-1], grid)
        return self._channels.apply(sent, with_guards=chain.hears_guards, before=chain.frames_before(self.radios))

    def noisy(self, arrival: Signal | Burst, variance: float) -> Signal | Burst:
        if isinstance(arrival, Signal):
            return self._noise.add(arrival, variance)
        noise = self._noise.around(arrival.serial.shape[-1], variance, arrival.scale)
        return replace(arrival, serial=arrival.serial + noise)

    def channels(self, heard: Heard) -> ChannelBatch:
        """The true ones."""
        return self._channels


def _runs_of_paths(channels: ChannelBatch) -> list[tuple[slice, Stacked]]:
    """All frames' paths at once, or else frame by frame."""
    if channels.stacked is not None:
        return [(slice(None), channels.stacked)]
    each_frame: list[Any] = [channels[frame] for frame in range(len(channels))]
    return [(slice(frame, frame + 1), Stacked.of(paths)) for frame, paths in enumerate(each_frame)]


def _with_paths(channels: ChannelBatch, change: Callable[[slice, Stacked], Stacked]) -> ChannelBatch:
    changed = [change(*run) for run in _runs_of_paths(channels)]
    if channels.stacked is None:
        return replace(channels, realisation=lambda frame: changed[frame].paths(0))
    return replace(channels, realisation=changed[0].paths, stacked=changed[0])


def _delay_ranges(channels: ChannelBatch) -> Array:
    """(2, frames): each one's first delay and its last."""
    delays = [np.broadcast_to(paths.delays, paths.dopplers.shape) for _, paths in _runs_of_paths(channels)]
    return np.hstack([[each.min(axis=1), each.max(axis=1)] for each in delays])


def _mean_dopplers(paths: Stacked) -> Array:
    return np.average(paths.dopplers, axis=1, weights=np.square(np.abs(paths.gains)).sum(axis=(2, 3)) + 1e-300)


class _Sampling(NamedTuple):
    """The `channels` on the receiver's taps, what arrives through them, and the `lags` by which that comes later."""

    channels: ChannelBatch
    arrival: Burst
    lags: Array


class BurstMedium:
    """For the receivers of one transmitter that find its frames. The preamble meets the same channel, just before.

    The signal is continuous in time until the receiver samples it. Where it may lie between two samples, the receiver
    first finds the preamble on its free-running clock, and then takes its samples at the best phase of that clock.

    The delay and the Doppler that all paths share act on the signal, so that no guard bounds them. The delay is the
    radio's timing offset and the fraction of the first path's, unless the channel `has_own_lead`, as a profile does.
    """

    def __init__(
        self, channels: ChannelBatch, radios: RadioBatch, noise: NoiseBatch, last_tap: int, sync: Synchroniser, *,
        has_own_lead: bool,
    ) -> None:  # fmt: skip
        self.radios = radios
        self._noise = noise
        self._sync = sync
        self._bin_rate = 2 * math.pi / radios.grid.samples
        means = np.hstack([_mean_dopplers(paths) for _, paths in _runs_of_paths(channels)])
        self._cfos = (means + radios.offsets.dopplers[:, 0]) * self._bin_rate
        moves = not (has_own_lead or radios.grid.rolloff)
        self._lags = radios.timings + _delay_ranges(channels)[0] % 1 * moves

        def centred(frames: slice, paths: Stacked) -> Stacked:
            delays = snap_delays(paths.delays - paths.delays.min(axis=-1, keepdims=True) % 1 * moves)
            gains = paths.gains * np.exp(-1j * self._cfos[frames, None] * delays)[..., None, None]
            return paths._replace(gains=gains, delays=delays, dopplers=paths.dopplers - means[frames, None])

        channels = replace(_with_paths(channels, centred), max_doppler_bins=2 * sync.width)
        if radios.keys.clock_offset_ppm:
            channels = offset_channels(channels, radios.drifts, radios.keys.without_frequency, radios.grid)
        self._channels = replace(channels, last_tap=min(last_tap, sync.taps - 1))

    @staticmethod
    def listened_samples(sync: Synchroniser, latest_offset: float) -> int:
        """The same for all waveforms."""
        grid = sync.layout.grid
        needed = sync.preamble.samples + grid.longest_frame + grid.reach + math.ceil(latest_offset)
        return int(scipy.fft.next_fast_len(needed + _SPARE_SAMPLES))

    def _through(self, channels: ChannelBatch) -> Burst:
        grid = reaching(self.radios.grid, max(channels.last_tap, self.radios.grid.reach))
        return channels.apply_to_burst(self._sent, -self._sync.preamble.samples, self.radios.samples, grid)

    def arrival(self, chain: Chain, info: Array) -> Burst:
        """What arrives without the offsets. Behind a pulse with a roll-off, `noisy` samples the channel anew."""
        sent = chain.transmit(info, self.radios)
        assert isinstance(sent, Burst)
        self._sent = sent
        return sent if self.radios.grid.rolloff else self._through(self._channels)

    def _sampled(self, arrival: Burst, lags: Array, taps: int) -> _Sampling:
        """A roll-off aliases the samples, so they cannot be interpolated. The paths then take the fraction of the lag,
        in the middle of so many `taps`."""
        if not self.radios.grid.rolloff:
            return _Sampling(self._channels, arrival, lags)
        last_tap = min(taps - 1, self.radios.grid.highest_tap)
        wholes = np.rint(lags + _delay_ranges(self._channels).mean(axis=0) - last_tap / 2)

        def delayed(frames: slice, paths: Stacked) -> Stacked:
            return paths._replace(delays=np.clip(paths.delays + (lags - wholes)[frames, None], 0, last_tap))

        channels = replace(_with_paths(self._channels, delayed), last_tap=last_tap)
        return _Sampling(channels, self._through(channels), wholes)

    def _received(self, sampling: _Sampling, noise: Array | float = 0.0) -> Burst:
        """With the offsets of time and frequency."""
        serial = advanced(sampling.arrival.serial + noise, -sampling.lags[:, None])
        return replace(sampling.arrival, serial=serial * tones(self._cfos, serial.shape[-1])[:, None])

    def _noise_for(self, arrival: Burst, variance: float) -> Array:
        """White noise is the same before the offsets and after. Before, each frame meets what other receivers' do."""
        layout = arrival.layout
        shape = *arrival.serial.shape[:2], layout.geometry.rows, 2, layout.width
        guards = zeros((*shape[:2], layout.guard.own_geometry.rows, *shape[3:]))
        noise = self._noise.around(arrival.serial.shape[-1], variance, arrival.scale)
        frames = self._noise.add(Signal(layout, zeros(shape), arrival.scale, guards), variance).serial
        noise[..., self._sync.preamble.samples : self._sync.samples] = frames
        return noise

    def _sampling_phases(self, arrival: Burst, variance: float) -> Array:
        """What the receiver finds on its free-running clock, which runs at twice the link's rate."""
        taps = self._sync.taps + _FREE_RUNNING_TAPS
        even, odd = (self._sampled(arrival, self._lags - later, taps) for later in (0, 0.5))
        noise = self._noise_for(even.arrival, variance)
        between = advanced(noise, (odd.lags - even.lags + 0.5)[:, None])
        turns = np.exp(0.5j * self._cfos).astype(np.complex64)[:, None, None]
        return self._sync.find(self._received(even, noise), self._received(odd, between).serial * turns).phases

    def noisy(self, arrival: Burst, variance: float) -> Burst:
        """The receiver's samples. The methods below describe the latest of these."""
        is_between = (self._lags % 1 != 0) | bool(self.radios.grid.rolloff)
        lags = self._lags - (is_between * self._sampling_phases(arrival, variance) if is_between.any() else 0)
        self._sampling = self._sampled(arrival, lags, self._sync.taps)
        return self._received(self._sampling, self._noise_for(self._sampling.arrival, variance))

    def channels(self, heard: Heard) -> ChannelBatch:
        """The true channels, as the frames meet them that the receiver has cut out and rotated back."""
        sync = self._sync
        timings = heard.timings
        assert timings is not None
        channels, _, lags = self._sampling
        left = 2 * sync.width + sync.layout.grid.samples / sync.preamble.length  # a frame that is further off is lost
        turns = np.clip(self._cfos - timings.corrections, -left * self._bin_rate, left * self._bin_rate) * timings.found
        retiming = Retiming((timings.starts - lags) * timings.found, turns, turns * (lags + sync.preamble.samples))
        return retimed(channels, retiming, sync.layout.grid, sync.taps - 1, left)

    def unexplained(self, timings: Timings, channels: ChannelBatch) -> Array:
        """(frames,): the power that falls outside the taps of those `channels`, which perfect CSI counts as noise."""
        layout = self._sent.layout
        frames = np.ascontiguousarray(self._sent.serial[..., self._sync.preamble.samples :])
        modelled = channels.apply(Signal.of_serial(layout, frames, self._sent.scale), with_guards=False)
        heard = self._sync.cut(self._received(self._sampling), timings).blocks_in(modelled.scale, slice(None))
        return row_energies(heard, modelled.blocks).sum(axis=2).mean(axis=1) * modelled.scale**2 / layout.grid.samples

    def errors(self, timings: Timings) -> tuple[Array, Array]:
        """Of each frame's start in samples, and of its frequency in hertz. They are 0 where it was missed."""
        channels, _, lags = self._sampling
        hertz = self.radios.grid.sample_rate_hz / (2 * math.pi)
        late = timings.first_paths - _delay_ranges(channels)[0] - lags
        return late * timings.found, np.angle(np.exp(1j * (timings.cfos - self._cfos))) * hertz * timings.found
