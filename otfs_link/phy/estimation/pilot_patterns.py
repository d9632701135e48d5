"""What a frame's pilots observe of the basis expansion's coefficients C, (F, R, T, L, Q): y = A C + white noise.

`AnyPilots` forms A for pilots of any kind. The other patterns are shortcuts for pilots that see each tap on its own.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from otfs_jit import Array, aligned, per_device, table
from otfs_link.ops.arrays import pack, row_energies, unpack
from otfs_link.ops.channel.response import Response
from otfs_link.ops.fft.columns import fft_columns
from otfs_link.ops.resampling import window
from otfs_link.ops.transforms import DataPlaces
from otfs_link.phy.estimation.basis import BasisExpansion, function_count
from otfs_link.phy.estimation.correlation import Correlator
from otfs_link.phy.estimation.fit import real_product
from otfs_link.phy.waveform.layout import Layout

_QUIET = 1e-5  # The channel hardly reaches a direction of y with less than this share of the strongest one's power.
_UNOBSERVED = 1e-12
_MOST_DMRS_ENTRIES = 1 << 23  # With a larger A, the change of the channel within a DMRS symbol is left unused.


def pilot_blocks(layout: Layout) -> Array:
    """The sent blocks of one frame that has no data."""
    return layout.sent_blocks(layout.no_symbols(1))


def energies(values: Array) -> Array:
    """The energy of each frame."""
    return np.square(values.reshape(len(values), -1).view(float)).sum(axis=1)


class PilotSamples(NamedTuple):
    """What the pilots of a batch show."""

    values: Array
    """They are y, (F, R, groups, rows of A)."""
    spare_energy: Array
    """The energy of the pilots' samples that no channel could explain."""


