"""The pilots' places and values. Amplitudes are relative to data symbols of unit energy on each antenna."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.settings import Settings
from otfs_link.errors import StudyError
from otfs_link.ops.grid import Grid

_PILOT_SEED = 1
_BLOCK_FACTOR = 3  # Symbols that keep to one block mend their channel's estimate slowly, and need a better first one.
_SIGMAS = 4  # The error of a frame's estimate may lie so many standard deviations above its mean.
_LEAST_SHARE = 0.05
_MOST_LOAD = 3
_MARGIN_REACHES = 4
_SLOT_SYMBOLS = 14
_SLOT_DMRS = (2, 11)


class Pilots(Settings):
    """Subclass this for pilots of your own: fields are their options; define `place`."""

    def place(self, grid: Grid) -> tuple[ArrayLike, ArrayLike]:
        """Return the pilots, shaped as the waveform's symbols, and a mask (rows, N) of where the data lie.

        Several layers add an axis in front of the pilots. A pilot that lies on a data symbol is added to it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define place(grid)")


class PilotNeeds(NamedTuple):
    """What the pilots must resolve, and the receiver's keys for them."""

    taps: int
    max_doppler_bins: float
    layers: int
    pattern: str | Pilots = "comb"
    energy: float | None = None
    subcarriers: int | None = None
    dmrs_symbols: tuple[int, ...] | None = None
    dmrs_data: bool = False
    share: float | None = None
    bits: float = 0.0
    """About so many information bits ride on a symbol. Only superimposed pilots need to know."""

    def energy_per_block(self, grid: Grid) -> float:
        """The pilots' energy in a block. By default it is what OTFS's empty rows would have carried."""
        return self.energy or max(grid.reach, 1)


@dataclass(frozen=True, eq=False)
class PilotGrid:
    """Any pattern of pilots, as data. A function below makes each of the built-in ones."""

    pattern: str
    taps: int
    """The number of taps that they resolve."""
    values: Array
    """They are complex (layers, M, N), and zero where there is no pilot."""
    is_data: Array
    """Where the data lie among the waveform's symbols, (rows, N)."""
    mask: Array
    """Where the channel brings the pilots and none of the data, (M, N)."""
    spacing: float = 1
    """The blocks from one observation of the channel to the next."""
    data_gain: float = 1.0
    """It scales the data and the pilots alike, so that both together have unit power."""

    @property
    def are_samples(self) -> bool:
        """Whether the `values` are samples in the rows behind the data. Else they lie among the symbols."""
        return len(self.is_data) < len(self.mask)

    @cached_property
    def first_row(self) -> int:
        """The first row that holds a pilot. Embedded ones of further layers follow every `taps` rows."""
        return int(self.values.any(axis=(0, 2)).argmax())

    @property
    def tap_rows(self) -> Array:
        """The row in which each tap brings each layer's embedded pilot, (layers, taps)."""
        return self.first_row + np.arange(len(self.values) * self.taps).reshape(-1, self.taps)

    @cached_property
    def amplitude(self) -> float:
        """The size of the largest pilot."""
        return float(np.abs(self.values).max())


def _no_room(places: int, what: str, grid: Grid) -> StudyError:
    problem = f"the pilots take {places} {what}, which leaves none of the {grid.delay_bins} for data"
    return StudyError(f"{problem}; use more delay bins, or a lower channel.last_tap", "frame.delay_bins")


def _random_points(*shape: int) -> Array:
    """Fixed pseudo-random 4-QAM."""
    return np.exp(0.5j * np.pi * (np.random.default_rng(_PILOT_SEED).integers(4, size=shape) + 0.5))


def embedded_pilots(grid: Grid, needs: PilotNeeds, *, in_guard: bool) -> PilotGrid:
    """Each antenna's pilot has Doppler 0, and lies beyond the delay spread of the data and the other pilots.

    They take the zero rows, if they are `in_guard`, and from the data what more they need.
    """
    taken = (needs.layers + 1) * needs.taps - 1
    if (data_rows := grid.delay_bins - max(taken, grid.guard * in_guard)) < 1:
        raise _no_room(taken, "rows", grid)
    rows = tuple(data_rows - 1 + needs.taps * (1 + antenna) for antenna in range(needs.layers))
    values = np.zeros((needs.layers, grid.delay_bins, grid.doppler_bins), complex)
    values[range(needs.layers), rows] = needs.energy_per_block(grid) ** 0.5
    mask = np.zeros(values.shape[1:], bool)
    mask[rows[0] : rows[-1] + needs.taps] = True
    return PilotGrid("embedded", needs.taps, values, np.ones((data_rows, grid.doppler_bins), bool), mask)


