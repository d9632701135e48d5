"""What each pilot pattern observes of the basis expansion's coefficients C, (R, T, L, Q): y = A C + noise.

A pattern takes y from the received signal, and forms the normal equations A^H y and A^H A, which `fit.py` solves.
"""

import math
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.ops.column_fft import fft_columns
from otfs_link.ops.planes import from_planes, to_planes
from otfs_link.ops.resampling import window
from otfs_link.phy.estimation.basis import BasisExpansion
from otfs_link.phy.estimation.fit import NormalEquations, modes
from otfs_link.phy.estimation.wiener import Profile
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.pilots import Embedded, OnGrid

_QUIET = 1e-5  # relative to the strongest direction; the channel hardly reaches a weaker one
_RIDGE = 1e-3  # of the first, rough solution for chirps


class PilotSamples(NamedTuple):
    """Of a batch or a frame. `values` have the noise of one received sample."""

    values: Array
    noise_energy: Array
    """The energy of the pilots' samples that no channel could explain."""


def _energies(values: Array) -> Array:
    parts = np.ascontiguousarray(values).reshape(len(values), -1).view(float)
    return np.square(parts).sum(axis=1)


class PilotPattern:
    basis: BasisExpansion
    samples: int
    """How many received values hold pilots, at one antenna."""
    quiet_samples: float
    """How many of them `first_noise` rests on."""
    row: float | None = None
    """The row at which every block shows the taps, if they do."""
    taps_overlap = False
    leaks: tuple[float, float] = 0.0, 0.0
    """The shares of the inter-carrier interference that reach the pilots from the data and from one another."""

    def observe(self, received: Array) -> PilotSamples:
        raise NotImplementedError

    def predict(self, coefficients: Array) -> Array:
        """The `values` of a frame without noise."""
        raise NotImplementedError

    def first_noise(self, values: Array, noise_energy: float) -> float:
        """A frame's noise, from the directions that the channel reaches least. It errs upwards, but for chance."""
        raise NotImplementedError

    def equations(self, values: Array, noise: float, profile: Profile | None) -> NormalEquations:
        """`profile` is that of an earlier `Fit` of the same values, which helps where `taps_overlap`."""
        raise NotImplementedError

    def equations_near(self, residual: Array, coefficients: Array, noise: float) -> NormalEquations:
        """`residual` is what good `coefficients` leave of the values."""
        raise NotImplementedError


class _TapPilots(PilotPattern):
    """Pilots that give one sample of every tap in some blocks: values (R, T, L, blocks) = C `sampling`^T + noise."""

    def _set_sampling(self, sampling: Array, taps: int) -> None:
        self._sampling = sampling
        self._gram = sampling.T @ sampling
        noise_samples = self.samples - taps * len(sampling)
        self._modes = modes(self._gram, self.basis.bands[0])
        directions, sizes, _ = np.linalg.svd(sampling)
        strong = np.count_nonzero(sizes**2 > _QUIET * sizes[0] ** 2)
        self._quiet = directions[:, min(strong, len(sampling) - (not noise_samples)) :]
        self.quiet_samples = noise_samples + taps * self._quiet.shape[1]

    def predict(self, coefficients: Array) -> Array:
        return coefficients @ self._sampling.T

    def first_noise(self, values: Array, noise_energy: float) -> float:
        quiet = values @ self._quiet
        return (noise_energy + np.vdot(quiet, quiet).real) / (len(values) * self.quiet_samples)

    def equations(self, values: Array, noise: float, profile: Profile | None) -> NormalEquations:
        strengths, vectors = self._modes
        return NormalEquations(values @ (self._sampling / noise), self._gram / noise, (strengths / noise, vectors))

    def equations_near(self, residual: Array, coefficients: Array, noise: float) -> NormalEquations:
        return self.equations(residual + self.predict(coefficients), noise, None)


