"""What each pilot pattern observes of the basis expansion's coefficients C, (R, T, L, Q): y = A C + noise.

A pattern takes y from the received blocks, and forms the normal equations A^H y and A^H A, which `fit.py` solves.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import pack, unpack
from otfs_link.ops.fft.columns import fft_columns
from otfs_link.ops.resampling import window
from otfs_link.ops.transforms import DataPlaces
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.estimation.fit import Fit, Gram, NormalEquations, energy
from otfs_link.phy.estimation.wiener import Profile
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.pilots import Pilots

_QUIET = 1e-5  # The channel hardly reaches a direction of y with less than this share of the strongest one's power.
_RIDGE = 1e-3  # It regularises the first, rough solution for chirps.


def pilot_blocks(layout: Layout) -> Array:
    """The sent blocks of one frame that has no data."""
    return layout.sent_blocks(layout.no_symbols(1))


class PilotSamples(NamedTuple):
    """What one frame's pilots show."""

    values: Array
    """They are y, (R, groups, rows of A), with the noise of one received sample."""
    noise_energy: float
    """The energy of the pilots' samples that no channel could explain."""
    power: float
    """The mean power of the whole received frame."""


class PilotPattern(ABC):
    """An antenna's coefficients fall into equal groups, and the same `matrix` A observes each.

    The pilots arrive on so many `samples` of one antenna. The columns of `quiet` are directions of y that hold little
    but noise.
    """

    row: float | None = None
    """The row at which every block shows the taps, if they do."""
    taps_overlap = False
    leak_from_data = 0.0
    leak_from_pilots = 0.0
    """The two leaks are the shares of the inter-carrier interference that reach the pilots."""

    def __init__(self, basis: BasisExpansion, samples: int, matrix: Array, gram: Array, quiet: Array) -> None:
        self.basis = basis
        self.samples = samples
        self._matrix = matrix
        self._groups = math.prod(basis.shape) // matrix.shape[1]
        self._gram = Gram(gram, basis.bands)
        self._quiet = quiet
        self.quiet_samples = samples - self._groups * (len(matrix) - energy(quiet))
        """How many samples `first_noise` rests on."""

    @abstractmethod
    def observe(self, received: Array) -> tuple[Array, Array]:
        """The `values` and the `noise_energy` of each frame of the received blocks."""

    def predict(self, coefficients: Array) -> Array:
        """A C, which is y without noise."""
        return coefficients.reshape(len(coefficients), self._groups, -1) @ self._matrix.T

    def _matched(self, values: Array) -> Array:
        """A^H y. It is quicker to conjugate y than A."""
        return (values.conj() @ self._matrix).conj().reshape(-1, *self.basis.shape)

    def first_noise(self, samples: PilotSamples) -> float:
        """A frame's noise, from the directions that the channel reaches least. It errs upwards, but for chance."""
        receive = len(samples.values)
        return (samples.noise_energy + energy(samples.values @ self._quiet)) / (receive * self.quiet_samples)

    def equations(self, values: Array, noise: float, earlier: Fit | None) -> NormalEquations:
        """The normal equations. An `earlier` fit of the same values helps where `taps_overlap`."""
        return NormalEquations(self._matched(values), self._gram, noise)

    def equations_near(self, residual: Array, coefficients: Array, noise: float) -> NormalEquations:
        """The normal equations, from the `residual` that good `coefficients` leave of y.

        Where `taps_overlap`, that cancels the others on each tap. An exact LMMSE estimate is the fit's fixed point.
        """
        return NormalEquations(self._matched(residual) + coefficients @ self._gram.matrix, self._gram, noise)


def _energies(values: Array) -> Array:
    """The energy of each frame."""
    return np.square(np.ascontiguousarray(values).view(float)).reshape(len(values), -1).sum(axis=1)


