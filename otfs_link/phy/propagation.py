"""What lies between a study's two ends: the true channels, the radios' offsets, and the noise."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit import Array
from otfs_link.base.delays import snap_delays
from otfs_link.ops.arrays import row_energies
from otfs_link.ops.grid import reaching
from otfs_link.ops.resampling import advanced, tones
from otfs_link.phy.chain import Chain, through
from otfs_link.phy.channel.paths import Stacked
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.propagation.noise import NoiseBatch
from otfs_link.phy.channel.propagation.retimed import Retiming, retimed
from otfs_link.phy.estimation.estimators import Truth
from otfs_link.phy.radio.draws import RadioDraws
from otfs_link.phy.radio.offsets import offset_channels
from otfs_link.phy.sync.synchroniser import Synchroniser
from otfs_link.phy.waveform.signal import Signal, Timings

_SPARE_SAMPLES = 64  # They follow a burst, for the sinc's tails.
_FREE_RUNNING_TAPS = 6  # They hold a pulse's tails until the receiver has set its sampling phase.


class Arrival(NamedTuple):
    """The `signal` that arrives without noise. What was `sent` is kept only behind a preamble, to spare the caches."""

    signal: Signal
    sent: Signal | None = None


class Sampling(NamedTuple):
    """The noisy `signal` that is sampled of an `arrival`, which has passed the `channels` and comes `lags` late."""

    signal: Signal
    arrival: Arrival
    channels: ChannelBatch
    lags: Array


class SyncErrors(NamedTuple):
    """A synchroniser's errors in each frame's start and CFO. They are 0 where it missed the frame."""

    is_missed: Array
    samples: Array
    hertz: Array


class Propagation:
    """The way to receivers that are told where the frame is. The offsets join the paths, which end at `last_tap`."""

    def __init__(self, channels: ChannelBatch, draws: RadioDraws, noise: NoiseBatch, last_tap: int) -> None:
        self.draws = draws
        self._noise = noise
        if draws.offset_keys.has_offsets:
            channels = offset_channels(channels, draws.offsets, draws.offset_keys, draws.grid)
        self.channels = replace(channels, last_tap=last_tap) if last_tap < draws.grid.reach else channels

    def arrival(self, chain: Chain, sent: Signal) -> Arrival:
        """Send the signal through the channels.

        Where delays pass the guard, a frame of random symbols goes before it.
        """
        grid = sent.layout.grid
        if sent.layout.is_periodic:
            return Arrival(self.channels.apply_to_burst(sent, -grid._origin, sent.serial.shape[-1], grid))
        before = None
        if grid.last_tap:
            before = through(chain.transmit_steps, chain.transmitter.other_frames(self.draws.streams), self.draws)
        with_guards = any(step.needs_guards for step in chain.receive_steps)
        if with_guards and sent.guards is None:
            sent = Signal.of_serial(sent.layout, sent.serial, sent.scale)
        return Arrival(self.channels.apply(sent, with_guards=with_guards, before=before))

    def sampled(self, arrival: Arrival, variance: float) -> Sampling:
        """Add noise of this variance to the arrival."""
        signal = arrival.signal
        if signal.layout.is_periodic:
            noise = self._noise.around(signal.serial.shape[-1], variance, signal.scale)
            noisy = Signal.of_serial(signal.layout, signal.serial + noise, signal.scale)
        else:
            noisy = self._noise.add(signal, variance)
        return Sampling(noisy, arrival, self.channels, np.zeros(len(self.channels)))

    def truth(self, sampling: Sampling, frames: Signal) -> tuple[Truth, SyncErrors | None]:
        """The true channels of the `frames` behind the front end, and any errors of the synchroniser."""
        return Truth(self.channels, self.draws), None


def _delay_ranges(channels: ChannelBatch) -> Array:
    """Each frame's first delay and its last, (2, frames)."""
    delays = [np.broadcast_to(paths.delays, paths.dopplers.shape) for _, paths in channels.path_runs()]
    return np.hstack([[each.min(axis=1), each.max(axis=1)] for each in delays])


