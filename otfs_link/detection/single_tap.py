"""The single-tap MMSE equaliser: each block's channel is taken as static and cyclic, and so diagonal in frequency."""

import numpy as np

from otfs_jit import LANES, Array, empty, get, kernel, load, put, store
from otfs_jit.lanes import conj, mac, maximum, power, real, splat
from otfs_link.channel.propagation.response import Response
from otfs_link.detection.band.solver import Filtered, in_frequency
from otfs_link.detection.frames import ReceivedFrames
from otfs_link.detection.lmmse import LEAST_GAIN, filter_subcarriers, mmse_by_symbol, unbiased, without_means
from otfs_link.dsp.column_fft import LanePlan, fft_columns, fft_lanes, ifft_lanes, lane_plan, lane_scratch
from otfs_link.dsp.planes import ONE, by_frame, per_frame
from otfs_link.estimation.csi import Csi
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.symbols import Symbols


@kernel
def _equalise(
    received: Array, spectrum: Array, levels: Array, out: Array, mmse: Array, plan: LanePlan, work: Array
) -> None:
    rows = spectrum.shape[1]
    width = spectrum.shape[3]
    for frame in range(len(out)):
        for column in range(0, width, LANES):
            for m in range(rows):
                put(work, m, 0, get(received, frame * received.shape[1] + m, column))
            fft_lanes(work, plan)  # Y_tf, the paper's (63)
            level = load(levels, frame * width + column)
            weights = splat(0.0)
            for f in range(rows):
                h = get(spectrum, frame * rows + f, column)
                weight = (1 / rows) / (power(h) + level)
                weights += weight
                at = plan.places[np.uint64(f)]
                put(work, at, 0, get(work, at, 0) * conj(h) * weight)  # (64)
            store(mmse, frame * width + column, weights * level)
            ifft_lanes(work, plan)  # (65)
            for m in range(out.shape[1]):
                put(out, frame * out.shape[1] + m, column, get(work, m, 0))


@kernel
def _error_powers(spectrum: Array, leaks: Array, levels: Array, noise: Array, share: float, out: Array) -> None:
    """The mean over subcarriers of |1 - W H|^2 + |W|^2 (noise + share leak)."""
    rows = spectrum.shape[1]
    width = spectrum.shape[3]
    for frame in range(len(spectrum)):
        for column in range(0, width, LANES):
            level = load(levels, frame * width + column)
            errors = splat(0.0)
            for f in range(frame * rows, (frame + 1) * rows):
                gain = power(get(spectrum, f, column))
                inverse = 1.0 / (gain + level)
                stray = maximum(real(get(leaks, f, column)), 0.0) * share + noise[frame]
                errors = mac(errors, mac(level * inverse * level, gain * inverse, stray), inverse)
            store(out, frame * width + column, errors * (1 / rows))


def _boundary_leak(response: Response) -> Array:
    """The power per sample by which what precedes a block differs from a cyclic prefix, (frames,)."""
    if (factors := response.geometry.factors) is None:
        return np.zeros(response.frames)
    is_prefix = response.geometry.preceded_by == "itself"
    wrong = np.abs(factors[::-1, 0] - 1) ** 2 if is_prefix else np.full(len(factors), 2.0)
    return (response.tap_energies * np.append(0, np.cumsum(wrong))[response.delays]).sum(axis=1) / response.rows


def _data_share(received: ReceivedFrames) -> float:
    """A block's ICI grows with the square of the time from its middle, so its empty rows spare the data some."""
    filled = received.layout.rows / received.response.rows
    return 4 * ((filled - 0.5) ** 3 + 0.125) / filled


def _one_antenna(planes: Array, spectrum: Array, levels: Array, layout: Layout) -> Filtered:
    frames = len(planes)
    rows = layout.grid.delay_bins
    found = Filtered(empty((frames, 1, layout.rows, 2, layout.width)), empty((frames, 1, 1, layout.width)))
    out = by_frame(found.values)
    _equalise(by_frame(planes), by_frame(spectrum), levels, out, found.mmse, lane_plan(rows), lane_scratch(rows)[0])
    return found


def _carriers(planes: Array, rows: int) -> Array:
    return fft_columns(np.ascontiguousarray(planes[:, :, :rows]), rows)


def _symbols(carriers: Array, layout: Layout) -> Array:
    if layout.on_subcarriers:
        return carriers
    samples = fft_columns(carriers, layout.grid.delay_bins, inverse=True)
    return layout.from_blocks(np.ascontiguousarray(samples[:, :, : layout.rows]))


def single_tap(received: ReceivedFrames, *, calibrated: bool = True) -> Symbols:
    """W = H* / (|H|^2 + noise + ICI) with each block's mean channel H; with several antennas, its matrix form.

    Unless `calibrated`, the variances take the inter-carrier interference (ICI) as white.
    """
    layout = received.layout
    spectra = received.spectra
    noise = received.noise + _boundary_leak(received.response)
    planes, prior = without_means(received, None)
    if received.response.receive * layout.transmit > 1 or layout.footprint.subcarrier is not False:
        noisier = ReceivedFrames(planes, Csi(spectra, noise), layout, received.constellation)
        variances = ONE if prior is None else prior.variance_planes
        carriers = _carriers(planes, layout.grid.delay_bins)
        filtered, mmse = filter_subcarriers(noisier, carriers, variances, 0, _data_share(received))
        return unbiased(layout, _symbols(filtered, layout), mmse_by_symbol(mmse, layout), prior)
    levels = spectra.block_interference + per_frame(noise.astype(np.float32))
    samples, mmse = _one_antenna(planes, spectra.band(0), levels, layout)
    mmse = layout.symbol_average(mmse)
    estimates = unbiased(layout, layout.from_blocks(samples), mmse)
    if not calibrated:
        return estimates
    errors = empty(levels.shape)
    leaks = by_frame(spectra.carrier_interference)
    _error_powers(by_frame(spectra.band(0)), leaks, levels, noise.astype(np.float32), _data_share(received), errors)
    gain = np.maximum(1 - mmse, LEAST_GAIN)
    variances = (layout.symbol_average(errors) - mmse**2) / gain**2
    # Where next to nothing arrives, that difference is rounding.
    return Symbols(layout, estimates.planes, np.where(gain < 1e-3, estimates.variance_planes, variances))


def papers_single_tap(received: ReceivedFrames) -> Array:
    """X_tf = conj(H_tf) Y_tf / (|H_tf|^2 + noise): Thaj and Viterbo, section IV-B, (62) to (65).

    H_tf is the channel at the start of each block. Its change within the block is ignored, and the bias stays.
    """
    layout = received.layout
    response = received.response
    spectrum = received.spectra.at_start
    noise = per_frame(received.noise.astype(np.float32))
    if response.receive * response.transmit > 1:
        filtered = in_frequency(_carriers(received.planes, response.rows), spectrum, response, None, noise)
        return _symbols(filtered.values, layout)
    levels = np.repeat(noise, layout.width, axis=-1)
    return layout.from_blocks(_one_antenna(received.planes, spectrum, levels, layout).values)
