"""Complex Gaussian noise, by a vectorised Box-Muller transform: NumPy's would take a third of a frame's time."""

import numpy as np

from otfs_jit.compiler import kernel
from otfs_jit.lanes import like, log, pair, splat, sqrt
from otfs_jit.memory import Array, empty, load, put
from otfs_jit.vector_types import LANES
from otfs_link.dsp.planes import combine, lane_mask, per_frame, rows_of


@kernel
def _box_muller(words: Array, mask: Array, noise: Array) -> None:
    """31 bits of radius reach 4.7 times the RMS amplitude, which all but 2e-10 of true samples stay below."""
    width, model = noise.shape[2], splat(0.0)
    for row in range(noise.shape[0]):
        for column in range(0, width, LANES):
            at = 2 * (row * width + column)
            uniform = (like(model, load(words, at) & 0x7FFFFFFF) + 0.5) * 2.0**-31
            radius = sqrt(0.0 - log(uniform)) * load(mask, column)
            x = like(model, load(words, at + LANES)) * (np.pi / 4 * 2.0**-31)  # a quarter of the angle
            s = x * x
            sine = x * (1.0 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880)))))
            cosine = 1.0 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320))))
            half = pair(cosine, sine) * pair(cosine, sine)
            put(noise, row, column, half * half * radius)


def unit_noise(words: Array, columns: int) -> Array:
    """Planes (..., 2, width) from random uint64 `words` (..., width), one for each sample."""
    width = words.shape[-1]
    noise = empty((*words.shape[:-1], 2, width))
    _box_muller(words.reshape(-1).view(np.int32), lane_mask(columns, width), rows_of(noise))
    return noise


def add_noise(signal: Array, noise: Array, variances: Array) -> Array:
    return combine(signal, 1.0, noise, per_frame(np.sqrt(variances)))