def _mean_dopplers(paths: Stacked) -> Array:
    return np.average(paths.dopplers, axis=1, weights=np.square(np.abs(paths.gains)).sum(axis=(2, 3)) + 1e-300)


class PreamblePropagation(Propagation):
    """The way to the receivers of one transmitter that find its frames.

    The preamble meets the same channel, just before.

    The signal is continuous in time until the receiver samples it. Where it may lie between two samples, the receiver
    first finds the preamble on its free-running clock, and then takes its samples at the best phase of that clock.

    The delay and the Doppler that all paths share act on the signal, so that no guard bounds them. The delay is the
    radio's timing offset and the fraction of the first path's, unless the channel `has_own_lead`, as a profile does.
    """

    def __init__(
        self, channels: ChannelBatch, draws: RadioDraws, noise: NoiseBatch, last_tap: int, sync: Synchroniser, *,
        has_own_lead: bool,
    ) -> None:  # fmt: skip
        self.draws = draws
        self._noise = noise
        self._sync = sync
        self._per_bin = 2 * math.pi / draws.grid.samples
        means = np.hstack([_mean_dopplers(paths) for _, paths in channels.path_runs()])
        self._cfos = (means + draws.offsets.dopplers[:, 0]) * self._per_bin
        moves = not (has_own_lead or draws.grid.rolloff)
        self._lags = draws.timings + _delay_ranges(channels)[0] % 1 * moves

        def centred(frames: slice, paths: Stacked) -> Stacked:
            delays = snap_delays(paths.delays - paths.delays.min(axis=-1, keepdims=True) % 1 * moves)
            gains = paths.gains * np.exp(-1j * self._cfos[frames, None] * delays)[..., None, None]
            return paths._replace(gains=gains, delays=delays, dopplers=paths.dopplers - means[frames, None])

        channels = channels.with_paths(centred, max_doppler_bins=2 * sync.width)
        if draws.offset_keys.clock_offset_ppm:
            channels = offset_channels(channels, draws.drifts, draws.offset_keys.without_frequency, draws.grid)
        self.channels = replace(channels, last_tap=min(last_tap, sync.taps - 1))

    @staticmethod
    def listened_samples(sync: Synchroniser, latest_offset: float) -> int:
        """The samples for which a receiver listens, which are the same for all waveforms."""
        grid = sync.layout.grid
        needed = sync.preamble.samples + grid.longest_frame + grid.reach + math.ceil(latest_offset)
        return int(scipy.fft.next_fast_len(needed + _SPARE_SAMPLES))

    def _through(self, channels: ChannelBatch, sent: Signal) -> Arrival:
        grid = reaching(self.draws.grid, max(channels.last_tap, self.draws.grid.reach))
        return Arrival(channels.apply_to_burst(sent, -self._sync.preamble.samples, self.draws.samples, grid), sent)

    def arrival(self, chain: Chain, sent: Signal) -> Arrival:
        """What arrives without the offsets. Behind a pulse with a roll-off, each sampling has an arrival of its own."""
        return Arrival(sent, sent) if self.draws.grid.rolloff else self._through(self.channels, sent)

    def _on_taps(self, arrival: Arrival, lags: Array, taps: int) -> tuple[Arrival, ChannelBatch, Array]:
        """The arrival, its channels and the lags that are left. A roll-off aliases the samples, so they cannot be
        interpolated. The paths then take the fraction of the lag, in the middle of so many `taps`."""
        if not self.draws.grid.rolloff:
            return arrival, self.channels, lags
        last_tap = min(taps - 1, self.draws.grid.highest_tap)
        wholes = np.rint(lags + _delay_ranges(self.channels).mean(axis=0) - last_tap / 2)

        def delayed(frames: slice, paths: Stacked) -> Stacked:
            return paths._replace(delays=np.clip(paths.delays + (lags - wholes)[frames, None], 0, last_tap))

        channels = self.channels.with_paths(delayed, last_tap=last_tap)
        assert arrival.sent is not None
        return self._through(channels, arrival.sent), channels, wholes

    def _with_offsets(self, signal: Signal, lags: Array, noise: Array | float = 0.0) -> Signal:
        serial = advanced(signal.serial + noise, -lags[:, None])
        return Signal.of_serial(signal.layout, serial * tones(self._cfos, serial.shape[-1])[:, None], signal.scale)

    def _noise_for(self, signal: Signal, variance: float) -> Array:
        """White noise is the same before the offsets and after. Before, each frame meets what other receivers' do."""
        layout = signal.layout
        noise = self._noise.around(signal.serial.shape[-1], variance, signal.scale)
        silence = np.zeros((*noise.shape[:2], layout.guard.samples), np.complex64)
        frames = self._noise.add(Signal.of_serial(layout, silence, signal.scale), variance).serial
        noise[..., self._sync.preamble.samples : self._sync.samples] = frames
        return noise

    def _sampling_phases(self, arrival: Arrival, variance: float) -> Array:
        """What the receiver finds on its free-running clock, which runs at twice the link's rate."""
        taps = self._sync.taps + _FREE_RUNNING_TAPS
        even, _, even_lags = self._on_taps(arrival, self._lags, taps)
        odd, _, odd_lags = self._on_taps(arrival, self._lags - 0.5, taps)
        noise = self._noise_for(even.signal, variance)
        halves = self._with_offsets(odd.signal, odd_lags, advanced(noise, (odd_lags - even_lags + 0.5)[:, None])).serial
        halves *= np.exp(0.5j * self._cfos).astype(np.complex64)[:, None, None]
        return self._sync.find(self._with_offsets(even.signal, even_lags, noise), halves).phases

    def sampled(self, arrival: Arrival, variance: float) -> Sampling:
        is_between = (self._lags % 1 != 0) | bool(self.draws.grid.rolloff)
        lags = self._lags - (is_between * self._sampling_phases(arrival, variance) if is_between.any() else 0)
        arrival, channels, lags = self._on_taps(arrival, lags, self._sync.taps)
        noisy = self._with_offsets(arrival.signal, lags, self._noise_for(arrival.signal, variance))
        return Sampling(noisy, arrival, channels, lags)

    def _unmodelled(self, sampling: Sampling, timings: Timings, channels: ChannelBatch) -> Array:
        """Each frame's power that falls outside the taps of the `channels`."""
        arrived, sent = sampling.arrival
        assert sent is not None
        layout = sent.layout
        frames = np.ascontiguousarray(sent.serial[..., self._sync.preamble.samples :])
        modelled = channels.apply(Signal.of_serial(layout, frames, sent.scale), with_guards=False)
        cut = self._sync.cut(self._with_offsets(arrived, sampling.lags), timings).blocks_in(modelled.scale, slice(None))
        return row_energies(cut, modelled.blocks).sum(axis=2).mean(axis=1) * modelled.scale**2 / layout.grid.samples

    def truth(self, sampling: Sampling, frames: Signal) -> tuple[Truth, SyncErrors | None]:
        """The channels are those of the frames as the receiver has cut them out and rotated them back."""
        sync = self._sync
        grid = sync.layout.grid
        timings = frames.timings
        assert timings is not None
        lags = sampling.lags
        left = 2 * sync.width + grid.samples / sync.preamble.length  # A frame that is further off is lost.
        cfos = np.clip(self._cfos - timings.corrections, -left * self._per_bin, left * self._per_bin) * timings.found
        retiming = Retiming((timings.starts - lags) * timings.found, cfos, cfos * (lags + sync.preamble.samples))
        channels = retimed(sampling.channels, retiming, grid, sync.taps - 1, left)
        late = timings.first_paths - _delay_ranges(sampling.channels)[0] - lags
        hertz = np.angle(np.exp(1j * (timings.cfos - self._cfos))) * grid.sample_rate_hz / (2 * math.pi)
        errors = SyncErrors(~timings.found, late * timings.found, hertz * timings.found)
        return Truth(channels, self.draws, functools.partial(self._unmodelled, sampling, timings, channels)), errors
