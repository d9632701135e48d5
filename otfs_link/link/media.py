"""What lies between a study's two ends: the true channels, the radios' offsets, and the noise."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from otfs_jit import Array, zeros
from otfs_link.channel.paths import Paths, Stacked
from otfs_link.channel.propagation.batch import ChannelBatch
from otfs_link.channel.propagation.noise import NoiseBatch
from otfs_link.channel.propagation.retimed import Retiming, retimed
from otfs_link.channel.realisation import cut_at, last_tap_of
from otfs_link.dsp.planes import row_energies
from otfs_link.dsp.resampling import interpolated, tones
from otfs_link.link.chain import Chain, Heard
from otfs_link.radio.batch import RadioBatch
from otfs_link.radio.offsets import offset_channels
from otfs_link.sync.synchroniser import Synchroniser, Timings
from otfs_link.waveform.preamble import Burst
from otfs_link.waveform.signal import Signal

_SPARE_SAMPLES = 64  # after a burst, for the sinc's tails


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
            return self._channels.apply_to_burst(sent, -sent.layout.grid._origin, sent.serial.shape[-1])
        return self._channels.apply(sent, with_guards=chain.hears_guards, before=chain.frames_before(self.radios))

    def noisy(self, arrival: Signal | Burst, variance: float) -> Signal | Burst:
        if isinstance(arrival, Signal):
            return self._noise.add(arrival, variance)
        noise = self._noise.around(arrival.serial.shape[-1], variance, arrival.scale)
        return replace(arrival, serial=arrival.serial + noise)

    def channels(self, heard: Heard) -> ChannelBatch:
        """The true ones."""
        return self._channels


def _centred(paths: Stacked, offsets: Array, bin_rate: float) -> tuple[Stacked, Array]:
    """The paths without their mean Doppler; and that with the `offsets`, in bins. A mixer behind them puts it back."""
    powers = np.square(np.abs(paths.gains)).sum(axis=(2, 3)) + 1e-300
    means = np.average(paths.dopplers, axis=1, weights=powers)[:, None]
    turns = np.exp(-1j * bin_rate * (means + offsets) * paths.delays)
    return paths._replace(gains=paths.gains * turns[..., None, None], dopplers=paths.dopplers - means), means + offsets


class BurstMedium:
    """For the receivers of one transmitter that find its frames. The preamble meets the same channel, just before.

    The timing offset and the common frequency act on the signal, behind the paths, so that no guard bounds them.
    """

    def __init__(
        self, channels: ChannelBatch, radios: RadioBatch, noise: NoiseBatch, last_tap: int, sync: Synchroniser
    ) -> None:
        self.radios = radios
        self._noise = noise
        self._sync = sync
        self._bin_rate = 2 * math.pi / radios.grid.samples
        self._given = channels
        self._last_tap = last_tap

    @staticmethod
    def listened_samples(sync: Synchroniser, latest_offset: float) -> int:
        """The same for all waveforms."""
        grid = sync.layout.grid
        needed = sync.preamble.samples + grid.longest_frame + grid.reach + math.ceil(latest_offset)
        return int(scipy.fft.next_fast_len(needed + _SPARE_SAMPLES))

    @cached_property
    def _parts(self) -> tuple[ChannelBatch, Array, Array]:
        """The channels with the clock's drift; each one's first delay; and its common frequency in radians a sample."""
        radios = self.radios
        drifts = radios.drifts
        channels = self._given
        if radios.keys.clock_offset_ppm:
            channels = offset_channels(channels, drifts, radios.keys.without_frequency, radios.grid)
        channels = replace(channels, last_tap=self._last_tap)
        if channels.stacked is not None:
            paths, bins = _centred(channels.stacked, radios.offsets.dopplers, self._bin_rate)
            firsts = np.broadcast_to(paths.delays, paths.dopplers.shape).min(axis=1)
            widest = 2 * self._sync.width
            centred = replace(channels, realisation=paths.paths, stacked=paths, max_doppler_bins=widest)
            return centred, firsts, bins[:, 0] * self._bin_rate
        each_frame = []
        rates = np.empty(len(channels))
        for frame, offset in enumerate(radios.offsets.dopplers):
            own = channels[frame]
            assert isinstance(own, Paths)
            paths, bins = _centred(Stacked.of(own), offset, self._bin_rate)
            each_frame.append(cut_at(paths.paths(0), last_tap_of(own)))
            rates[frame] = bins.item() * self._bin_rate
        firsts = np.array([each.delays.min() for each in each_frame])
        return replace(channels, realisation=each_frame.__getitem__), firsts, rates

    def arrival(self, chain: Chain, info: Array) -> Burst:
        sent = chain.transmit(info, self.radios)
        assert isinstance(sent, Burst)
        self._sent = sent
        return self._parts[0].apply_to_burst(sent, -self._sync.preamble.samples, self.radios.samples)

    def _with_offsets(self, arrival: Burst) -> Burst:
        serial = arrival.serial.copy()
        for own, delay in zip(serial, self.radios.timings.tolist(), strict=True):
            own[:] = np.roll(interpolated(own, round(delay) - delay, own.shape[-1]), round(delay), axis=-1)
        return replace(arrival, serial=serial * tones(self._parts[2], serial.shape[-1])[:, None])

    def noisy(self, arrival: Burst, variance: float) -> Burst:
        """White noise is the same before the offsets and after. Before, each frame meets what other receivers' do."""
        layout = arrival.layout
        shape = *arrival.serial.shape[:2], layout.geometry.rows, 2, layout.width
        guards = zeros((*shape[:2], layout.guard.own_geometry.rows, *shape[3:]))
        noise = self._noise.around(arrival.serial.shape[-1], variance, arrival.scale)
        frames = self._noise.add(Signal(layout, zeros(shape), arrival.scale, guards), variance).serial
        noise[..., self._sync.preamble.samples : self._sync.samples] = frames
        return self._with_offsets(replace(arrival, serial=arrival.serial + noise))

    def channels(self, heard: Heard) -> ChannelBatch:
        """The true ones, as the frames meet them that the receiver has cut out and turned back."""
        sync = self._sync
        timings = heard.timings
        assert timings is not None
        channels, _, rates = self._parts
        left = 2 * sync.width + sync.layout.grid.samples / sync.preamble.length  # a frame that is further off is lost
        turns = np.clip(rates - timings.corrections, -left * self._bin_rate, left * self._bin_rate) * timings.found
        advances = (timings.starts - self.radios.timings) * timings.found
        retiming = Retiming(advances, turns, turns * (self.radios.timings + sync.preamble.samples))
        return retimed(channels, retiming, sync.layout.grid, sync.taps - 1, left)

    def unexplained(self, arrival: Burst, timings: Timings, channels: ChannelBatch) -> Array:
        """(frames,): the power of what those `channels` leave out, which perfect CSI counts as noise.

        That is what falls outside their taps, and the band's edge where Dopplers alias it.
        """
        layout = arrival.layout
        frames = np.ascontiguousarray(self._sent.serial[..., self._sync.preamble.samples :])
        modelled = channels.apply(Signal.of_serial(layout, frames, self._sent.scale), with_guards=False)
        heard = self._sync.cut(self._with_offsets(arrival), timings).blocks_in(modelled.scale, slice(None))
        return row_energies(heard, modelled.blocks).sum(axis=2).mean(axis=1) * modelled.scale**2 / layout.grid.samples

    def errors(self, timings: Timings) -> tuple[Array, Array]:
        """Of each frame's start in samples, and of its frequency in hertz. They are 0 where it was missed."""
        _, first_delays, rates = self._parts
        hertz = self.radios.grid.sample_rate_hz / (2 * math.pi)
        late = timings.first_paths - first_delays - self.radios.timings
        return late * timings.found, np.angle(np.exp(1j * (timings.rates - rates))) * hertz * timings.found
