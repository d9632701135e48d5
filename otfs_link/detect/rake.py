"""The Rake detector: its start, its iterations and its stopping rule."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from otfs_jit.memory import Array, zeros
from otfs_link.channel.model import Draw
from otfs_link.channel.propagation import otfs_terms
from otfs_link.channel.response import Response
from otfs_link.detect.rake_delay_time import DelayTimeRake
from otfs_link.detect.rake_forms import DelayDopplerRake, TimeRake
from otfs_link.detect.rake_options import RakeOptions, Start
from otfs_link.detect.single_tap import printed_single_tap, single_tap
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.layout import OtfsLayout
from otfs_link.waveform.otfs import as_blocks
from otfs_link.waveform.planes import to_planes
from otfs_link.waveform.qam import Qam, constellation, slice_planes
from otfs_link.waveform.row_fft import fft_rows

Rake = DelayTimeRake | DelayDopplerRake | TimeRake
_FORMS: dict[str, type[Rake]] = {"delay-time": DelayTimeRake, "delay-doppler": DelayDopplerRake, "time": TimeRake}


def first_symbols(received: Array, response: Response, rows: int, qam: Qam, noise: float, start: Start) -> Array:
    """The delay-Doppler planes that the first sweep starts from."""
    if start == "zero":
        return zeros((rows, 2, response.width))
    if start == "block-mean":
        # Slicing the shrunken MMSE output, as the paper does, would cost the turbo loop 0.3 to 0.5 dB at 64-QAM.
        return slice_planes(single_tap(received, response, rows, noise).unbiased(response.blocks).values, qam)
    return slice_planes(fft_rows(printed_single_tap(received, response, rows, noise).values, response.blocks), qam)


def rake_from(symbols: Array, received: Array, response: Response, qam: Qam, options: RakeOptions) -> Rake:
    x = fft_rows(symbols, response.blocks, inverse=True)
    return _FORMS[options.domain](received, response, x, qam, options)


def sweeps(detector: Rake, most: int) -> Iterator[int]:
    """Sweep until the residual stops falling, yielding the count after each sweep."""
    energy = math.inf
    for count in range(1, most + 1):
        detector.sweep()
        yield count
        if count == most or (latest := detector.residual_energy) >= energy:
            return
        energy = latest


@dataclass(frozen=True, eq=False)
class RakeResult:
    estimates: Array
    """(M - guard, N) complex128: the Doppler-domain transform of the final x, before the output's slicer."""
    iterations: int


def rake(
    received: ArrayLike, paths: Draw, grid: Grid, *, qam: int, noise_variance: float, **options: Any
) -> RakeResult:
    """Detect the time signal `received` (M N,). The options are those of `kind = "rake"` in a study.

    >>> import otfs_link as ol
    >>> grid, paths = ol.Grid(4, 1, guard=2), ol.Paths(gains=[1, 0.5], delays=[0, 1], dopplers=[0, 0.3])
    >>> received = ol.propagate(ol.modulate(ol.qam_points(4)[[[0], [3]]], grid), paths, grid)
    >>> rake(received, paths, grid, qam=4, noise_variance=0.01).estimates.ravel().round(2)
    array([ 0.71+0.71j, -0.71-0.71j])
    """
    settings, shape = RakeOptions(**options), constellation(qam)
    if not isinstance(noise_variance, numbers.Real) or not 0 <= noise_variance < math.inf:
        raise ValueError(f"noise_variance must be finite and not negative, not {noise_variance!r}")
    blocks, response = as_blocks("received", received, grid), Response(otfs_terms(paths, grid))
    planes = to_planes(blocks / response.scale, response.width)
    noise = response.usable_noise(noise_variance / response.scale**2)
    symbols = first_symbols(planes, response, grid.data_rows, shape, noise, settings.start)
    detector = rake_from(symbols, planes, response, shape, settings)
    iterations = max(sweeps(detector, settings.iterations))
    return RakeResult(OtfsLayout(grid).symbol_matrix(detector.estimates), iterations)
