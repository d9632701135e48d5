"""The single-tap MMSE equaliser: each block's channel is taken as static and cyclic, and so diagonal in frequency."""

from typing import NamedTuple

import numpy as np

from otfs_jit import LANES, Array, empty, get, kernel, load, put, store
from otfs_jit.lanes import conj, mac, maximum, power, real, splat
from otfs_link.ops.column_fft import LanePlan, fft_column, fft_columns, ifft_lanes, lane_plan, lane_scratch
from otfs_link.ops.planes import ONE, by_frame, per_frame
from otfs_link.phy.channel.propagation.response import Response
from otfs_link.phy.detection.band.solver import in_frequency
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.lmmse import LEAST_GAIN, filter_subcarriers, mmse_by_symbol, unbiased, without_means
from otfs_link.phy.estimation.csi import Csi
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols

_NO_LAGS = empty((0, 0, 2, LANES))


class _Channel(NamedTuple):
    """The channels of a batch with one antenna at each end. Without `lags`, the error powers are not computed."""

    impulses: Array  # planes (frames, taps): H is their FFT
    regularisers: Array  # (frames, width): what is added to |H|^2
    lags: Array  # planes (frames, lags): the ICI on each subcarrier is the real part of their FFT
    noise: Array  # (frames,)
    share: float  # of that ICI, which reaches the data


@kernel
def _equalise(
    received: Array, channel: _Channel, plan: LanePlan, work: Array, out: Array, mmse: Array, errors: Array
) -> None:
    """Equalise each block by W = H* / (|H|^2 + regulariser), and find its MMSE and its error power.

    `errors` is the mean over the subcarriers of |1 - W H|^2 + |W|^2 (noise + share ICI).
    """
    rows = plan.roots.size
    width = out.shape[3]
    carriers = work[0]
    for frame in range(len(out)):
        for column in range(0, width, LANES):
            fft_column(received[frame], column, carriers, plan)  # Y_tf, the paper's (63)
            fft_column(channel.impulses[frame], column, work[1], plan)
            if channel.lags.size:
                fft_column(channel.lags[frame], column, work[2], plan)
            regulariser = load(channel.regularisers, frame * width + column)
            inverses = powers = splat(0.0)
            for f in range(rows):
                h = get(work[1], f, 0)
                inverse = 1.0 / (power(h) + regulariser)
                inverses += inverse
                put(carriers, f, 0, get(carriers, f, 0) * conj(h) * (inverse * (1 / rows)))  # (64)
                if channel.lags.size:
                    noise_plus_ici = maximum(real(get(work[2], f, 0)), 0.0) * channel.share + channel.noise[frame]
                    powers = mac(
                        powers, mac(regulariser * inverse * regulariser, power(h) * inverse, noise_plus_ici), inverse
                    )
            store(mmse, frame * width + column, inverses * regulariser * (1 / rows))
            store(errors, frame * width + column, powers * (1 / rows))
            ifft_lanes(carriers, plan)  # (65)
            for m in range(out.shape[1]):
                put(out, frame * out.shape[1] + m, column, get(carriers, m, 0))


def _ibi_power(response: Response) -> Array:
    """Return each frame's inter-block interference per sample, from a guard that is no true cyclic prefix."""
    if (factors := response.geometry.factors) is None:
        return np.zeros(response.frames)
    is_prefix = response.geometry.preceded_by == "itself"
    wrong = np.abs(factors[::-1, 0] - 1) ** 2 if is_prefix else np.full(len(factors), 2.0)
    if response.geometry.is_guarded:  # zero rows are as good as a prefix, and the spectra count what lies beyond
        wrong *= is_prefix & (np.arange(wrong.size) < response.geometry.grid.guard)
    return (response.tap_energies * np.append(0, np.cumsum(wrong))[response.delays]).sum(axis=1) / response.rows


