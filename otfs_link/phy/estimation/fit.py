"""The LMMSE estimate of a batch's coefficients, under a prior that each frame learns from its own observations.

    C = (A^H A + P^-1)^-1 A^H y,   for y = A C + unit noise
    P = (sum over delays i of p_i a_i a_i^T) kron (sum over Doppler bands j of p_j K_j)

a_i has the taps of a path at delay i, and K_j is the covariance of a tap that fades over band j. A^H A is the same Gram
matrix G on every tap, so the eigenvectors of two small matrices solve this. The powers p maximise the marginal
likelihood, by the form of expectation maximisation in sparse Bayesian learning (MacKay, 1992; Tipping, 2001):

    p <- (p found + kept) / expected

`found` is the energy of P^-1 C along a component, and `expected` is its mean under the prior. `kept` is the prior on
the powers: each component keeps so many degrees of freedom, so that one frame's luck never rules it out.
"""

from typing import NamedTuple

import numpy as np

from otfs_jit import Array, table
from otfs_link.phy.channel.taps import tap_weights
from otfs_link.phy.estimation.basis import BasisExpansion

_DELAY_STEPS = 8  # for each sample
_KEPT_BY_DELAY, _KEPT_BY_BAND = 0.005, 0.05
_HASTE = 3  # A falling power takes so many further steps at once, since it would else reach 0 only as 1 / steps.
_TONE_FREEDOM = 1.5  # A tone has three real parameters.
_LEAST_SAVING = 0.5  # in degrees of freedom, for which tones are looked for
_LEAST_TONE = 10.0  # Noise alone seldom gives a tone this energy.
_ROUNDS = 2  # of fitting each of several tones again
_MOST_TONES = 3  # on a tap
_TONE_STEPS = 16  # for each Doppler bin
_CLEAR_NATS = 0.3  # A mode of the delays that raises the likelihood by less may have been learnt from noise.
_TINY = 1e-12


class Prior(NamedTuple):
    """Each frame's powers p. Those of the bands add up to 1."""

    delays: Array
    bands: Array


class Fit(NamedTuple):
    """The estimates of a batch. All but the `coefficients`, (F, R, T, L, Q), hold for each antenna pair alike."""

    coefficients: Array
    errors: Array
    """Summed over the taps, the covariance of the coefficients' errors is this (F, Q, Q) times its transpose."""
    freedom: Array
    """The degrees of freedom that the fit spends on each tap, (F, L)."""
    prior: Prior

    def of(self, frames: Array) -> "Fit":
        return Fit._make([*(each[frames] for each in self[:3]), Prior._make(each[frames] for each in self.prior)])


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def real_product(values: Array, matrices: Array) -> Array:
    """Each frame's complex `values` (F, ..., Q) times its real matrix (F, Q, Q)."""
    return (values.reshape(len(values), -1, values.shape[-1]) @ matrices).reshape(values.shape)


def _inner(x: Array, y: Array) -> Array:
    return (x.conj() * y).sum(axis=-1, keepdims=True)


def _mode_odds(nats: Array) -> Array:
    """The log odds against a mode of the delays in each frame, from how many of its modes are clear."""
    clear = (0 * nats + (nats > _CLEAR_NATS)).sum(axis=1, keepdims=True)
    return np.log((nats.shape[1] - clear + 0.5) / (clear + 0.5))


def _updated(powers: Array, found: Array, expected: Array, kept: float) -> Array:
    expected = np.maximum(expected, _TINY)
    return (powers * found * np.minimum(found / expected, 1) ** _HASTE + kept) / expected


