"""The uniform quantiser of a converter."""

import numpy as np

from otfs_jit import LANES, Array, Operation, empty, kernel, load, store
from otfs_jit.lanes import clamp, mac, nearest, select, splat, total

_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)


@Operation
def quantise(values: Array, steps: Array, levels: int) -> tuple[Array, Array]:
    """y = step (floor(x / step) + 1/2), cut at the outermost `levels`, and each signal's sum of (y - x)^2.

    The `values` are float32 (signals, count), and each signal has its own step.
    """
    quantised = (np.rint(values / steps[:, None] - 0.5) + 0.5).clip((1 - levels) / 2, (levels - 1) / 2) * steps[:, None]
    return quantised, np.square(quantised - values).sum(axis=1)


@kernel
def _quantise(values: Array, steps: Array, levels: int, out: Array, errors: Array) -> None:
    """A signal's last vector overruns into the next signal, which is written later."""
    count = values.shape[1]
    for signal, step in enumerate(steps):
        error = splat(0.0)
        for first in range(0, count, LANES):
            x = load(values, signal * count + first)
            y = clamp(nearest(x * (1 / step) - 0.5) + 0.5, (levels - 1) / 2) * step
            store(out, signal * count + first, y)
            error = select(load(_LANE_NUMBERS, 0) < count - first, mac(error, y - x, y - x), error)
        errors[signal] = total(error)


@quantise.on_cpu
def _(values: Array, steps: Array, levels: int) -> tuple[Array, Array]:
    found = empty(values.shape), np.empty(len(values))
    _quantise(values, steps, levels, *found)
    return found
