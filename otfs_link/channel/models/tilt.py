"""Importance sampling of deep fades, by an exponential tilt of the energy that a frame receives.

Given the paths' delays and Dopplers, that energy is E = z^H R z in their white gains z. The density of z times
e^(-t E) is Gaussian again, with the covariance (I + t R)^-1, so a tilted draw shrinks each eigenmode of R
(Bucklew, "Introduction to Rare Event Simulation", chapter 5). Paths that a frame cannot tell apart share their
modes, and the weights spread only as much as the frame has diversity.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy

from otfs_jit.memory import Array

# The tilt t is mixed with t / 3 and with plain draws, which bound every weight (Hesterberg's defensive mixture).
_FACTORS = np.array([0, 1 / 3, 1])
_SHARES = np.array([0.1, 0.15, 0.75])
MOST_WEIGHT = 1 / float(_SHARES[0])
_LEAST_ENERGY = 1e-9  # of a mode, beside the strongest: below it, its vector is rounding


@dataclasses.dataclass(frozen=True)
class Tilt:
    """`strength` is t, and 0 is plain sampling."""

    strength: float = 0.0
    of_each_path: bool = False
    """As in formats 1 and 2 of the store: R is cut to its diagonal, and each transmission is mixed anew."""
    shares: Array | None = None
    """(frames, 3), for a retransmission: how likely each part of the mixture is, given the channels so far."""

    def of(self, frames: Array | slice) -> "Tilt":
        return self if self.shares is None else dataclasses.replace(self, shares=self.shares[frames])


PLAIN = Tilt()


class Modes(NamedTuple):
    """R = V diag(energies) V^H for each frame. Modes without energy have a vector of zeros."""

    vectors: Array  # (frames, paths, modes)
    energies: Array  # (frames, modes)


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def delay_factor(taps: Array) -> Array:
    """D (rank, paths), such that D^T D holds the products of the paths' `taps` (paths, taps)."""
    _, sizes, directions = np.linalg.svd(taps.T, full_matrices=False)
    kept = sizes**2 > _LEAST_ENERGY * sizes[0] ** 2
    return sizes[kept, None] * directions[kept]


def time_nodes(max_doppler_bins: float) -> int:
    return math.ceil(math.pi * max_doppler_bins) + 2


def time_factor(dopplers: Array, max_doppler_bins: float) -> Array:
    """T (frames, nodes, paths), such that T^H T holds the mean products of the paths' phasors over the frame.

    `dopplers` (frames, paths) are in bins. The mean is taken by Gauss-Legendre quadrature.
    """
    times, spans = scipy.special.roots_legendre(time_nodes(max_doppler_bins))
    return np.sqrt(spans / 2)[:, None] * np.exp(1j * np.pi * (times[:, None] + 1) * dopplers[:, None, :])


def energy_modes(by_delay: Array, by_time: Array) -> Modes:
    """Of R, which is D^T D times T^H T element by element, through the smaller of its two Gram matrices."""
    frames, times, paths = by_time.shape
    if paths <= times * len(by_delay):
        energies, vectors = np.linalg.eigh(by_delay.T @ by_delay * (adjoint(by_time) @ by_time))
    else:
        root = (by_delay[:, None] * by_time[:, None]).reshape(frames, -1, paths)
        energies, left = np.linalg.eigh(root @ adjoint(root))
        vectors = adjoint(root) @ left / np.sqrt(np.maximum(energies, 1e-300))[:, None]
    kept = energies > _LEAST_ENERGY * energies[:, -1:]
    return Modes(np.where(kept[:, None], vectors, 0), np.where(kept, energies, 0))


def _energies(amplitudes: Array) -> Array:
    """Frame by frame, so that the batch changes no digit."""
    return np.array([np.vdot(frame, frame).real for frame in amplitudes])


def tilted(amplitudes: Array, variances: Array, offsets: Array, tilt: Tilt, lots: Array) -> tuple[Array, Array, Array]:
    """Tilt independent `amplitudes` y ~ CN(0, v), (frames, ...), of which a frame receives E = sum |y + m|^2.

    The `offsets` m are a line of sight. A tilted amplitude is CN(-m t v / (1 + t v), v / (1 + t v)), and its density
    over the plain one is (1 + t v) exp(t |m|^2 / (1 + t v) - t |y + m|^2). `lots` choose the part of the mixture.
    Returns the amplitudes; the weights, each the plain density over the mixture's; and the next `Tilt.shares`.
    """
    frames = len(amplitudes)
    shares = np.broadcast_to(_SHARES if tilt.shares is None else tilt.shares, (frames, _SHARES.size))
    strengths = tilt.strength * _FACTORS
    chosen = strengths[np.sum(np.cumsum(shares[:, :-1], axis=1) < lots[:, None], axis=1)]
    shrink = 1 + variances * chosen[:, None, None]
    drawn = amplitudes / np.sqrt(shrink) - offsets * (1 - 1 / shrink)

    growths = 1 + strengths[:, None, None, None] * variances
    normalisers = np.log(growths) + strengths[:, None, None, None] * np.abs(offsets) ** 2 / growths
    log_ratios = normalisers.reshape(strengths.size, frames, -1).sum(axis=2).T
    log_ratios = log_ratios - strengths * _energies(drawn + offsets)[:, None]
    with np.errstate(divide="ignore"):
        log_parts = log_ratios + np.log(shares)
    log_mixtures = np.logaddexp.reduce(log_parts, axis=1)
    weights = np.array([math.exp(min(-each, 700)) for each in log_mixtures.tolist()])
    return drawn, weights, np.exp(log_parts - log_mixtures[:, None])
