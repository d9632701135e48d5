"""The variance of the noise plus interference (NPI) after maximal ratio combining, section V-B of the paper:

    sigma_m^2 = (1 / N) sum over taps l of eta_(m,l) tr(C_(m+l))       (81)

tr(C_m) / N is the variance of the residual dy_m over the blocks, (80). eta_(m,l) is the mean over the blocks of
|nu_(m+l,l) / d_m|^2. Variances are (frames, layers, M').
"""

import numpy as np

from otfs_jit import LANES, Array, empty, kernel, load, store
from otfs_jit.lanes import maximum, power, splat, total
from otfs_link.ops.planes import row_energies
from otfs_link.phy.channel.propagation.gains import Taps, tap_gain
from otfs_link.phy.channel.propagation.response import Response
from otfs_link.phy.detection.rake.delay_time import LEAST_POWER

_POOLED_SAMPLES = 16  # the weight of the frame's mean residual power relative to a row's N samples
_STRETCHES = 16  # of a block, within which the branches' weights are taken as constant


@kernel
def _weigh_residual(taps: Taps, powers: Array, stride: int, etas: Array, gains: Array, variances: Array) -> None:
    """Add N times the sum over the branches of eta_(m,l) powers[m + l] to variances[m].

    eta is computed once every `stride` rows.

    `etas` and `gains` are scratch, with a vector for each branch: the sum so far of |nu / d|^2, and |nu|^2.
    """
    frames, transmit, rows = variances.shape
    count = taps.delays.size
    receive = powers.shape[1]
    branches = receive * count
    for frame in range(frames):
        for layer in range(transmit):
            for first in range(0, rows, stride):
                stop = min(first + stride, rows)
                for branch in range(branches):
                    store(etas, branch * LANES, splat(0.0))
                for column in range(0, taps.b.shape[3], LANES):
                    d = splat(0.0)
                    for r, tap in np.ndindex((receive, count)):
                        row = (first + stop) // 2 + taps.delays[tap]
                        nu = tap_gain(taps, frame, r * transmit + layer, tap, row, column, d)
                        store(gains, (r * count + tap) * LANES, power(nu))
                        d += power(nu)  # (59)
                    inverse = 1.0 / maximum(d, LEAST_POWER)
                    for at in range(0, branches * LANES, LANES):
                        store(etas, at, load(etas, at) + load(gains, at) * inverse * inverse)
                for r, tap in np.ndindex((receive, count)):
                    eta = total(load(etas, (r * count + tap) * LANES))  # times N
                    delayed = powers[frame, r][taps.delays[tap] :]
                    for m in range(np.uint64(first), np.uint64(stop)):
                        variances[frame, layer, m] += eta * delayed[m]  # (81)


def _through_combiner(response: Response, powers: Array, rows: int, stride: int) -> Array:
    variances = np.zeros((response.frames, response.transmit, rows))
    etas, gains = empty((2, response.receive * response.delays.size, LANES))
    _weigh_residual(response.padded_taps, powers, stride, etas, gains, variances)
    return variances / response.blocks  # eta is a mean over the blocks


def npi_variances(residual: Array, response: Response, rows: int) -> Array:
    """Return the variances of (81), with a last axis of 1, so that they broadcast to the symbols."""
    means = residual.sum(axis=-1) / response.blocks
    powers = row_energies(residual) / response.blocks - np.square(means).sum(axis=-1)  # tr(C_m) / N, (80)
    return _through_combiner(response, np.maximum(powers, 0), rows, 1)[..., None]


def pooled_npi_variances(residual: Array, response: Response, rows: int) -> Array:
    """Return (81) with each row's residual power shrunk towards the frame's mean, which makes it less noisy."""
    energies = row_energies(residual)
    pooled = _POOLED_SAMPLES * energies[..., :rows].sum(axis=-1, keepdims=True) / (rows * response.blocks)
    powers = (energies + pooled) / (response.blocks + _POOLED_SAMPLES)
    return _through_combiner(response, powers, rows, max(1, rows // _STRETCHES))