class PilotPattern(ABC):
    """An antenna's coefficients fall into equal groups, and the same matrix A observes each.

    The pilots arrive on so many `samples` of one antenna. y is taken along the left singular vectors of A.
    """

    def __init__(self, basis: BasisExpansion, samples: int, matrix: Array) -> None:
        self.basis = basis
        self.samples = samples
        directions, sizes, mixes = np.linalg.svd(matrix, full_matrices=False)
        kept = sizes**2 > _UNOBSERVED * sizes[0] ** 2
        self._directions, self._strengths = directions[:, kept].conj(), sizes[kept] ** 2
        self._matrix = (mixes[kept] * sizes[kept, None]).astype(complex)
        self._adjoint = self._matrix.conj()
        self._groups = math.prod(basis.shape) // matrix.shape[1]
        by_tap = mixes[kept].reshape(kept.sum(), -1, basis.size)
        self._tap_forms = (by_tap.conj().swapaxes(1, 2) @ by_tap).real.reshape(len(by_tap), -1) / by_tap.shape[1]
        self._gram = (self._strengths @ self._tap_forms).reshape(basis.size, basis.size)
        # With no sample to spare, the weakest direction must show the noise.
        is_full = samples == self._groups * self._strengths.size
        self._quiet = 1 / (1 + self._strengths / max(_QUIET * self._strengths[0], is_full * self._strengths[-1])) ** 2
        self.quiet_samples = samples - self._groups * (self._quiet.size - self._quiet.sum())
        """How many samples `first_noise` rests on."""

    @abstractmethod
    def _samples(self, received: Array) -> tuple[Array, Array]:
        """Each group's samples in the `received` blocks, (F, R, groups, samples), and the energy of all the pilots'."""

    def observe(self, received: Array) -> PilotSamples:
        samples, energy = self._samples(received)
        values = _times(samples, table(self._directions))
        return PilotSamples(values, np.maximum(energy - energies(values), 0))

    def predict(self, coefficients: Array) -> Array:
        """A C, which is y without noise."""
        return _times(coefficients.reshape(*coefficients.shape[:2], self._groups, -1), table(self._matrix).T)

    def leak(self, coefficients: Array, response: Response, unknown_data: Array) -> Array | float:
        """The interference on each of the pilots' samples, if this share of the data is not cancelled."""
        return 0.0

    def tap_power(self, values: Array) -> Array:
        """The mean power of a tap that would give each frame's y its energy."""
        return energies(values) / (values.shape[1] * self._groups * self._strengths.sum())

    def first_noise(self, samples: PilotSamples) -> Array:
        """Each frame's noise, from the directions that the channel reaches least. It errs upwards, but for chance."""
        quiet = energies(samples.values * np.sqrt(self._quiet))
        return (samples.spare_energy + quiet) / (samples.values.shape[1] * self.quiet_samples)

    def _variances(self, powers: Array, noise: Array) -> Array:
        """Those of y, for taps of equal `powers`."""
        return (table(self._strengths) * powers[:, None] + noise[:, None])[:, None, None]

    def log_likelihood(self, samples: PilotSamples, powers: Array, noise: Array) -> Array:
        """That of the `samples` for such taps, up to a constant."""
        return -samples.spare_energy / noise - energies(samples.values / np.sqrt(self._variances(powers, noise)))

    def unknown(self, powers: Array, noise: Array) -> Array:
        """The covariance of a tap's errors over its power, (F, Q, Q), behind an LMMSE filter for equal `powers`."""
        gains = 1 / (1 + noise[:, None] / (table(self._strengths) * powers[:, None]))
        return np.eye(self.basis.size) - (gains @ table(self._tap_forms)).reshape(-1, self.basis.size, self.basis.size)

    def equations(self, residual: Array, coefficients: Array, noise: Array, powers: Array) -> tuple[Array, Array]:
        """A^H y and each tap's A^H A, both over the `noise`, from the `residual` that some `coefficients` leave of y.

        Where the pilots mix the taps, they are parted by an LMMSE filter for taps of equal `powers`. The result is what
        it adds to that prior, as if each tap had been observed alone (Rangan, Schniter and Fletcher, 2019).
        """
        if self._matrix.shape[1] == self.basis.size:
            gram = table(self._gram) / noise[:, None, None]
            matched = _times(residual / noise[:, None, None, None], table(self._adjoint)).reshape(coefficients.shape)
        else:
            gains = np.linalg.inv(self.unknown(powers, noise))
            gram = (gains - np.eye(self.basis.size)) / powers[:, None, None]
            filtered = residual / self._variances(powers, noise)
            matched = real_product(_times(filtered, table(self._adjoint)).reshape(coefficients.shape), gains)
        return matched + real_product(coefficients, gram), gram


def _times(values: Array, matrix: Array) -> Array:
    """One product for the whole batch, which is quicker than one for each frame."""
    return (values.reshape(-1, values.shape[-1]) @ matrix).reshape(*values.shape[:-1], -1)


def _power_in(form: Array, coefficients: Array) -> Array:
    """A quadratic `form` in each tap's coefficients, summed over the taps that reach one antenna."""
    return (_times(coefficients, table(form)) * coefficients.conj()).real.sum(axis=(2, 3, 4)).mean(axis=1)


def _plain_basis(layout: Layout, max_doppler_bins: float) -> BasisExpansion:
    assert layout.pilots is not None
    return BasisExpansion(layout, max_doppler_bins, np.zeros((layout.layers, layout.pilots.taps), int))


def clean_places(layout: Layout) -> Array:
    """The symbols on which the estimator listens. A channel's change within a symbol reaches the empty subcarriers."""
    assert layout.pilots is not None
    return ~layout.is_data | layout.pilots.mask if layout.on_subcarriers else layout.pilots.mask


