"""The single-tap MMSE equaliser: each block's channel is taken as static and cyclic, and so diagonal in frequency."""

import numpy as np

from otfs_jit.compiler import kernel
from otfs_jit.lanes import conj, mac, maximum, power, real, splat
from otfs_jit.memory import Array, empty, get, load, put, store
from otfs_jit.vector_types import LANES
from otfs_link.detection.band.solver import Filtered, in_frequency
from otfs_link.detection.frames import Seen
from otfs_link.detection.lmmse import LEAST_GAIN, filter_subcarriers, missed_by_symbol, unbiased, without_means
from otfs_link.dsp.column_fft import LanePlan, fft_columns, fft_lanes, lane_plan, lane_scratch
from otfs_link.dsp.planes import by_frame, per_frame
from otfs_link.modulation.demapper import Soft


@kernel
def _equalise(
    received: Array, spectrum: Array, levels: Array, out: Array, missed: Array, plan: LanePlan, work: Array
) -> None:
    rows, width = spectrum.shape[1], spectrum.shape[3]
    for frame in range(len(out)):
        for column in range(0, width, LANES):
            for m in range(rows):
                put(work, m, 0, get(received, frame * received.shape[1] + m, column))
            at = fft_lanes(work, plan, 0)
            level, weights = load(levels, frame * width + column), splat(0.0)
            for f in range(rows):
                h = get(spectrum, frame * rows + f, column)
                weight = (1 / rows) / (power(h) + level)
                weights += weight
                put(work, at + f, 0, get(work, at + f, 0) * conj(h) * weight)
            store(missed, frame * width + column, weights * level)
            at = fft_lanes(work, plan, at)  # the inverse, with time reversed
            for m in range(out.shape[1]):
                put(out, frame * out.shape[1] + m, column, get(work, at + (rows - m if m else 0), 0))


@kernel
def _error_powers(spectrum: Array, leaks: Array, levels: Array, noise: Array, share: float, out: Array) -> None:
    """The mean over subcarriers of |1 - W H|^2 + |W|^2 (noise + share leak)."""
    rows, width = spectrum.shape[1], spectrum.shape[3]
    for frame in range(len(spectrum)):
        for column in range(0, width, LANES):
            level, errors = load(levels, frame * width + column), splat(0.0)
            for f in range(frame * rows, (frame + 1) * rows):
                gain = power(get(spectrum, f, column))
                inverse, stray = 1.0 / (gain + level), maximum(real(get(leaks, f, column)), 0.0) * share + noise[frame]
                errors = mac(errors, mac(level * inverse * level, gain * inverse, stray), inverse)
            store(out, frame * width + column, errors * (1 / rows))


def _seam_leak(seen: Seen) -> Array:
    """The power per sample by which what precedes a block differs from a cyclic prefix, (frames,)."""
    response, seam = seen.response, seen.response.seam
    if seam.factors is None:
        return np.zeros(response.frames)
    wrong = np.abs(seam.factors[::-1, 0] - 1) ** 2 if seam.joins == "itself" else np.full(len(seam.factors), 2.0)
    return (response.tap_energies * np.append(0, np.cumsum(wrong))[response.delays]).sum(axis=1) / response.rows


def _data_share(seen: Seen) -> float:
    """A block's ICI grows with the square of the time from its middle, so its empty rows spare the data some."""
    filled = seen.layout.rows / seen.response.rows
    return 4 * ((filled - 0.5) ** 3 + 0.125) / filled


def _one_antenna(received: Array, spectrum: Array, levels: Array, seen: Seen) -> Filtered:
    frames, rows, width = seen.response.frames, seen.response.rows, seen.response.width
    found = Filtered(empty((frames, 1, seen.layout.rows, 2, width)), empty((frames, 1, 1, width)))
    planes = by_frame(received), by_frame(spectrum)
    _equalise(*planes, levels, by_frame(found.values), found.missed, lane_plan(rows), lane_scratch(rows))
    return found


def _carriers(received: Array, seen: Seen) -> Array:
    return fft_columns(np.ascontiguousarray(received[:, :, : seen.response.rows]), seen.response.rows)


def _symbols(carriers: Array, seen: Seen) -> Array:
    if seen.layout.on_subcarriers:
        return carriers
    samples = fft_columns(carriers, seen.response.rows, inverse=True)
    return seen.layout.from_blocks(np.ascontiguousarray(samples[:, :, : seen.layout.rows]))


def _levels(seen: Seen, noise: Array) -> Array:
    return seen.spectra.block_interference + per_frame(noise.astype(np.float32))


def single_tap(seen: Seen, *, calibrated: bool = True) -> Soft:
    """W = H* / (|H|^2 + noise + ICI) with each block's mean channel; with several antennas, its matrix form.

    Unless `calibrated`, the variances take the ICI as white.
    """
    layout, spectra, noise = seen.layout, seen.spectra, seen.noise + _seam_leak(seen)
    left, prior = without_means(seen, None)
    if seen.response.receive * layout.transmit > 1 or layout.footprint.subcarrier is not False:
        noisier = Seen(seen.received, spectra, noise, layout, seen.qam)
        variances = np.ones((1, 1, 1, 1), np.float32) if prior is None else prior.variances
        carriers, missed = filter_subcarriers(noisier, _carriers(left, seen), variances, 0, _data_share(seen))
        return unbiased(_symbols(carriers, seen), missed_by_symbol(missed, layout), prior)
    levels = _levels(seen, noise)
    samples, missed = _one_antenna(left, spectra.band(0), levels, seen)
    soft = unbiased(layout.from_blocks(samples), missed := layout.symbol_average(missed))
    if not calibrated:
        return soft
    errors, leaks = empty(levels.shape), by_frame(spectra.carrier_interference)
    _error_powers(by_frame(spectra.band(0)), leaks, levels, noise.astype(np.float32), _data_share(seen), errors)
    gain = np.maximum(1 - missed, LEAST_GAIN)
    # Where next to nothing arrives, the difference is rounding.
    return Soft(
        soft.values, np.where(gain < 1e-3, soft.variances, (layout.symbol_average(errors) - missed**2) / gain**2)
    )


def printed_single_tap(seen: Seen) -> Array:
    """The paper's form: the channel at the start of each block, no allowance for its change, and the bias left in."""
    response, noise = seen.response, per_frame(seen.noise.astype(np.float32))
    if response.receive * response.transmit > 1:
        return _symbols(
            in_frequency(_carriers(seen.received, seen), seen.spectra.at_start, response, None, noise)[0], seen
        )
    levels = np.repeat(noise, response.width, axis=-1)
    return seen.layout.from_blocks(_one_antenna(seen.received, seen.spectra.at_start, levels, seen).values)
