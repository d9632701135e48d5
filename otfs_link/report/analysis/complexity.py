"""The paper's counts of complex multiplications and of stored complex numbers."""

import math

from otfs_link.base.checks import whole_number
from otfs_link.base.limits import MAX_BINS, MAX_GUARD, MAX_ITERATIONS, MAX_PATHS
from otfs_link.ops.grid import Grid
from otfs_link.phy.modulation.points import bits_of


def complexity(
    grid: Grid, *, taps: int, paths: int, qam: int, iterations: int, max_delay_samples: int, max_doppler_bins: int
) -> dict[str, float]:
    """The paper's operation counts for L `taps` and P `paths`.

    The paper gives only orders for MPA and LMMSE; their constants are set to 1.

    >>> sizes = dict(taps=9, paths=9, qam=4, iterations=1, max_delay_samples=19, max_doppler_bins=16)
    >>> complexity(Grid(512, 128, guard=31), **sizes)["rake_iteration"] / (481 * 128)
    33.0
    """
    qam = 1 << bits_of(qam)
    taps = whole_number("taps", taps, 1, MAX_GUARD + 1)
    paths = whole_number("paths", paths, taps, MAX_PATHS)
    iterations = whole_number("iterations", iterations, 1, MAX_ITERATIONS)
    max_delay_samples = whole_number("max_delay_samples", max_delay_samples, taps - 1, grid.guard)
    max_doppler_bins = whole_number("max_doppler_bins", max_doppler_bins, 0, MAX_BINS)
    frame = grid.samples
    data = grid.data_rows * grid.doppler_bins
    rake = {
        "rake_setup": data * (paths + 2 * taps),
        "rake_start": frame * (taps + 2 * math.log2(grid.delay_bins) + 3),
        "rake_iteration": data * (2 * taps + 1 + 2 * math.log2(grid.doppler_bins)),
    }
    return rake | {
        "rake": rake["rake_setup"] + rake["rake_start"] + iterations * rake["rake_iteration"],
        "mpa": iterations * frame * paths * qam,
        "lmmse": frame * (max_delay_samples**2 + max_doppler_bins * paths**2),
        "rake_storage": frame * (taps + 2),
        "mpa_storage": frame * paths * qam,
    }