class ChannelPrior:
    """The components a_i and K_j of a basis's channels, and its tones."""

    def __init__(self, basis: BasisExpansion) -> None:
        last_tap = basis.shape[1] - 1
        self._shapes = tap_weights(np.arange(_DELAY_STEPS * last_tap + 1) / _DELAY_STEPS, last_tap, basis.layout.grid)
        self._bands = np.array([mixes @ mixes.T for mixes in basis.bands]).reshape(-1, basis.size**2)
        self._tones = basis.tones(_TONE_STEPS)

    def flat(self, powers: Array) -> Prior:
        """The prior that spreads each frame's power evenly over the delays, and over the bands."""
        delays, bands = (np.full(len(each), 1 / len(each)) for each in (self._shapes, self._bands))
        return Prior(powers[:, None] * delays, (0 * powers[:, None] + 1) * bands)

    def fit(self, matched: Array, gram: Array, prior: Prior, prunes: bool) -> Fit:
        """The estimate from A^H y, which is `matched`, and each frame's `gram`. Its own prior is one step further.

        If it `prunes`, it drops the modes of the delays that the odds are against. A flat prior's modes are arbitrary.
        """
        frames, *_, taps, size = matched.shape
        shapes, bands = table(self._shapes), table(self._bands)
        powers, by_delay = np.linalg.eigh(shapes.T @ (prior.delays[..., None] * shapes))
        root = np.linalg.cholesky((prior.bands @ bands).reshape(-1, size, size) + _TINY * np.eye(size))
        strengths, by_time = np.linalg.eigh(_transposed(root) @ gram @ root)
        powers, strengths, by_time = np.maximum(powers, 0)[..., None], np.maximum(strengths, 0)[:, None], root @ by_time
        left = 1 / (1 + powers * strengths)  # It is the share of each mode's power that the observations leave unknown.

        # Real and imaginary parts, and antenna pairs, are independent observations: (F, L, parts, Q).
        pairs = matched.reshape(frames, -1, taps, size).swapaxes(1, 2)
        parts = np.concatenate([pairs.real, pairs.imag], axis=2)
        count = pairs.shape[2]

        def along_delays(matrices: Array, values: Array) -> Array:
            return (matrices @ values.reshape(frames, taps, -1)).reshape(frames, -1, 2 * count, size)

        parts = along_delays(_transposed(by_delay), parts)
        scores = real_product(parts, by_time) * left[:, :, None]
        estimates = real_product(scores * powers[..., None], _transposed(by_time))

        in_modes = shapes @ by_delay
        found = np.square(along_delays(in_modes, scores)).sum(axis=(2, 3))
        expected = count * (np.square(in_modes) @ (strengths * left).sum(axis=2)[..., None])[..., 0]
        delays = _updated(prior.delays, found, expected, _KEPT_BY_DELAY)

        unexplained = ((parts - real_product(estimates, gram)) * np.sqrt(powers[..., None])).reshape(frames, -1, size)
        observed = gram @ by_time
        known = (observed * (powers * powers * left).sum(axis=1)[:, None]) @ _transposed(observed)
        forms = _transposed(unexplained) @ unexplained, count * (powers.sum(axis=1)[..., None] * gram - known)
        found, expected = (each.reshape(frames, -1) @ bands.T for each in forms)
        weights = _updated(prior.bands, found, expected, _KEPT_BY_BAND)

        nats = (np.square(scores).sum(axis=2) * powers / left + count * np.log(left)).sum(axis=2)
        is_real = (nats > (_mode_odds(nats) if prunes else -np.inf))[..., None]
        estimates = along_delays(by_delay, estimates * is_real[..., None])
        coefficients = (estimates[:, :, :count] + 1j * estimates[:, :, count:]).swapaxes(1, 2).reshape(matched.shape)
        errors = by_time * np.sqrt((powers * left).sum(axis=1))[:, None]
        freedom = (np.square(by_delay) @ ((1 - left) * is_real).sum(axis=2)[..., None])[..., 0]
        return Fit(coefficients, errors, freedom, Prior(delays, weights / weights.sum(axis=1, keepdims=True)))

    def _best_tone(self, matched: Array, gram: Array) -> tuple[Array, Array]:
        """The one tone that explains the most of each tap, and that energy. A parabola gives its frequency."""
        tones = table(self._tones)
        norms = (real_product(0j * gram[:, :1] + tones, gram) * tones.conj()).sum(axis=-1).real + _TINY
        scores = np.square(np.abs(matched @ tones.conj().T)) / norms[:, None, None, None]
        best = scores[..., 1:-1].argmax(axis=-1)
        low, middle, high = (np.take_along_axis(scores, best[..., None] + step, -1) for step in range(3))
        offset = (high - low) / np.maximum(4 * middle - 2 * (low + high), np.abs(high - low) + _TINY)
        sides = tones[best] * (offset - 1) + tones[best + 2] * (offset + 1)
        tone = tones[best + 1] * (1 - offset**2) + sides * (offset / 2)
        found, norm = _inner(tone, matched), _inner(real_product(tone, gram), tone).real + _TINY
        return tone * (found / norm), np.square(np.abs(found)) / norm

    def with_tones(self, matched: Array, gram: Array, fit: Fit) -> Fit:
        """Replace a tap by a few Doppler tones where that promises a lower error by Mallows's Cp (1973).

        A tap of a few paths has fewer parameters than one that fades. Whenever a tone is added, the others are fitted
        again to what the rest leave, as in RELAX (Li and Stoica, 1996).
        """
        if len(self._tones) < 3:
            return fit

        def misfit(coefficients: Array) -> Array:
            return _inner(coefficients, real_product(coefficients, gram) - 2 * matched).real

        coefficients, total, tones = fit.coefficients, 0 * matched, list[Array]()
        freedom = full = 0 * matched[..., :1].real + fit.freedom[:, None, None, :, None]
        least, is_open = misfit(coefficients) + 2 * full, full > 0
        for count in range(1, _MOST_TONES + 1):
            if not (is_open := is_open & (full > count * _TONE_FREEDOM + _LEAST_SAVING)).any():
                break
            tones.append(0 * matched)
            for index in [-1, *list(range(count)) * (_ROUNDS * (count > 1))]:
                total = total - tones[index]
                tones[index], energy = self._best_tone(matched - real_product(total, gram), gram)
                total, is_open = total + tones[index], is_open & (energy > _LEAST_TONE)
            risk = misfit(total) + 2 * count * _TONE_FREEDOM
            is_better = is_open & (risk < least)
            least, coefficients = np.where(is_better, risk, least), np.where(is_better, total, coefficients)
            freedom = np.where(is_better, 0 * least + count * _TONE_FREEDOM, freedom)
        fewer = freedom.mean(axis=(1, 2, 4))
        share = fewer.sum(axis=1) / (fit.freedom.sum(axis=1) + _TINY)
        return Fit(coefficients, fit.errors * np.sqrt(share)[:, None, None], fewer, fit.prior)
