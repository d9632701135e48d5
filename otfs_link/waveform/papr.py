"""The peak-to-average power ratio."""

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit.memory import Array
from otfs_link.checks import finite_array, whole_number

_MOST_OVERSAMPLING = 64


def papr_db(signal: ArrayLike, oversampling: int = 4) -> Array:
    """Peak over mean power of each signal (..., samples), in dB, after ideal interpolation of the signal as a period.

    >>> float(papr_db([1, 1, 0, 0], oversampling=1).round(2))
    3.01
    """
    import scipy.signal  # slow to import

    values = finite_array("signal", signal, np.complex128)
    factor = whole_number("oversampling", oversampling, 1, _MOST_OVERSAMPLING)
    if not values.ndim or not values.shape[-1]:
        raise ValueError(f"signal must have shape (..., samples), not {values.shape}")
    if not (peaks := np.abs(values).max(axis=-1, keepdims=True)).all():
        raise ValueError("signal must not be all zeros")
    rows, ratios = (values / peaks).reshape(-1, values.shape[-1]), np.empty(peaks.size)
    for index, row in enumerate(rows):
        powers = np.abs(scipy.signal.resample(row, factor * row.size) if factor > 1 else row) ** 2
        ratios[index] = powers.max() / powers.mean()
    return 10 * np.log10(ratios).reshape(values.shape[:-1])