class AnyPilots(PilotPattern):
    """All taps are one group. Each column of A is the pilots, sent through one basis function on one tap."""

    def __init__(self, layout: Layout, max_doppler_bins: float) -> None:
        self._layout, self._is_clean = layout, clean_places(layout)
        basis = _plain_basis(layout, max_doppler_bins)
        functions = np.moveaxis(basis.in_blocks(np.arange(layout.geometry.rows)), -1, 0)

        def columns(blocks: Array, taps: Iterable[int]) -> Iterator[Array]:
            for signal, tap in itertools.product(layout.guard.add(unpack(blocks, layout.blocks)[0]), taps):
                delayed = layout.geometry.gather(window(signal, -tap, signal.size))
                yield self._samples(pack((functions * delayed)[None]))[0][0, :, 0]

        matrix = np.concatenate(list(columns(pilot_blocks(layout), range(basis.shape[1])))).T
        super().__init__(basis, len(matrix), matrix)
        # Random data, sent in the same way, show how much of them the pilots hear.
        rng, shape = np.random.default_rng(0), (1, layout.layers, *layout.is_data.shape)
        noises = (pack(np.exp(2j * np.pi * rng.random(shape))) for _ in range(max(512 // len(matrix), 1)))
        taps = np.linspace(0, basis.shape[1] - 1, 3).astype(int)
        leaks = np.hstack([each for symbols in noises for each in columns(layout.data_blocks(symbols), taps)])
        self._leak_form = (leaks @ leaks.conj().T).real / leaks.shape[1]

    def leak(self, coefficients: Array, response: Response, unknown_data: Array) -> Array:
        return _power_in(self._leak_form, coefficients) * unknown_data

    @per_device
    def _places(self) -> DataPlaces:
        return DataPlaces(self._layout.transform, self._is_clean)

    def _samples(self, received: Array) -> tuple[Array, Array]:
        rows = received[:, :, : self._layout.rows]
        samples = self._places().values(self._layout.from_blocks(aligned(rows, rows.dtype))).astype(complex)
        return samples[:, :, None], energies(samples)


class EmbeddedPilots(PilotPattern):
    """The rows after an embedded pilot are the taps times its amplitude (Raviteja, Phan and Hong, 2019)."""

    def __init__(self, layout: Layout, max_doppler_bins: float) -> None:
        pilots = layout.embedded
        assert pilots is not None
        self._rows = slice(pilots.first_row, layout.grid.delay_bins)
        basis = BasisExpansion(layout, max_doppler_bins, pilots.tap_rows - pilots.first_row)
        matrix = basis.at(pilots.first_row + basis.block_starts) * pilots.amplitude
        super().__init__(basis, (layout.grid.delay_bins - pilots.first_row) * layout.blocks, matrix)

    def _samples(self, received: Array) -> tuple[Array, Array]:
        rows = unpack(received[:, :, self._rows], self.basis.layout.blocks).astype(complex, copy=False)
        return rows[:, :, : self._groups], energies(rows)


def _ici_share(powers: Array, subcarriers: Array) -> float:
    """The mean share of the inter-carrier interference that reaches these `subcarriers` from symbols of these `powers`.

    A channel that changes linearly in an OFDM symbol leaks 3 / ((M^2 - 1) sin^2(pi d / M)) of it to the distance d.
    """
    size = powers.size
    shares = np.r_[0, 1 / np.sin(np.pi * np.arange(1, size) / size) ** 2] * 3 / max(size**2 - 1, 1)
    return np.fft.ifft(np.fft.fft(powers) * np.fft.fft(shares)).real[subcarriers].mean()


class SubcarrierPilots(PilotPattern):
    """Least squares turns an OFDM symbol's pilots into each tap's mean over the symbol."""

    def __init__(self, layout: Layout, max_doppler_bins: float) -> None:
        pilots, size = layout.pilots, layout.grid.delay_bins
        assert pilots is not None
        self._subcarriers, self._symbols = (np.flatnonzero(pilots.values.any(axis=(0, axis))) for axis in (2, 1))
        sent = pilots.values[:, self._subcarriers][..., self._symbols]
        # Without the first antenna's phases on each subcarrier, every antenna's pilots are the same in all symbols.
        first = sent[np.argmax(sent[..., 0] != 0, axis=0), np.arange(self._subcarriers.size)]
        self._derotation = np.abs(first) / first
        taps = np.arange(pilots.taps)
        within_prefix = 1 - np.maximum(taps - layout.grid.guard, 0) / size
        spectra = np.exp(-2j * np.pi / size * np.outer(self._subcarriers, taps)) * within_prefix
        forward = np.hstack([own[:, :1] * self._derotation[:, :1] * spectra for own in sent])
        directions, sizes, mixes = np.linalg.svd(forward, full_matrices=False)
        gain = np.mean(sizes**-2) ** -0.5  # It gives the taps the noise of one received sample, on average.
        self._to_directions, self._to_taps = directions.conj().T, mixes.conj().T * (gain / sizes)
        basis = _plain_basis(layout, max_doppler_bins)
        means, power_form = basis.means_over(size)
        super().__init__(basis, first.size, means[self._symbols] * gain)
        self._change_form = power_form - means.T @ means / layout.blocks
        sources = layout.is_data[:, self._symbols[0]], np.mean(np.abs(pilots.values[..., self._symbols[0]]) ** 2, 0)
        self._from_data, self._from_pilots = (_ici_share(each, self._subcarriers) for each in sources)

    def leak(self, coefficients: Array, response: Response, unknown_data: Array) -> Array:
        ici = _power_in(self._change_form, coefficients)
        if response.isi_rows:  # The block before brings this power, and as much is missing of this one.
            ici += 2 * response.isi_power.sum(axis=2).mean(axis=(1, 2)) / response.rows
        return ici * (self._from_data * unknown_data + self._from_pilots)

    def _samples(self, received: Array) -> tuple[Array, Array]:
        grid = self.basis.layout.grid
        carriers = unpack(fft_columns(received, grid.delay_bins)[:, :, self._subcarriers], grid.doppler_bins)
        at_pilots = carriers[..., self._symbols].astype(complex, order="C") * table(self._derotation)
        along = table(self._to_directions) @ at_pilots
        taps = table(self._to_taps) @ along
        return taps, energies(at_pilots) - energies(along) + energies(taps)


class SuperimposedPilots(PilotPattern):
    """The delayed copies of white pilots are orthogonal, so correlation gives each tap (Mishra et al., 2022)."""

    def __init__(self, layout: Layout, max_doppler_bins: float) -> None:
        basis = _plain_basis(layout, max_doppler_bins)
        self._correlator = Correlator.of(basis)
        energy = row_energies(pilot_blocks(layout))[0, 0].sum()
        functions = basis.in_blocks(self._correlator.middle_rows).reshape(-1, basis.size)
        shares = np.repeat(self._correlator.lengths, layout.blocks)[:, None]
        self._sizes = np.sqrt(shares * energy / shares.sum())
        super().__init__(basis, layout.grid.samples, functions * self._sizes)

    @per_device
    def _sent(self) -> Array:
        return pilot_blocks(self.basis.layout)

    def _samples(self, received: Array) -> tuple[Array, Array]:
        sums = self._correlator(self._sent(), received).astype(complex, copy=False)
        samples = sums.reshape(*sums.shape[:2], self._groups, -1) / self._sizes[:, 0]
        return samples, row_energies(received).astype(float).sum(axis=(1, 2))


def matrix_entries(layout: Layout, max_doppler_bins: float) -> int:
    """The size of the largest matrix of `AnyPilots`."""
    assert layout.pilots is not None
    unknowns = layout.layers * layout.pilots.taps * function_count(max_doppler_bins)
    return unknowns * max(int(clean_places(layout).sum()), unknowns)


def pattern_kind(layout: Layout, max_doppler_bins: float) -> Callable[[Layout, float], PilotPattern]:
    assert layout.pilots is not None
    if layout.pilots.pattern == "dmrs" and matrix_entries(layout, max_doppler_bins) > _MOST_DMRS_ENTRIES:
        return SubcarrierPilots
    shortcuts = {"embedded": EmbeddedPilots, "comb": SubcarrierPilots, "superimposed": SuperimposedPilots}
    return shortcuts.get(layout.pilots.pattern, AnyPilots)
