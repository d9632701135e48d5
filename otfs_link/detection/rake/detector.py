"""The Rake detector: its start, its iterations and its stopping rule."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit.memory import Array, zeros
from otfs_link.channel.propagation.exact import check_one_antenna
from otfs_link.channel.propagation.expansion import response_of
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.channel.realisation import Realisation
from otfs_link.checks import noise_level
from otfs_link.detection.frames import Seen
from otfs_link.detection.rake.delay_doppler import DelayDopplerRake, TimeRake
from otfs_link.detection.rake.delay_time import DelayTimeRake
from otfs_link.detection.rake.options import RakeOptions, Start
from otfs_link.detection.single_tap import printed_single_tap, single_tap
from otfs_link.dsp.planes import to_planes
from otfs_link.modulation.qam import constellation, slice_planes
from otfs_link.waveform.general import as_blocks
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.kinds.otfs import Otfs
from otfs_link.waveform.layout import layout_for

Rake = DelayTimeRake | DelayDopplerRake | TimeRake
_FORMS: dict[str, type[Rake]] = {"delay-time": DelayTimeRake, "delay-doppler": DelayDopplerRake, "time": TimeRake}


def first_symbols(seen: Seen, start: Start) -> Array:
    """The symbols that the first sweep starts from."""
    if start == "zero":
        return zeros((seen.noise.size, seen.layout.transmit, seen.layout.rows, 2, seen.layout.width))
    # Slicing the shrunken MMSE output, as the paper does, costs the turbo loop 0.3 to 0.5 dB at 64-QAM.
    estimates = single_tap(seen, calibrated=False).values if start == "block-mean" else printed_single_tap(seen)
    return slice_planes(estimates, seen.qam)


def rake_from(symbols: Array, seen: Seen, options: RakeOptions) -> Rake:
    return _FORMS[options.domain](seen, seen.layout.to_blocks(symbols), options)


def sweeps(detector: Rake, frames: int, most: int) -> Iterator[Array]:
    """Sweep each frame until its residual stops falling, yielding after each sweep the frames that took part."""
    energy, active = np.full(frames, np.inf), np.ones(frames, bool)
    for count in range(1, most + 1):
        detector.sweep(active)
        yield active
        if count == most or not (active := active & ((latest := detector.residual_energy) < energy)).any():
            return
        energy = latest


@dataclass(frozen=True, eq=False)
class RakeResult:
    estimates: Array
    """(M - guard, N) complex128: the Doppler-domain transform of the final x, before the output's slicer."""
    iterations: int


def rake(
    received: ArrayLike, paths: Realisation, grid: Grid, *, qam: int, noise_variance: float, **options: Any
) -> RakeResult:
    """Detect the time signal `received` (M N,). The options are those of `kind = "rake"` in a study.

    >>> import otfs_link as ol
    >>> grid, paths = ol.Grid(4, 1, guard=2), ol.Paths(gains=[1, 0.5], delays=[0, 1], dopplers=[0, 0.3])
    >>> received = ol.propagate(ol.modulate(ol.qam_points(4)[[[0], [3]]], grid), paths, grid)
    >>> rake(received, paths, grid, qam=4, noise_variance=0.01).estimates.ravel().round(2)
    array([ 0.71+0.71j, -0.71-0.71j])
    """
    settings, shape, layout = RakeOptions(**options), constellation(qam), layout_for(Otfs(), grid)
    variance, blocks = noise_level(noise_variance), as_blocks("received", received, grid)
    check_one_antenna(paths, grid)
    response = response_of(paths, layout, grid.guard)
    planes = to_planes(blocks[None, None] / response.scale[0], layout.width)
    seen = Seen(planes, Spectra(response), response.usable_noise(variance / response.scale**2), layout, shape)
    detector = rake_from(first_symbols(seen, settings.start), seen, settings)
    iterations = len(list(sweeps(detector, 1, settings.iterations)))
    return RakeResult(layout.symbol_matrix(detector.estimates)[0, 0], iterations)