class EmbeddedPilots(_TapPilots):
    """The rows after an embedded pilot are the taps times its amplitude (Raviteja, Phan and Hong, 2019)."""

    def __init__(self, layout: Layout, pilots: Embedded, max_doppler_bins: float) -> None:
        self._first = pilots.pilot_rows[0]
        self._blocks = layout.blocks
        self._taps = layout.transmit, pilots.taps
        self.basis = BasisExpansion(layout, max_doppler_bins, np.arange(math.prod(self._taps)).reshape(self._taps))
        self._rows = slice(self._first, layout.grid.delay_bins)
        self.row = self._first
        self.samples = (self._rows.stop - self._first) * layout.blocks
        self._set_sampling(
            self.basis.at(self._first + self.basis.block_starts) * pilots.amplitude, math.prod(self._taps)
        )

    def observe(self, received: Array) -> PilotSamples:
        rows = from_planes(received[:, :, self._rows], self._blocks)
        count = math.prod(self._taps)
        values = rows[:, :, :count].reshape(*rows.shape[:2], *self._taps, self._blocks)
        return PilotSamples(values, _energies(rows[:, :, count:]))


class SubcarrierPilots(_TapPilots):
    """Least squares turns an OFDM symbol's pilots into each tap's mean over the symbol."""

    def __init__(self, layout: Layout, max_doppler_bins: float) -> None:
        pilots = layout.on_grid
        self._rows = layout.grid.delay_bins
        assert pilots is not None
        self._taps = layout.transmit, pilots.taps
        self.basis = BasisExpansion(layout, max_doppler_bins, np.zeros(self._taps, int))
        carriers, self._symbols = (np.flatnonzero(pilots.values.any(axis=(0, axis))) for axis in (2, 1))
        sent = pilots.values[:, carriers][..., self._symbols]
        first = sent[np.argmax(sent[..., 0] != 0, axis=0), np.arange(carriers.size)]
        self._unturn = (np.abs(first) / first).T  # what is left of each antenna's pilots is the same in every symbol
        delays = np.exp(-2j * np.pi / self._rows * np.outer(carriers, np.arange(pilots.taps)))
        delays *= 1 - np.maximum(np.arange(pilots.taps) - layout.grid.guard, 0) / self._rows  # beyond the prefix
        forward = np.hstack([(own[:, 0] * self._unturn[0])[:, None] * delays for own in sent])
        directions, sizes, mixes = np.linalg.svd(forward, full_matrices=False)
        gain = np.mean(sizes**-2) ** -0.5
        self._directions = directions.conj()
        self._inverse = mixes.conj() * (gain / sizes)[:, None]
        self._real_parts = 2 * layout.width * carriers + self._symbols[:, None]
        self.samples = self._unturn.size
        self.row = None if pilots.pattern == "dmrs" else (self._rows - 1) / 2
        self._set_sampling(self.basis.over(0, self._rows)[0][self._symbols] * gain, len(mixes))
        distances = np.arange(1, self._rows)
        shares = np.fft.fft(np.r_[0, 1 / np.sin(np.pi * distances / self._rows) ** 2] * 3 / max(self._rows**2 - 1, 1))
        sources = layout.is_data[:, self._symbols[0]], np.mean(np.abs(pilots.values[..., self._symbols[0]]) ** 2, 0)
        from_data, from_pilots = (np.fft.ifft(np.fft.fft(each) * shares).real[carriers].mean() for each in sources)
        self.leaks = from_data, from_pilots

    def observe(self, received: Array) -> PilotSamples:
        (frames, receive) = received.shape[:2]
        carriers = fft_columns(received, self._rows).reshape(frames, receive, -1)
        at_pilots = np.empty((frames, receive, *self._unturn.shape), complex)
        at_pilots.real = carriers.take(self._real_parts, -1)
        at_pilots.imag = carriers.take(self._real_parts + received.shape[-1], -1)
        along = (at_pilots * self._unturn).reshape(frames, -1, at_pilots.shape[-1]) @ self._directions
        values = np.moveaxis((along @ self._inverse).reshape(frames, receive, -1, *self._taps), 2, -1)
        return PilotSamples(np.ascontiguousarray(values), np.maximum(_energies(at_pilots) - _energies(along), 0))