class _TapPilots(PilotPattern):
    """Pilots that give one sample of every tap in some blocks, so that each tap is a group. A is (blocks, Q)."""

    def __init__(self, basis: BasisExpansion, samples: int, matrix: Array) -> None:
        directions, sizes, _ = np.linalg.svd(matrix)
        strong = int(np.count_nonzero(sizes**2 > _QUIET * sizes[0] ** 2))
        if samples == basis.offsets.size * len(matrix):  # With no sample to spare, the weakest direction must serve.
            strong = min(strong, len(matrix) - 1)
        super().__init__(basis, samples, matrix, matrix.T @ matrix, directions[:, strong:])


class EmbeddedPilots(_TapPilots):
    """The rows after an embedded pilot are the taps times its amplitude (Raviteja, Phan and Hong, 2019)."""

    def __init__(self, layout: Layout, pilots: Pilots, max_doppler_bins: float) -> None:
        self._blocks = layout.blocks
        self.row = pilots.first_row
        self._rows = slice(self.row, layout.grid.delay_bins)
        basis = BasisExpansion(layout, max_doppler_bins, pilots.tap_rows - self.row)
        matrix = basis.at(self.row + basis.block_starts) * pilots.amplitude
        super().__init__(basis, (layout.grid.delay_bins - self.row) * layout.blocks, matrix)

    def observe(self, received: Array) -> tuple[Array, Array]:
        rows = unpack(received[:, :, self._rows], self._blocks)
        return rows[:, :, : self._groups], _energies(rows[:, :, self._groups :])


def _leak(powers: Array, subcarriers: Array) -> float:
    """The mean share of the inter-carrier interference that reaches these `subcarriers` from symbols of these `powers`.

    A channel that changes linearly in an OFDM symbol leaks 3 / ((M^2 - 1) sin^2(pi d / M)) of it to the distance d.
    """
    size = powers.size
    shares = np.r_[0, 1 / np.sin(np.pi * np.arange(1, size) / size) ** 2] * 3 / max(size**2 - 1, 1)
    return np.fft.ifft(np.fft.fft(powers) * np.fft.fft(shares)).real[subcarriers].mean()


class SubcarrierPilots(_TapPilots):
    """Least squares turns an OFDM symbol's pilots into each tap's mean over the symbol."""

    def __init__(self, layout: Layout, pilots: Pilots, max_doppler_bins: float) -> None:
        self._size = size = layout.grid.delay_bins
        self._subcarriers, self._symbols = (np.flatnonzero(pilots.values.any(axis=(0, axis))) for axis in (2, 1))
        sent = pilots.values[:, self._subcarriers][..., self._symbols]
        self._places = DataPlaces(layout.transform, pilots.mask)
        # Without the first antenna's phases on each subcarrier, every antenna's pilots are the same in all symbols.
        first = sent[np.argmax(sent[..., 0] != 0, axis=0), np.arange(self._subcarriers.size)]
        self._derotation = np.abs(first) / first
        taps = np.arange(pilots.taps)
        within_prefix = 1 - np.maximum(taps - layout.grid.guard, 0) / size
        spectra = np.exp(-2j * np.pi / size * np.outer(self._subcarriers, taps)) * within_prefix
        forward = np.hstack([own[:, :1] * self._derotation[:, :1] * spectra for own in sent])
        directions, sizes, mixes = np.linalg.svd(forward, full_matrices=False)
        gain = np.mean(sizes**-2) ** -0.5  # It gives the taps the noise of one received sample, on average.
        self._directions = directions.conj().T
        self._inverse = mixes.conj().T * (gain / sizes)
        self.row = None if pilots.pattern == "dmrs" else (size - 1) / 2
        self.leak_from_data = _leak(layout.is_data[:, self._symbols[0]], self._subcarriers)
        self.leak_from_pilots = _leak(np.mean(np.abs(pilots.values[..., self._symbols[0]]) ** 2, 0), self._subcarriers)
        basis = BasisExpansion(layout, max_doppler_bins, np.zeros((layout.layers, pilots.taps), int))
        super().__init__(basis, first.size, basis.means_over(size)[0][self._symbols] * gain)

    def observe(self, received: Array) -> tuple[Array, Array]:
        at_pilots = self._places.values(fft_columns(received, self._size))
        at_pilots = at_pilots.reshape(*at_pilots.shape[:2], *self._derotation.shape) * self._derotation
        along = self._directions @ at_pilots
        return self._inverse @ along, np.maximum(_energies(at_pilots) - _energies(along), 0)


