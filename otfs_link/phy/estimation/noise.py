"""The noise level of a frame whose every sample carries data, as under superimposed pilots."""

import numpy as np

from otfs_jit import Array
from otfs_link.ops.arrays import powers, unpack_real
from otfs_link.ops.channel.response import Response
from otfs_link.ops.fft.columns import fft_columns

_STEPS = 2
_POWER_PRECISION = 400.0  # The power of the unknown symbols is known beforehand to about 0.05.
_LEAST_NOISE = 1e-4  # of the residual


def noise_in_fades(residual: Array, response: Response, power: Array) -> Array:
    """The noise in a `residual` that also holds unknown symbols of about this `power`. They fade, and it does not:

        mean of |residual(f, n)|^2 = power |H(f, n)|^2 + noise,   on subcarrier f of block n

    Both maximise the likelihood, by steps of weighted least squares. In a flat channel the given `power` decides.
    """
    frames = response.frames
    heard, gains = (
        unpack_real(powers(each), response.blocks) for each in (fft_columns(residual, response.rows), response.band(0))
    )
    heard, gains = heard.reshape(frames, -1), gains.sum(axis=(2, 3)).reshape(frames, -1)
    mean = heard.mean(axis=1).astype(float) + 1e-30
    slope, noise = power, np.maximum(mean - power * gains.mean(axis=1), mean / 10)
    terms = np.stack([1 + 0 * gains, gains, gains * gains, heard, heard * gains], axis=1)
    for _ in range(_STEPS):
        variances = (slope / mean).astype(np.float32)[:, None] * gains + (noise / mean).astype(np.float32)[:, None]
        count, x, xx, y, xy = (terms @ (1 / np.square(variances))[..., None])[..., 0].astype(float).T / mean**2
        slope = np.maximum((xy - x * y / count + _POWER_PRECISION * power) / (xx - x * x / count + _POWER_PRECISION), 0)
        noise = np.maximum((y - slope * x) / count, np.maximum(noise / 10, _LEAST_NOISE * mean))
    return noise