class ChirpPilots(PilotPattern):
    """A chirp's delayed copies overlap by their Doppler tails, so all taps share one A (Bemani et al., 2023)."""

    taps_overlap = True

    def __init__(self, layout: Layout, pilots: OnGrid, max_doppler_bins: float) -> None:
        self._layout = layout
        self._places = tuple(index[pilots.mask] for index in layout.places)
        self.basis = BasisExpansion(layout, max_doppler_bins, np.zeros((layout.transmit, pilots.taps), int))
        self._shape = layout.transmit, pilots.taps, self.basis.size
        self.row = (layout.grid.delay_bins - 1) / 2
        self.samples = int(pilots.mask.sum())
        gains = np.moveaxis(self.basis.in_blocks(np.arange(layout.grid.delay_bins)), -1, 0)
        columns = []
        for signal in layout.guard.add(from_planes(layout.to_blocks(layout.pilot_planes[None]), layout.blocks)[0]):
            for tap in range(pilots.taps):
                delayed = layout.guard.geometry.gather(window(signal, -tap, signal.size))
                columns.append(self._at_pilots(to_planes((gains * delayed)[None], layout.width))[0])
        directions, self._matrix = np.linalg.qr(np.concatenate(columns).T)
        self._directions = directions.conj()
        self._normal = self._matrix.conj().T @ self._matrix
        by_tap = self._normal.reshape(-1, self.basis.size, len(columns), self.basis.size)
        self._gram = np.einsum("lplq->pq", by_tap).real / len(columns)
        self._smoother = self._smoother_with(_RIDGE)
        # The second takes a slow channel's slope for noise, but leaves more samples.
        for smoother in self._smoother_with(_QUIET), self._smoother:
            self._quiet = np.eye(len(self._matrix)) - smoother @ self._matrix.T
            self.quiet_samples = self.samples - len(self._matrix) + np.vdot(self._quiet, self._quiet).real
            if self.quiet_samples >= 1:
                break

    def _smoother_with(self, ridge: float) -> Array:
        loading = ridge * self._gram.max() * np.eye(len(self._normal))
        return np.linalg.solve(self._normal + loading, self._matrix.conj().T).T

    def _at_pilots(self, blocks: Array) -> Array:
        planes = self._layout.from_blocks(blocks)[..., self._places[0], :, self._places[1]]
        return np.ascontiguousarray(np.moveaxis(planes, 0, 2), float).view(complex)[..., 0]

    def observe(self, received: Array) -> PilotSamples:
        at_pilots = self._at_pilots(received)
        values = at_pilots @ self._directions
        return PilotSamples(values, np.maximum(_energies(at_pilots) - _energies(values), 0))

    def predict(self, coefficients: Array) -> Array:
        return coefficients.reshape(len(coefficients), -1) @ self._matrix.T

    def _matched(self, values: Array) -> Array:
        return (values.conj() @ self._matrix).conj().reshape(-1, *self._shape)

    def first_noise(self, values: Array, noise_energy: float) -> float:
        quiet = values @ self._quiet
        return (noise_energy + np.vdot(quiet, quiet).real) / (len(values) * self.quiet_samples)

    def _lmmse(self, values: Array, noise: float, learnt: Profile) -> Array:
        """Exact, for C = B^T w with white w."""
        transmit, taps, size = self._shape
        profile = learnt.rows[learnt.powers * self._gram.max() > noise, :taps]  # what stands out of the noise
        if not len(profile):
            return np.zeros((len(values), *self._shape), complex)
        unknowns = transmit * len(profile) * size
        half = profile @ self._normal.view(float).reshape(transmit, taps, -1)
        normal = (profile @ half.reshape(-1, taps, 2 * size)).view(complex).reshape(unknowns, unknowns)
        matched = (profile @ self._matched(values)).reshape(len(values), unknowns)
        normal.flat[:: unknowns + 1] += noise
        weights = np.linalg.solve(normal, matched.T).T
        return profile.T @ weights.reshape(len(values), transmit, len(profile), size)

    def equations(self, values: Array, noise: float, profile: Profile | None) -> NormalEquations:
        means = values @ self._smoother if profile is None else self._lmmse(values, noise, profile)
        return self.equations_near(values - self.predict(means), means.reshape(-1, *self._shape), noise)

    def equations_near(self, residual: Array, coefficients: Array, noise: float) -> NormalEquations:
        """Each tap, with the others cancelled. An exact LMMSE estimate is the fit's fixed point."""
        return NormalEquations((self._matched(residual) + coefficients @ self._gram) / noise, self._gram / noise)


def pilot_pattern(layout: Layout, max_doppler_bins: float) -> PilotPattern:
    if isinstance(layout.pilots, Embedded):
        return EmbeddedPilots(layout, layout.pilots, max_doppler_bins)
    if layout.on_grid and layout.on_grid.pattern == "chirp":
        return ChirpPilots(layout, layout.on_grid, max_doppler_bins)
    return SubcarrierPilots(layout, max_doppler_bins)
