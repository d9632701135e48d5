"""The error of a channel estimate."""

import functools

import numpy as np
from numpy.polynomial import legendre

from otfs_jit import LANES, Array, Operation, kernel, to_host
from otfs_jit.lanes import mac, power, splat, total
from otfs_link.ops.arrays import combine
from otfs_link.ops.channel.taps import TapGains, Taps, tap_gain

_NODES = 12


@Operation
def error_energies(estimate: TapGains, truth: TapGains) -> Array:
    """The energies per received sample of the estimate's error and of the channel, (frames, 2)."""
    taps = np.arange(max(estimate.delays[-1], truth.delays[-1]) + 1)[:, None]
    rows, weights = _quadrature(truth.rows)
    found, true = (
        np.einsum("kl,f,frtlmn->frtkmn", taps == each.delays, each.scale, each.gains(rows))
        for each in (estimate, truth)
    )
    by_row = (to_host(np.square(np.abs(each)).sum(axis=(2, 3)).mean(axis=(1, 3))) for each in (found - true, true))
    return np.column_stack([each @ weights / truth.rows for each in by_row])


@kernel
def _differences(x: Taps, y: Taps, tap_pairs: Array, rows: Array, weights: Array, energies: Array) -> None:
    zero = splat(0.0)
    for frame in range(energies.shape[0]):
        for link in range(y.b.shape[1] // y.columns.size):
            for i in range(tap_pairs.shape[0]):
                for column in range(0, y.b.shape[3], LANES):
                    error = energy = zero
                    for node in range(rows.size):
                        m = rows[node]
                        weight = weights[node]
                        one = other = splat(0j)
                        if tap_pairs[i, 0] >= 0:
                            one = tap_gain(x, frame, link, tap_pairs[i, 0], m, column, zero)
                        if tap_pairs[i, 1] >= 0:
                            other = tap_gain(y, frame, link, tap_pairs[i, 1], m, column, zero)
                        error = mac(error, power(one - other), weight)
                        energy = mac(energy, power(other), weight)
                    energies[frame, 0] += total(error)
                    energies[frame, 1] += total(energy)


@functools.cache
def _quadrature(rows: int) -> tuple[Array, Array]:
    """A few rows, and weights that sum any smooth function over a block. Pilots follow no faster channel."""
    if rows <= 8 * _NODES:
        return np.arange(rows), np.ones(rows)
    nodes = np.rint((legendre.leggauss(_NODES)[0] + 1) / 2 * (rows - 1)).astype(int)
    polynomials = legendre.legvander(np.linspace(-1, 1, rows), _NODES - 1)
    return nodes, np.linalg.solve(polynomials[nodes].T, polynomials.sum(axis=0))


@error_energies.on_cpu
def _(estimate: TapGains, truth: TapGains) -> Array:
    if ((ratios := estimate.scale / truth.scale) != 1).any():
        b = combine(estimate.b, ratios.reshape(-1, 1, 1, 1, 1))
        estimate = TapGains(estimate.basis, b, estimate.geometry, truth.scale)
    tap_pairs = np.full((max(estimate.delays[-1], truth.delays[-1]) + 1, 2), -1)
    for side, response in enumerate((estimate, truth)):
        tap_pairs[response.delays, side] = np.arange(response.delays.size)
    energies = np.zeros((truth.frames, 2))
    _differences(estimate.taps, truth.taps, tap_pairs[(tap_pairs >= 0).any(axis=1)], *_quadrature(truth.rows), energies)
    return energies * (truth.scale**2 / (truth.rows * truth.blocks * truth.receive))[:, None]
