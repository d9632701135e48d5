"""OFDM's single-tap equaliser, and the variance that each estimate deserves.

The MMSE estimate, rid of its bias, is Y / H, with variance (noise + ICI) / |H|^2.
"""

import numpy as np

from otfs_jit.compiler import kernel
from otfs_jit.lanes import conj, mac, maximum, power, real, splat
from otfs_jit.memory import Array, empty, get, load, put, store
from otfs_jit.vector_types import LANES
from otfs_link.channel.response import Response
from otfs_link.detect.rake_delay_time import LEAST_POWER
from otfs_link.waveform.column_fft import fft_columns
from otfs_link.waveform.demapper import Soft, per_row

# A subcarrier k places away causes the share 3 / (pi k)^2 of the interference.
_NEXT, _SECOND = 3 / np.pi**2, 3 / (2 * np.pi) ** 2
_FAR = 1 - 2 * (_NEXT + _SECOND)


@kernel
def _divide(carriers: Array, spectrum: Array, interference: Array, share: float, noise: float, out: Soft) -> None:
    width = carriers.shape[2]
    for f in range(carriers.shape[0]):
        for column in range(0, width, LANES):
            h = get(spectrum, f, column)
            inverse = 1.0 / maximum(power(h), LEAST_POWER)
            leak = maximum(real(get(interference, f, column)), 0.0) * share
            put(out.values, f, column, get(carriers, f, column) * conj(h) * inverse)
            store(out.variances, f * width + column, (leak + noise) * inverse)


@kernel
def _add_known(left: Array, spectrum: Array, interference: Array, known: Soft, noise: float, out: Soft) -> None:
    rows, width, spread = left.shape[0], left.shape[2], known.variances
    for column in range(0, width, LANES):
        far = splat(0.0)
        for f in range(rows):
            far += load(spread, f * width + column) * (_FAR / rows)
        for f in range(rows):
            near = far
            for step, weight in (1, _NEXT), (2, _SECOND):
                below, above = (f - step + 2 * rows) % rows, (f + step) % rows
                near += (load(spread, below * width + column) + load(spread, above * width + column)) * weight
            h = get(spectrum, f, column)
            inverse = 1.0 / maximum(power(h), LEAST_POWER)
            leak = maximum(real(get(interference, f, column)), 0.0) * near
            put(out.values, f, column, mac(get(known.values, f, column), get(left, f, column) * conj(h), inverse))
            store(out.variances, f * width + column, (leak + noise) * inverse)


def equalise(received: Array, response: Response, noise: float, *, counts_interference: bool = True) -> Soft:
    carriers = fft_columns(received, response.rows)
    out = Soft(carriers, empty((response.rows, response.width)))
    _divide(carriers, response.mean_spectrum, response.carrier_interference, float(counts_interference), noise, out)
    return out


def flatten(soft: Soft, blocks: int) -> Soft:
    """The MMSE-equalised frame with one gain and one variance for all its symbols."""
    gains = 1 / (1 + soft.variances)
    gain = max(float(gains[:, :blocks].mean(dtype=np.float64)), LEAST_POWER)
    missed = float((soft.variances * gains)[:, :blocks].mean(dtype=np.float64))
    return Soft(soft.values * (gains / np.float32(gain))[:, None], per_row(missed / gain, len(gains)))


def cancel_interference(received: Array, response: Response, noise: float, known: Soft) -> Soft:
    """Equalise again, after taking away what the subcarriers' means, `known`, leak into one another."""
    blocks = fft_columns(known.values, response.rows, inverse=True)
    left = fft_columns(response.residual(received, blocks), response.rows)
    out = Soft(left, empty(known.variances.shape))
    _add_known(left, response.mean_spectrum, response.carrier_interference, known, noise, out)
    return out