def comb_pilots(grid: Grid, needs: PilotNeeds) -> PilotGrid:
    """OFDM's comb. By default it has `guard` subcarriers of every symbol, so that it costs what OTFS's pilot does."""
    least = needs.layers * needs.taps
    ample = least + least // 2 if grid.last_tap else least  # Beyond the prefix, data leak into the pilots.
    count = needs.subcarriers or max(grid.guard, ample)
    if count < least:
        problem = f"must be at least {least}: {needs.taps} taps for each transmit antenna"
        raise StudyError(problem, "receiver.pilot_subcarriers")
    if count >= grid.delay_bins:
        raise _no_room(count, "subcarriers", grid)
    count -= count % needs.layers
    carriers = np.arange(count) * grid.delay_bins // count
    values = np.zeros((needs.layers, grid.delay_bins, grid.doppler_bins), complex)
    amplitude = (needs.energy_per_block(grid) * needs.layers / count) ** 0.5
    values[np.arange(count) % needs.layers, carriers] = _random_points(count, grid.doppler_bins) * amplitude
    mask = np.count_nonzero(values, axis=0) > 0
    return PilotGrid("comb", needs.taps, values, ~mask, mask)


def dmrs_pilots(grid: Grid, needs: PilotNeeds) -> PilotGrid:
    """Type 1 of TS 38.211 6.4.1.1.3: every second subcarrier of some symbols, 3 dB up if those carry no data.

    Antennas 0 and 1 take the even and the odd subcarriers; 2 and 3 share them, with alternating signs. With data on
    the odd subcarriers, antennas 0 and 1 share the even ones in that way.
    """
    rows = grid.delay_bins
    columns = grid.doppler_bins
    usual = [n for n in range(columns) if n % _SLOT_SYMBOLS in _SLOT_DMRS] or [0]
    symbols = tuple(sorted(set(needs.dmrs_symbols or usual)))
    if symbols[-1] >= columns or (len(symbols) == columns and not needs.dmrs_data):
        problem = f"must lie between 0 and {columns - 1}, and leave a symbol for data"
        raise StudyError(problem, "receiver.dmrs_symbols")
    groups = 1 if needs.dmrs_data else 2
    if needs.layers > 2 * groups:
        raise StudyError("leaves room for two antennas; more need the odd subcarriers too", "receiver.dmrs_data")
    if (resolved := rows // (2 if needs.layers <= groups else 4)) < needs.taps:
        problem = f"DMRS on {rows} subcarriers tells {resolved} taps apart, and the channel has {needs.taps}"
        raise StudyError(f'{problem}; use more delay bins, a lower channel.last_tap, or "comb"', "receiver.pilots")
    values = np.zeros((needs.layers, rows, columns), complex)
    is_data = np.ones((rows, columns), bool)
    points = _random_points(-(-rows // 2), len(symbols))
    is_data[:: 2 // groups, symbols] = False
    for antenna in range(needs.layers):
        carriers = np.arange(antenna % groups, rows, 2)
        usual_energy = carriers.size if needs.dmrs_data else rows
        energy = usual_energy if needs.energy is None else needs.energy * columns / len(symbols)
        cover = (-1.0) ** (np.arange(carriers.size) * (antenna // groups)) * (energy / carriers.size) ** 0.5
        values[antenna][carriers[:, None], symbols] = points[: carriers.size] * cover[:, None]
    spacing = float(max(np.diff(symbols), default=columns))
    return PilotGrid("dmrs", needs.taps, values, is_data, np.count_nonzero(values, axis=0) > 0, spacing)


def chirp_pilots(grid: Grid, needs: PilotNeeds, length: int, c1: float) -> PilotGrid:
    """A pilot with empty symbols on both sides, as in Bemani et al., in each span of `length` symbols.

    A delay of one sample moves a symbol by 2 `length` c1 places, and a Doppler bin by one. Where that confuses the two,
    as in OCDM, several pilots are spread over the span: each sees the delays with other phases.
    """
    spans = grid.samples // length
    step = -math.remainder(2 * length * c1, length)
    reach = math.ceil(needs.max_doppler_bins / spans - 1e-9) + 1
    doppler_places = 2 * reach + 1 if spans == 1 and needs.max_doppler_bins else 1
    groups = min(needs.taps, math.ceil(doppler_places / max(abs(step), 1e-9) - 1e-6))
    farthest = math.ceil(abs(step) * (needs.taps - 1) - 1e-6)
    window = farthest + 2 * reach + 1
    taken = (needs.layers + 1) * window - 1
    # Fractional Dopplers leak far. A frame has symbols to spare that keep the data further off.
    margin = min(_MARGIN_REACHES * reach, max(length // groups - taken, 0) // 32) if doppler_places > 1 else 0
    taken += 2 * margin
    spare = -groups * taken % (grid.doppler_bins // spans)  # The data must fill whole rows of N.
    if groups * (taken + 1) + spare > length:
        problem = f"the pilots and their guards take {groups * taken + spare} of a span's {length} symbols"
        remedies = "a lower channel.last_tap, or a larger frame" + (', or span = "frame"' if spans > 1 else "")
        raise StudyError(f"{problem}, which leaves none for data; use {remedies}", "receiver.waveform")
    starts = np.arange(groups)[:, None] * length // groups
    values = np.zeros((needs.layers, spans, length), complex)
    reserved, mask = np.zeros((2, spans, length), bool)
    reserved[:, starts + np.arange(taken)] = True
    starts += margin
    reserved[:, np.flatnonzero(~reserved[0])[:spare]] = True
    mask[:, starts + window - 1 - reach - farthest * (step < 0) + np.arange(needs.layers * window)] = True
    amplitude = (needs.energy_per_block(grid) * grid.doppler_bins / (groups * spans)) ** 0.5
    for antenna, points in enumerate(_random_points(needs.layers, spans, groups)):
        values[antenna][:, starts[:, 0] + (antenna + 1) * window - 1] = amplitude * points

    def by_block(by_span: Array) -> Array:
        return by_span.reshape(*by_span.shape[:-2], grid.doppler_bins, -1).swapaxes(-1, -2)

    return PilotGrid("chirp", needs.taps, by_block(values), by_block(~reserved), by_block(mask))


def _usual_share(samples: int, needs: PilotNeeds, keeps_block: bool) -> float:
    """The superimposed pilots' usual share of the energy, which is higher if each symbol `keeps_block`.

    A first estimate of d coefficients from n samples errs by d (1 - share) / (n share), at any SNR. The first decoding
    gets its SINR most cheaply from the share sqrt(d SINR / n). Later passes make a quarter of that enough, but the
    first must come near that SINR. Parting several layers takes a higher one.
    """
    unknowns = needs.layers * needs.taps * (2 * needs.max_doppler_bins + 1)
    load = (unknowns + _SIGMAS * unknowns**0.5) * needs.layers * 2**needs.bits / samples
    factor = _BLOCK_FACTOR if keeps_block else 1
    if load > _MOST_LOAD:
        problem = (
            f"the channel has about {unknowns:.0f} unknowns, for which superimposed pilots at {needs.bits:.2g} bits"
        )
        room = f"a symbol need {samples * load / _MOST_LOAD:.0f} symbols, and the frame has {samples}"
        remedy = "use a larger frame, a lower rate or other pilots, or give pilot_share"
        raise StudyError(f"{problem} {room}; {remedy}", "receiver.pilots")
    return max(min(factor * load**0.5 / 4, 0.5), factor * load / (1 + factor * load), _LEAST_SHARE)


def superimposed_pilots(
    grid: Grid, needs: PilotNeeds, rows: int, from_blocks: Callable[[Array], Array], keeps_block: bool
) -> PilotGrid:
    """x = sqrt(1 - share) data + sqrt(share) pilots, on every symbol (Mishra, Singh, Prasad and Budhiraja, 2022).

    Each block's pilots are a Zadoff-Chu sequence, which has a constant amplitude in time and in frequency. The layers
    take cyclic shifts of it.
    """
    if rows < (least := needs.layers * needs.taps):
        problem = (
            f"superimposed pilots need {least} rows of symbols, {needs.taps} for each antenna, and there are {rows}"
        )
        raise StudyError(f"{problem}; use more delay bins, or a lower channel.last_tap", "receiver.pilots")
    share = needs.share or _usual_share(rows * grid.doppler_bins, needs, keeps_block)
    rng, columns = np.random.default_rng(_PILOT_SEED), grid.doppler_bins
    roots = rng.choice([root for root in range(1, rows + 1) if math.gcd(root, rows) == 1], columns)
    shifts = rng.integers(rows, size=columns) + np.arange(needs.layers)[:, None, None] * (rows // needs.layers)
    m = (np.arange(rows)[:, None] + shifts) % rows
    chirps = np.exp(-1j * np.pi / rows * (roots * (m * (m + rows % 2)) % (2 * rows))) * _random_points(columns)
    values = np.array([from_blocks(each) for each in chirps]) * (share / (1 - share)) ** 0.5
    everywhere = np.ones((rows, columns), bool)
    return PilotGrid("superimposed", needs.taps, values, everywhere, everywhere, data_gain=(1 - share) ** 0.5)
