"""The peak of a sampled curve, between its samples."""

import numpy as np

from otfs_jit import Array


def refined_peaks(values: Array) -> Array:
    """The index of the peak along the last axis, by the parabola through the highest inner value and its neighbours."""
    best = 1 + np.argmax(values[..., 1:-1], axis=-1)[..., None]
    before, at, after = np.moveaxis(np.take_along_axis(values, best + np.arange(-1, 2), axis=-1), -1, 0).astype(float)
    return best[..., 0] + np.clip((after - before) / np.maximum(2 * (2 * at - before - after), 1e-300), -1, 1)
