"""OFDM's single-tap equaliser, with an error variance for each subcarrier.

With H the mean channel of a subcarrier over its OFDM symbol, and I the power of the inter-carrier interference (ICI)
that falls on it, maximal ratio combining over the receive antennas gives

    variance = 1 / sum of |H|^2 / (noise + I),   estimate = variance * sum of conj(H) Y / (noise + I)

With one antenna that is Y / H: the MMSE estimate, rid of its bias. Symbols are (frames, layers, M, N).
"""

import numpy as np

from otfs_jit import LANES, Array, empty, get, kernel, load, put, store
from otfs_jit.lanes import conj, mac, maximum, power, real, splat
from otfs_link.ops.column_fft import LanePlan, fft_column, fft_columns, lane_plan, lane_scratch
from otfs_link.ops.planes import ONE, combine
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.lmmse import filter_subcarriers, subcarrier_lmmse, unbiased, with_block_before
from otfs_link.phy.detection.rake.delay_time import LEAST_POWER
from otfs_link.phy.modulation.demapper import Soft
from otfs_link.phy.waveform.symbols import Symbols

# A subcarrier k places away causes the share 3 / (pi k)^2 of the interference.
_ADJACENT_ICI = 3 / np.pi**2
_SECOND_ICI = 3 / (2 * np.pi) ** 2
_FAR_ICI = 1 - 2 * (_ADJACENT_ICI + _SECOND_ICI)


@kernel
def _divide(
    received: Array, taps: Array, lags: Array, ici_share: float, noise: Array, known: Soft, plan: LanePlan, work: Array,
    out: Soft,
) -> None:  # fmt: skip
    """Apply the module's equations, with Y, H and I as the FFTs of `received`, `taps` and `lags`.

    The means of any `known` symbols are added back, and their variances scale the ICI.
    """
    frames, receive, rows, _, width = received.shape
    unitary = rows**-0.5
    for frame in range(frames):
        for column in range(0, width, LANES):
            for r in range(receive):
                fft_column(received[frame, r], column, work[3 * r], plan)
                fft_column(taps[frame, r], column, work[3 * r + 1], plan)
                fft_column(lags[frame, r], column, work[3 * r + 2], plan)
            far = splat(0.0)
            first = frame * rows * width + column
            if known.values.size:
                for f in range(rows):
                    far += load(known.variances, first + f * width) * (_FAR_ICI / rows)
            for f in range(rows):
                near = splat(ici_share)
                mean = splat(0j)
                if known.values.size:
                    near = far
                    mean = get(known.values, frame * rows + f, column)
                    for step, share in (1, _ADJACENT_ICI), (2, _SECOND_ICI):
                        below = load(known.variances, first + (f - step + 2 * rows) % rows * width)
                        above = load(known.variances, first + (f + step) % rows * width)
                        near += (below + above) * share
                combined = splat(0j)
                precision = splat(0.0)
                for r in range(receive):
                    at = plan.places[np.uint64(f)]
                    h = get(work[3 * r + 1], at, 0)
                    weight = 1.0 / (maximum(real(get(work[3 * r + 2], at, 0)), 0.0) * near + noise[frame])
                    combined = mac(combined, get(work[3 * r], at, 0) * conj(h), weight)
                    precision = mac(precision, maximum(power(h), LEAST_POWER), weight)
                variance = 1.0 / precision
                put(out.values, frame * rows + f, column, mac(mean, combined, variance * unitary))
                store(out.variances, first + f * width, variance)


def _one_layer(planes: Array, received: ReceivedFrames, known: Symbols | None, ici_share: float) -> Symbols:
    layout = received.layout
    shape = len(received), 1, layout.rows
    out = Soft(empty((*shape, 2, layout.width)), empty((*shape, layout.width)))
    added = Soft(out.values[:0], out.variances[:0])
    if known is not None:
        added = Soft(known.planes, with_block_before(known.variance_planes, received.response))
    taps = received.spectra.mean_taps[:, :, 0, 0]
    noise = received.noise.astype(np.float32)
    work = lane_scratch(layout.rows, 3 * planes.shape[1])
    _divide(planes, taps, received.spectra.lags, ici_share, noise, added, lane_plan(layout.rows), work, out)
    return Symbols(layout, *out)


def equalise(received: ReceivedFrames, *, counts_interference: bool = True) -> Symbols:
    """Equalise each subcarrier by one tap, or separate several layers by LMMSE on each subcarrier."""
    if received.layout.transmit == 1:
        return _one_layer(received.planes, received, None, float(counts_interference))
    carriers = fft_columns(received.planes, received.response.rows)
    return unbiased(received.layout, *filter_subcarriers(received, carriers, ONE, 0, float(counts_interference)))


def cancel_interference(received: ReceivedFrames, prior: Symbols) -> Symbols:
    """Equalise again, after cancelling the ICI and the inter-layer interference of the `prior` means."""
    if received.layout.transmit > 1:
        return subcarrier_lmmse(received, prior, 0)
    known = prior.with_pilots()
    residual = received.response.residual(received.planes, received.layout.to_blocks(known.planes))
    return _one_layer(residual, received, known, 1.0)


def flatten(estimates: Symbols) -> Symbols:
    """Return the MMSE-equalised frame with one gain and one variance for all the symbols of a layer."""
    layout = estimates.layout
    variances = estimates.variance_planes
    gains = 1 / (1 + variances)
    gain = np.maximum(layout.data_mean(gains), LEAST_POWER)
    return Symbols(layout, combine(estimates.planes, gains / gain), layout.data_mean(variances * gains) / gain)