def _ici_share_on_data(received: ReceivedFrames) -> float:
    """Return the data rows' ICI over the block's mean. ICI grows with the square of the time from the middle."""
    filled = received.layout.rows / received.response.rows
    return 4 * ((filled - 0.5) ** 3 + 0.125) / filled


def _one_antenna(planes: Array, channel: _Channel, layout: Layout) -> tuple[Array, Array, Array]:
    """Return the equalised samples, and each block's MMSE and error power."""
    rows = layout.grid.delay_bins
    samples = empty((len(planes), 1, layout.rows, 2, layout.width))
    mmse, errors = empty((2, len(planes), 1, 1, layout.width))
    _equalise(by_frame(planes), channel, lane_plan(rows), lane_scratch(rows, 3), by_frame(samples), mmse, errors)
    return samples, mmse, errors


def _carriers(planes: Array, rows: int) -> Array:
    return fft_columns(np.ascontiguousarray(planes[:, :, :rows]), rows)


def _symbols(carriers: Array, layout: Layout) -> Array:
    if layout.on_subcarriers:
        return carriers
    samples = fft_columns(carriers, layout.grid.delay_bins, inverse=True)
    return layout.from_blocks(np.ascontiguousarray(samples[:, :, : layout.rows]))


def single_tap(received: ReceivedFrames, *, calibrated: bool = True) -> Symbols:
    """Equalise by W = H* / (|H|^2 + noise + ICI) with each block's mean channel H, or by its MIMO matrix form.

    Unless `calibrated`, the variances take the inter-carrier interference (ICI) as white.
    """
    layout = received.layout
    spectra = received.spectra
    noise = received.noise + _ibi_power(received.response)
    planes, prior = without_means(received, None)
    if received.response.receive * layout.transmit > 1 or layout.footprint.subcarrier is not False:
        noisier = ReceivedFrames(planes, Csi(spectra, noise), layout, received.constellation)
        variances = ONE if prior is None else prior.variance_planes
        carriers = _carriers(planes, layout.grid.delay_bins)
        filtered, mmse = filter_subcarriers(noisier, carriers, variances, 0, _ici_share_on_data(received))
        return unbiased(layout, _symbols(filtered, layout), mmse_by_symbol(mmse, layout), prior)
    regularisers = spectra.block_interference + per_frame(noise.astype(np.float32))
    lags = by_frame(spectra.lags) if calibrated else _NO_LAGS
    channel = _Channel(
        by_frame(spectra.mean_taps), regularisers, lags, noise.astype(np.float32), _ici_share_on_data(received)
    )
    samples, mmse, errors = _one_antenna(planes, channel, layout)
    mmse = layout.symbol_average(mmse)
    estimates = unbiased(layout, layout.from_blocks(samples), mmse)
    if not calibrated:
        return estimates
    gain = np.maximum(1 - mmse, LEAST_GAIN)
    variances = (layout.symbol_average(errors) - mmse**2) / gain**2
    # Where next to nothing arrives, that difference is rounding.
    return Symbols(layout, estimates.planes, np.where(gain < 1e-3, estimates.variance_planes, variances))


def papers_single_tap(received: ReceivedFrames) -> Array:
    """Equalise by X_tf = conj(H_tf) Y_tf / (|H_tf|^2 + noise): Thaj and Viterbo, section IV-B, (62) to (65).

    H_tf is the channel at the start of each block. Its change within the block is ignored, and the bias stays.
    """
    layout = received.layout
    response = received.response
    taps = received.spectra.first_taps
    noise = per_frame(received.noise.astype(np.float32))
    if response.receive * response.transmit > 1:
        spectrum = fft_columns(taps, response.rows, unitary=False)
        filtered = in_frequency(_carriers(received.planes, response.rows), spectrum, response, None, noise)
        return _symbols(filtered.values, layout)
    channel = _Channel(by_frame(taps), np.repeat(noise, layout.width, axis=-1), _NO_LAGS, noise.ravel(), 0.0)
    return layout.from_blocks(_one_antenna(received.planes, channel, layout)[0])
