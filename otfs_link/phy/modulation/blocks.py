"""The mapper and demapper on plain arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from codes.floats import chunks
from otfs_jit import Array, running_on
from otfs_link.base.checks import bit_array, finite_array, one_of, variance_array
from otfs_link.ops.demapper import bit_llrs, level_metrics
from otfs_link.phy.modulation.constellation import constellation_of

_LEAST_VARIANCE = 1e-100
_FARTHEST = 1e100


def qam_points(qam: int, constellation: Any = "qam", rate: float | None = None) -> Array:
    """Return the points, (qam,) complex128 of unit mean energy. Point i carries the bits of i, most significant first.

    `constellation` is as `frame.constellation` in a study. "nu-qam" needs the code's `rate`.

    >>> (qam_points(16)[:4] * np.sqrt(10)).round()
    array([1.+1.j, 1.+3.j, 3.+1.j, 3.+3.j])
    >>> np.angle(qam_points(8, "psk")[:4], deg=True).round()
    array([  0.,  45., 135.,  90.])
    """
    return constellation_of(qam, constellation, rate).points.copy()


@running_on(None)
def map_qam(bits: ArrayLike, qam: int, constellation: Any = "qam", rate: float | None = None) -> Array:
    """Map bits (..., S log2(qam)) to `qam_points` (..., S) complex128. Square QAM has the labels of TS 38.211 5.1.

    >>> (map_qam([0, 0, 1, 1, 1, 0, 0, 0], qam=16) * np.sqrt(10)).round()
    array([ 3.+3.j, -1.+1.j])
    """
    checked = bit_array("bits", bits)
    chosen = constellation_of(qam, constellation, rate)
    count = chosen.bits
    if checked.shape[-1] % count:
        raise ValueError(f"bits must have a multiple of {count} along the last axis, not shape {checked.shape}")
    labels = np.zeros((*checked.shape[:-1], checked.shape[-1] // count), np.int16)
    for bit in range(count):
        labels = 2 * labels + checked[..., bit::count]
    return chosen.points[labels]


@running_on(None)
def demap_qam(
    symbols: ArrayLike, variance: ArrayLike, qam: int, method: str = "exact", constellation: Any = "qam",
    rate: float | None = None,
) -> Array:  # fmt: skip
    """Demap symbols (..., S) in complex noise of `variance` to LLRs log P(0) / P(1), (..., S log2(qam)) float64.

    `variance` broadcasts to the symbols. `method` is "exact" (log-MAP) or "max-log". The rest is as for `qam_points`.

    >>> demap_qam([0.5 - 1j], variance=np.sqrt(2), qam=4).round(4)
    array([ 1., -2.])
    """
    values = finite_array("symbols", symbols, np.complex128)
    chosen = constellation_of(qam, constellation, rate)
    exact = one_of("method", method, ("exact", "max-log")) == "exact"
    if not values.ndim:
        raise ValueError("symbols must have shape (..., symbols), not ()")
    variances = np.broadcast_to(variance_array(variance, values.shape), values.shape).clip(_LEAST_VARIANCE).ravel()
    estimates = values.view(float).clip(-_FARTHEST, _FARTHEST).view(complex).ravel()
    llrs = np.empty((values.size, chosen.bits))
    for part in chunks(values.size, 2 * chosen.levels.size):
        llrs[part] = bit_llrs(level_metrics(estimates[part], variances[part], chosen), exact).T
    return llrs.reshape(*values.shape[:-1], values.shape[-1] * chosen.bits)