class ChirpPilots(PilotPattern):
    """A chirp's delayed copies overlap by their Doppler tails, so all taps are one group (Bemani et al., 2023)."""

    taps_overlap = True

    def __init__(self, layout: Layout, pilots: Pilots, max_doppler_bins: float) -> None:
        self._layout = layout
        self._places = DataPlaces(layout.transform, pilots.mask)
        self.row = (layout.grid.delay_bins - 1) / 2
        basis = BasisExpansion(layout, max_doppler_bins, np.zeros((layout.layers, pilots.taps), int))
        functions = np.moveaxis(basis.in_blocks(np.arange(layout.grid.delay_bins)), -1, 0)
        responses = []
        for signal in layout.guard.add(unpack(pilot_blocks(layout), layout.blocks)[0]):
            for tap in range(pilots.taps):
                delayed = layout.guard.geometry.gather(window(signal, -tap, signal.size))
                responses.append(self._at_pilots(pack((functions * delayed)[None]))[0])
        directions, matrix = np.linalg.qr(np.concatenate(responses).T)
        self._directions = directions.conj()
        self._normal = matrix.conj().T @ matrix
        by_tap = self._normal.reshape(-1, basis.size, len(responses), basis.size)
        gram = np.einsum("lplq->pq", by_tap).real / len(responses)
        identity = np.eye(len(self._normal))
        sharp, self._rough_inverse = (
            np.linalg.solve(self._normal + ridge * gram.max() * identity, matrix.conj().T).T
            for ridge in (_QUIET, _RIDGE)
        )
        # The rough inverse takes a slow channel's slope for noise, but leaves more samples.
        for inverse in sharp, self._rough_inverse:
            quiet = np.eye(len(matrix)) - inverse @ matrix.T
            if len(directions) - len(matrix) + energy(quiet) >= 1:
                break
        super().__init__(basis, len(directions), matrix, gram, quiet)

    def _at_pilots(self, blocks: Array) -> Array:
        """The symbols of these blocks where the pilots arrive, (F, R, samples)."""
        return self._places.values(self._layout.from_blocks(blocks)).astype(complex)

    def observe(self, received: Array) -> tuple[Array, Array]:
        at_pilots = self._at_pilots(received)
        values = at_pilots @ self._directions
        return values[:, :, None], np.maximum(_energies(at_pilots) - _energies(values), 0)

    def _lmmse(self, values: Array, noise: float, profile: Profile) -> Array:
        """The exact LMMSE estimate of C = B^T w for white w, where B is the part of the `profile` above the noise."""
        transmit, taps, size = self.basis.shape
        roots = profile.rows[profile.powers * self._gram.matrix.max() > noise]
        unknowns = transmit * len(roots) * size
        half = roots @ self._normal.view(float).reshape(transmit, taps, -1)
        normal = (roots @ half.reshape(transmit * unknowns, taps, 2 * size)).view(complex).reshape(unknowns, unknowns)
        matched = (roots @ self._matched(values)).reshape(len(values), unknowns)
        normal.flat[:: unknowns + 1] += noise
        return roots.T @ np.linalg.solve(normal, matched.T).T.reshape(len(values), transmit, len(roots), size)

    def equations(self, values: Array, noise: float, earlier: Fit | None) -> NormalEquations:
        means = self._lmmse(values, noise, earlier.profile) if earlier else values @ self._rough_inverse
        return self.equations_near(values - self.predict(means), means.reshape(-1, *self.basis.shape), noise)


def pilot_pattern(layout: Layout, max_doppler_bins: float) -> PilotPattern:
    if layout.embedded:
        return EmbeddedPilots(layout, layout.embedded, max_doppler_bins)
    assert layout.on_grid is not None
    kind = ChirpPilots if layout.on_grid.pattern == "chirp" else SubcarrierPilots
    return kind(layout, layout.on_grid, max_doppler_bins)
