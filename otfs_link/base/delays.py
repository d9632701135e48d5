"""How the delays that users give are read: which count as whole, and which mark padding."""

import numpy as np

from otfs_jit import Array

# This is wide enough for a delay that has been through single precision or a unit conversion.
WHOLE_DELAY_TOLERANCE = 1e-4
PADDING_DELAY = -1


def snap_delays(delays: Array) -> Array:
    """Make the delays whole that are within rounding error of a whole sample."""
    whole = np.rint(delays)
    return np.where(np.abs(delays - whole) <= WHOLE_DELAY_TOLERANCE, whole + 0.0, delays)
