"""The true channels of a batch of frames, and what they do to its signal."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from otfs_jit import Array, to_host
from otfs_link.base.limits import MAX_GUARD
from otfs_link.ops.arrays import blank, combine, joined, per_frame, unpack
from otfs_link.ops.channel.response import Response
from otfs_link.ops.geometry import Geometry, cut_blocks
from otfs_link.ops.grid import Grid
from otfs_link.ops.resampling import window
from otfs_link.phy.channel.paths import Paths, Stacked
from otfs_link.phy.channel.propagation.responses import paths_response, responses_of
from otfs_link.phy.channel.propagation.true_shift import Shifts, shifts_of
from otfs_link.phy.channel.propagation.windowed import filtered_response, whitened_response
from otfs_link.phy.channel.realisation import Realisation, antenna_shape, checked_delays, cut_at, last_tap_of
from otfs_link.phy.waveform.signal import Signal

Runs = list[tuple[slice, Response]]
"""A batch's responses, in runs of frames that have the same form."""


def _as_runs(responses: Iterable[Response]) -> Runs:
    runs: Runs = []
    for response in responses:
        first = runs[-1][0].stop if runs else 0
        runs.append((slice(first, first + response.frames), response))
    return runs


@dataclass(frozen=True, eq=False)
class ChannelBatch:
    """`batch[i]` is the channel of frame i. `stacked` has them all, where they have the same number of paths."""

    realisation: Callable[[int], Realisation]
    weights: Array
    """Each frame's likelihood ratio, for importance sampling."""
    stacked: Stacked | None = None
    max_doppler_bins: float = 0.0
    """It bounds any frame that `stacked` could hold, whatever the model's `spread` says."""
    last_tap: int = MAX_GUARD
    """The sinc tails are cut there, if that is before the guard's end."""
    mixes: Array | None = None
    """They make new taps of those of `stacked`, behind a synchroniser."""
    _runs: dict[tuple[Geometry, bytes], Runs] = field(default_factory=dict, init=False)
    _shifts: dict[bool, Array] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, channels: Sequence[Realisation]) -> "ChannelBatch":
        return cls(channels.__getitem__, np.ones(len(channels)))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, frame: int) -> Realisation:
        channel = self.realisation(frame)
        return channel if self.last_tap == MAX_GUARD else cut_at(channel, self.last_tap)

    def __iter__(self) -> Iterator[Realisation]:
        return map(self.__getitem__, range(len(self)))

    def path_runs(self) -> list[tuple[slice, Stacked]]:
        """All frames' paths at once, or else frame by frame. No frame may have sampled gains."""
        if self.stacked is not None:
            return [(slice(None), self.stacked)]
        return [(slice(frame, frame + 1), Stacked.of(cast(Paths, paths))) for frame, paths in enumerate(self)]

    def with_paths(self, change: Callable[[slice, Stacked], Stacked], **fields: Any) -> "ChannelBatch":
        """The batch with a `change` to each of its `path_runs`, and with these other `fields`."""
        changed = [change(*run) for run in self.path_runs()]
        if self.stacked is None:
            return replace(self, realisation=lambda frame: changed[frame].paths(0), **fields)
        return replace(self, realisation=changed[0].paths, stacked=changed[0], **fields)

    def _responses(self, geometry: Geometry) -> Iterator[Response]:
        """Yield the taps' gains, for all frames at once if their paths are stacked, and otherwise in runs.

        A pulse with tails adds its filter, and a window adds the receiver's whitening.
        """
        grid = geometry.window.grid if geometry.window else geometry.grid
        last_tap = min(self.last_tap, grid.reach)
        behind_filter = whitened_response if geometry.window else filtered_response
        if self.stacked is not None:
            given = self.stacked, geometry, last_tap, self.max_doppler_bins
            yield behind_filter(*given) if grid.pulse.tails else paths_response(*given, mixes=self.mixes)
        elif not grid.pulse.tails:
            yield from responses_of(list(self), geometry, last_tap)
        else:
            for channel, (_, paths) in zip(self, self.path_runs(), strict=True):
                checked_delays(channel, geometry.grid, last_tap)
                highest = math.ceil(np.abs(paths.dopplers).max())  # It is whole, so that frames share their tables.
                yield behind_filter(paths, geometry, min(last_tap, last_tap_of(channel)), highest)

    def _responses_without(self, shifts: Shifts, geometry: Geometry) -> Iterator[Response]:
        """A stated shift is taken out of the paths' Dopplers, which keeps their basis real and so quick."""
        cfos, spread_bins = shifts
        if self.stacked is not None and spread_bins is not None:
            dopplers = self.stacked.dopplers - cfos[:, None] * (geometry.grid.samples / (2 * math.pi))
            highest = max(spread_bins, float(to_host(np.abs(dopplers).max())))
            centred = replace(self, stacked=self.stacked._replace(dopplers=dopplers), max_doppler_bins=highest)
            yield from (response.with_rotated_taps(-cfos) for response in centred._responses(geometry))
            return
        for frames, response in self.runs(geometry):
            own = cfos[frames]
            for first, stop in itertools.pairwise(np.flatnonzero(np.diff(np.sign(own) ** 2, prepend=-1, append=-1))):
                yield response[first:stop].shifted(-own[first:stop]) if own[first] else response[first:stop]

    def runs(self, geometry: Geometry, shifts: Shifts | None = None) -> Runs:
        """The channels' responses, once any `shifts` are taken out. Waveforms of one geometry share them."""
        shifts = shifts if shifts and shifts.cfos.any() else None
        if (key := (geometry, shifts.cfos.tobytes() if shifts else b"")) not in self._runs:
            responses = self._responses_without(shifts, geometry) if shifts else self._responses(geometry)
            self._runs[key] = _as_runs(responses)
        return self._runs[key]

    def common_shifts(self, grid: Grid, is_stated: bool) -> Array:
        """The Doppler shift that each frame's paths share, in radians a sample, or 0 if they share none."""
        if is_stated not in self._shifts:
            runs = self if self.stacked is None else [self.stacked]
            self._shifts[is_stated] = np.hstack([shifts_of(channel, grid, is_stated) for channel in runs])
        return self._shifts[is_stated]

    def _arrival(self, serial: Array, scale: Array, places: Geometry, geometry: Geometry) -> Array:
        """The blocks that arrive in the `geometry`, in units of the responses. The sent ones lie at these `places`."""
        parts = []
        for frames, response in self.runs(geometry):
            preceding = cut_blocks(serial[frames], places, -int(response.delays[-1]), 0)
            arrival = response.apply(cut_blocks(serial[frames], places), preceding)
            # A response includes each antenna's share of the power.
            parts.append(combine(arrival, per_frame(scale[frames] * response.transmit**0.5), reuse=True))
        return joined(parts)

    def _scales(self, geometry: Geometry) -> Array:
        return np.hstack([response.scale for _, response in self.runs(geometry)])

    def apply(self, sent: Signal, *, with_guards: bool = True, before: Signal | None = None) -> Signal:
        """The signal that arrives, without noise. Nothing is sent `before` a frame, unless that is given.

        The samples that a receiver drops are left out unless `with_guards`, and where they were not made for `sent`.
        """
        layout = sent.layout
        scale = self._scales(layout.geometry)
        if sent.guards is None and before is None:  # On this fused path the guard is known, and no step looks at it.
            parts = [response.apply(sent.blocks[frames]) for frames, response in self.runs(layout.geometry)]
            return Signal(layout, joined(parts), scale)
        serial = sent.serial
        if before is not None:
            ratios = (before.scale / sent.scale).astype(np.float32)[:, None, None]
            serial = np.concatenate([before.serial[..., -layout.grid.reach :] * ratios, serial], axis=-1)

        def arrival(geometry: Geometry) -> Array:
            if not geometry.rows:
                return blank((len(self), antenna_shape(self[0])[0], 0, layout.blocks))
            places = replace(geometry, start=geometry.start + serial.shape[-1] - sent.serial.shape[-1])
            return self._arrival(serial, sent.scale * self._scales(geometry) / scale, places, geometry)

        guards = arrival(layout.guard.own_geometry) if with_guards and sent.guards is not None else None
        return Signal(layout, arrival(layout.geometry), scale, guards)

    def apply_to_burst(self, sent: Signal, start: int, samples: int, grid: Grid) -> Signal:
        """The first `samples` of what arrives on the `grid`'s taps. The burst begins at the channels' time `start`."""
        rows = -(-(sent.serial.shape[-1] + grid.reach + grid.pulse.tails) // grid.doppler_bins)
        places = Geometry(grid, 0, rows, rows)
        geometry = replace(places, start=start)
        serial = window(sent.serial, 0, rows * grid.doppler_bins)
        blocks = unpack(self._arrival(serial, sent.scale, places, geometry), grid.doppler_bins, np.complex64)
        serial = window(blocks.swapaxes(2, 3).reshape(*blocks.shape[:2], -1), grid.pulse.tails, samples)
        return Signal.of_serial(sent.layout, serial, self._scales(geometry))
