"""The Rake detector: its start, its iterations and its stopping rule."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, running_on, to_host
from otfs_link.base.checks import finite_array, noise_level
from otfs_link.ops.arrays import row_energies
from otfs_link.ops.grid import Grid
from otfs_link.ops.mapper import decide
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.propagation.exact import check_one_antenna
from otfs_link.phy.channel.propagation.true_shift import Shifts
from otfs_link.phy.channel.realisation import Realisation, grid_for
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.rake.delay_doppler import DelayDopplerRake
from otfs_link.phy.detection.rake.delay_time import DelayTimeRake, RakeOptions, Start
from otfs_link.phy.detection.rake.gauss_seidel import GaussSeidelRake
from otfs_link.phy.detection.single_tap import papers_single_tap, single_tap
from otfs_link.phy.estimation.csi import perfect_csi
from otfs_link.phy.modulation.constellation import constellation_of
from otfs_link.phy.waveform.kinds.otfs import Otfs
from otfs_link.phy.waveform.layout import Layout, layout_for
from otfs_link.phy.waveform.signal import Signal
from otfs_link.phy.waveform.symbols import Symbols

Rake = DelayTimeRake | DelayDopplerRake
_ALGORITHMS: dict[str, type[Rake]] = {
    "delay-time": DelayTimeRake,
    "delay-doppler": DelayDopplerRake,
    "time": GaussSeidelRake,
}


def suits_rake(layout: Layout) -> bool:
    """The Rake decides row by row, so it needs zero padding, and a transform of each row alone."""
    return isinstance(layout.waveform, Otfs) and layout.guard.kind == "zero-rows"


def initial_estimate(received: ReceivedFrames, start: Start) -> Array:
    """Return x^(0) of section IV-B: hard decisions on a single-tap MMSE equaliser, or zeros."""
    layout = received.layout
    if start == "zero":
        return layout.no_symbols(len(received))
    # Slicing the biased MMSE output, as the authors' package does, costs the turbo loop 0.3 to 0.5 dB at 64-QAM.
    estimates = single_tap(received, calibrated=False).packed if start == "block-mean" else papers_single_tap(received)
    return decide(estimates, received.constellation)


def rake_from(symbols: Array, received: ReceivedFrames, options: RakeOptions) -> Rake:
    return _ALGORITHMS[options.domain](received, received.layout.to_blocks(symbols), options)


def sweeps(detector: Rake, frames: int, most: int) -> Iterator[Array]:
    """Algorithm 2's stopping rule: sweep a frame until ||dy|| stops falling. It yields the frames of each sweep."""
    last_energy = np.full(frames, np.inf)  # The first sweep is not compared with the initial estimate.
    active = np.ones(frames, bool)
    for done in range(1, most + 1):
        detector.sweep(active)
        yield active
        energy = to_host(row_energies(detector.residual).sum(axis=(1, 2))) if done < most else last_energy
        if not (active := active & (energy < last_energy)).any():
            return
        last_energy = energy


@dataclass(frozen=True, eq=False)
class RakeResult:
    estimates: Array
    """This is the final x in the delay-Doppler domain, before the output's slicer: (M - guard, N) complex128."""
    iterations: int


@running_on(None)
def rake(
    received: ArrayLike, paths: Realisation, grid: Grid, *, qam: int, noise_variance: float, constellation: Any = "qam",
    **options: Any,
) -> RakeResult:  # fmt: skip
    """Detect the time signal `received` (M N,). The options are those of `kind = "rake"` in a study.

    `constellation` is a kind, or points such as `qam_points` gives.

    >>> import otfs_link as ol
    >>> grid, paths = ol.Grid(4, 1, guard=2), ol.Paths(gains=[1, 0.5], delays=[0, 1], dopplers=[0, 0.3])
    >>> received = ol.propagate(ol.modulate(ol.qam_points(4)[[[0], [3]]], grid), paths, grid)
    >>> rake(received, paths, grid, qam=4, noise_variance=0.01).estimates.ravel().round(2)
    array([ 0.71+0.71j, -0.71-0.71j])
    """
    settings = RakeOptions(**options)
    layout = layout_for(Otfs(), grid_for(paths, grid))
    if layout.grid.last_tap and settings.domain != "delay-time":
        raise ValueError('domain must be "delay-time" for delays beyond the guard')
    signal = Signal.of_samples(layout, finite_array("received", received, np.complex128, (grid.samples,))[None, None])
    check_one_antenna(paths, grid)
    noise = np.array([noise_level(noise_variance)])
    ((_, modelled),) = perfect_csi(signal, noise, ChannelBatch.of([paths]), Shifts(np.zeros(1)))
    frame = ReceivedFrames(*modelled, layout, constellation_of(qam, constellation))
    detector = rake_from(initial_estimate(frame, settings.start), frame, settings)
    iterations = len(list(sweeps(detector, 1, settings.iterations)))
    return RakeResult(Symbols(layout, detector.estimates).values[0], iterations)
