"""The true channels of a batch of frames, and what they do to its signal."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from otfs_jit import Array, aligned, empty
from otfs_link.base.limits import MAX_GUARD
from otfs_link.ops.planes import combine, from_planes, per_frame, pick
from otfs_link.ops.resampling import window
from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.channel.propagation.changing import changing_response
from otfs_link.phy.channel.propagation.expansion import paths_response, responses_of
from otfs_link.phy.channel.propagation.response import Response
from otfs_link.phy.channel.propagation.spectra import Spectra
from otfs_link.phy.channel.propagation.true_shift import Shifts, shift_of, stacked_shifts
from otfs_link.phy.channel.propagation.windowed import filtered_response, whitened_response
from otfs_link.phy.channel.realisation import Realisation, antenna_shape, checked_delays, cut_at, last_tap_of
from otfs_link.phy.waveform.geometry import Geometry
from otfs_link.phy.waveform.grid import Grid
from otfs_link.phy.waveform.serial import serial_offsets
from otfs_link.phy.waveform.signal import Signal

Runs = list[tuple[slice, Spectra]]


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else aligned(np.concatenate(parts), parts[0].dtype)


@dataclass(frozen=True, eq=False)
class ChannelBatch:
    """`batch[i]` is the channel of frame i. `stacked` has them all, where they have the same number of paths."""

    realisation: Callable[[int], Realisation]
    weights: Array  # (frames,): the likelihood ratios of importance sampling
    stacked: Stacked | None = None
    max_doppler_bins: float = 0.0  # of any frame that `stacked` could hold, whatever the model's `spread` says
    last_tap: int = MAX_GUARD  # where their sinc tails are cut, if that is before the guard's end
    mixes: Array | None = None  # of the taps of `stacked`, which `retimed` sets
    _runs: dict[Geometry, Runs] = field(default_factory=dict, init=False)
    _shifts: dict[bool, Array] = field(default_factory=dict, init=False)
    _unshifted_runs: dict[tuple[Geometry, bytes], Runs] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, channels: Sequence[Realisation]) -> "ChannelBatch":
        return cls(channels.__getitem__, np.ones(len(channels)))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, frame: int) -> Realisation:
        channel = self.realisation(frame)
        return channel if self.last_tap == MAX_GUARD else cut_at(channel, self.last_tap)

    def _filtered(
        self, respond: Callable[..., Response], geometry: Geometry, last_tap: int
    ) -> Iterator[tuple[slice, Response]]:
        if self.stacked is not None:
            yield slice(0, len(self)), respond(self.stacked, geometry, last_tap, self.max_doppler_bins)
            return
        for frame in range(len(self)):
            paths = self[frame]
            assert isinstance(paths, Paths)
            checked_delays(paths, geometry.grid, last_tap)
            highest = math.ceil(np.abs(paths.dopplers).max())  # whole, so that frames share their tables
            yield (
                slice(frame, frame + 1),
                respond(Stacked.of(paths), geometry, min(last_tap, last_tap_of(paths)), highest),
            )

    def runs(self, geometry: Geometry) -> Runs:
        """The channels' responses, in runs of frames that have the same form. Waveforms of one geometry share them."""
        if geometry not in self._runs:
            grid = geometry.window.grid if geometry.window else geometry.grid
            last_tap = min(self.last_tap, grid.reach)
            if grid.pulse.tails:
                responses = list(
                    self._filtered(whitened_response if geometry.window else filtered_response, geometry, last_tap)
                )
            elif self.stacked is None:
                responses = list(responses_of([self[frame] for frame in range(len(self))], geometry, last_tap))
            elif self.mixes is not None or not self.stacked.is_uniform:
                response = changing_response(self.stacked, geometry, last_tap, self.max_doppler_bins, None, self.mixes)
                responses = [(slice(0, len(self)), response)]
            else:
                response = paths_response(*self.stacked[:3], geometry, last_tap, self.max_doppler_bins)
                responses = [(slice(0, len(self)), response)]
            self._runs[geometry] = [(frames, Spectra(response)) for frames, response in responses]
        return self._runs[geometry]

    def common_shifts(self, grid: Grid, is_stated: bool) -> Array:
        """(frames,): the Doppler shift that each frame's paths share, in radians a sample, or 0 if they share none."""
        if is_stated not in self._shifts:
            self._shifts[is_stated] = (
                np.array([shift_of(self[frame], grid, is_stated) for frame in range(len(self))])
                if self.stacked is None
                else stacked_shifts(self.stacked, grid, is_stated)
            )
        return self._shifts[is_stated]

    def _centred_runs(self, paths: Stacked, shifts: Array, geometry: Geometry, spread_bins: float) -> Runs:
        """The responses of the paths at their remaining Dopplers, which are quicker than those of `_mixed_runs`."""
        paths = paths._replace(dopplers=paths.dopplers - shifts[:, None] * (geometry.grid.samples / (2 * math.pi)))
        highest = max(spread_bins, float(np.abs(paths.dopplers).max()))
        ((frames, spectra),) = replace(self, stacked=paths, max_doppler_bins=highest).runs(geometry)
        return [(frames, Spectra(spectra.response.with_rotated_taps(-shifts)))]

    def _mixed_runs(self, shifts: Array, geometry: Geometry) -> Iterator[tuple[slice, Spectra]]:
        """The responses of any channel behind a mixer. That of a frame without a shift stays as it is."""
        for frames, spectra in self.runs(geometry):
            first = frames.start
            for has_shift, alike in itertools.groupby(shifts[frames] != 0):
                own = slice(first, first := first + len(list(alike)))
                response = spectra.response[own.start - frames.start : own.stop - frames.start]
                yield own, Spectra(response.shifted(-shifts[own]) if has_shift else response)

    def runs_without(self, shifts: Shifts, geometry: Geometry) -> Runs:
        """The `runs` once those `shifts` are taken out."""
        rates, spread_bins = shifts
        if not rates.any():
            return self.runs(geometry)
        if (key := (geometry, rates.tobytes())) not in self._unshifted_runs:
            if self.stacked is None or spread_bins is None:
                self._unshifted_runs[key] = list(self._mixed_runs(rates, geometry))
            else:
                self._unshifted_runs[key] = self._centred_runs(self.stacked, rates, geometry, spread_bins)
        return self._unshifted_runs[key]

    def _arrival(self, sent: Signal, blocks: Array, geometry: Geometry, scale: Array, before: Array) -> Array:
        """What arrives of the `sent` signal's `blocks` of one geometry, as planes in units of `scale`."""
        if not geometry.rows:
            return empty((len(self), antenna_shape(self[0])[0], *blocks.shape[2:]))
        size = sent.scale * sent.layout.transmit**0.5  # a response includes each antenna's share of the power
        parts = []
        for frames, spectra in self.runs(geometry):
            response = spectra.response
            offsets = serial_offsets(
                replace(geometry, start=geometry.start + before.shape[-1]), -int(response.delays[-1]), 0
            )
            preceding = pick(np.concatenate([before[frames], sent.serial[frames]], axis=-1).view(np.float32), offsets)
            arrival = response.apply(blocks[frames], preceding)
            parts.append(combine(arrival, per_frame(size[frames] * response.scale / scale[frames]), reuse=True))
        return _joined(parts)

    def apply(self, sent: Signal, *, with_guards: bool = True, before: Signal | None = None) -> Signal:
        """The signal that arrives, without noise. Nothing is sent `before` a frame, unless that is given.

        The samples that a receiver drops are left out unless `with_guards`, and where they were not made for `sent`.
        """
        layout = sent.layout
        runs = self.runs(layout.geometry)
        scale = _joined([spectra.response.scale for _, spectra in runs])
        if sent.guards is None and before is None:  # the fused path: the guard is known, and no stage looks at it
            return Signal(layout, _joined([each.response.apply(sent.blocks[frames]) for frames, each in runs]), scale)
        ends: Array = np.zeros((*sent.blocks.shape[:2], 0), np.complex64)
        if before is not None:
            ends = (
                before.serial[..., -layout.grid.reach :] * (before.scale / sent.scale).astype(np.float32)[:, None, None]
            )
        guards = None
        if with_guards and sent.guards is not None:
            guards = self._arrival(sent, sent.guards, layout.guard.own_geometry, scale, ends)
        return Signal(layout, self._arrival(sent, sent.blocks, layout.geometry, scale, ends), scale, guards)

    def apply_to_burst(self, sent: Signal, start: int, samples: int, grid: Grid) -> Signal:
        """The first `samples` of what arrives on the `grid`'s taps. The burst begins at the channels' time `start`."""
        rows = -(-(sent.serial.shape[-1] + grid.reach + grid.pulse.tails) // grid.doppler_bins)
        places = Geometry(grid, 0, rows, rows)
        serial = window(sent.serial, 0, rows * grid.doppler_bins).view(np.float32)
        parts = []
        scales = []
        for frames, spectra in self.runs(replace(places, start=start)):
            response = spectra.response
            preceding, blocks = (
                pick(serial[frames], serial_offsets(places, *own))
                for own in ((-int(response.delays[-1]), 0), (0, rows))
            )
            arrival = from_planes(response.apply(blocks, preceding), grid.doppler_bins).astype(np.complex64)
            parts.append(window(arrival.swapaxes(2, 3).reshape(*arrival.shape[:2], -1), grid.pulse.tails, samples))
            scales.append(response.scale)
        return Signal.of_serial(
            sent.layout, np.concatenate(parts), np.concatenate(scales) * sent.scale * sent.layout.transmit**0.5
        )
