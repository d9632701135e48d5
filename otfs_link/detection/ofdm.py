"""OFDM's single-tap equaliser, and the variance that each estimate deserves.

With one antenna the MMSE estimate, rid of its bias, is Y / H, with variance (noise + ICI) / |H|^2.
"""

import numpy as np

from otfs_jit.compiler import kernel
from otfs_jit.lanes import conj, mac, maximum, power, real, splat
from otfs_jit.memory import Array, empty, get, load, put, store
from otfs_jit.vector_types import LANES
from otfs_link.detection.frames import Seen
from otfs_link.detection.lmmse import filter_subcarriers, subcarrier_lmmse, unbiased
from otfs_link.detection.rake.delay_time import LEAST_POWER
from otfs_link.dsp.column_fft import fft_columns
from otfs_link.dsp.planes import by_frame, combine
from otfs_link.modulation.demapper import Soft
from otfs_link.waveform.layout import Layout

# A subcarrier k places away causes the share 3 / (pi k)^2 of the interference.
_NEXT, _SECOND = 3 / np.pi**2, 3 / (2 * np.pi) ** 2
_FAR = 1 - 2 * (_NEXT + _SECOND)


@kernel
def _divide(carriers: Array, spectrum: Array, leaks: Array, share: float, noise: Array, known: Soft, out: Soft) -> None:
    """Combines the receive antennas by maximal ratio. `known` symbols, if any, are added back, and scale the ICI."""
    frames, receive, rows, _, width = carriers.shape
    for frame in range(frames):
        for column in range(0, width, LANES):
            far, first = splat(0.0), frame * rows * width + column
            for f in range(rows if known.values.size else 0):
                far += load(known.variances, first + f * width) * (_FAR / rows)
            for f in range(rows):
                near, mean = splat(share), splat(0j)
                if known.values.size:
                    near, mean = far, get(known.values, frame * rows + f, column)
                    for step, weight in (1, _NEXT), (2, _SECOND):
                        below, above = (f - step + 2 * rows) % rows, (f + step) % rows
                        around = load(known.variances, first + below * width) + load(
                            known.variances, first + above * width
                        )
                        near += around * weight
                combined, precision = splat(0j), splat(0.0)
                for r in range(receive):
                    at = (frame * receive + r) * rows + f
                    h = get(spectrum, at, column)
                    trust = 1.0 / (maximum(real(get(leaks, at, column)), 0.0) * near + noise[frame])
                    combined = mac(combined, get(carriers, at, column) * conj(h), trust)
                    precision = mac(precision, maximum(power(h), LEAST_POWER), trust)
                variance = 1.0 / precision
                put(out.values, frame * rows + f, column, mac(mean, combined, variance))
                store(out.variances, first + f * width, variance)


def _one_layer(received: Array, seen: Seen, known: Soft | None, share: float) -> Soft:
    shape = seen.response.frames, 1, seen.response.rows
    out = Soft(empty((*shape, 2, seen.layout.width)), empty((*shape, seen.layout.width)))
    _divide(
        fft_columns(received, seen.response.rows), by_frame(seen.spectra.band(0)), seen.spectra.carrier_interference,
        share, seen.noise.astype(np.float32), known or out.of(slice(0)), out,
    )  # fmt: skip
    return out


def equalise(seen: Seen, *, counts_interference: bool = True) -> Soft:
    """Several layers are told apart by LMMSE on each subcarrier."""
    if seen.layout.transmit == 1:
        return _one_layer(seen.received, seen, None, float(counts_interference))
    carriers, variances = fft_columns(seen.received, seen.response.rows), np.ones((1, 1, 1, 1), np.float32)
    return unbiased(*filter_subcarriers(seen, carriers, variances, 0, float(counts_interference)))


def cancel_interference(seen: Seen, known: Soft) -> Soft:
    """Equalise again, after taking away what the means `known` leak into other subcarriers and layers."""
    if seen.layout.transmit > 1:
        return subcarrier_lmmse(seen, known, 0)
    known = seen.layout.knowing_pilots(known)
    return _one_layer(seen.response.residual(seen.received, seen.layout.to_blocks(known.values)), seen, known, 1.0)


def flatten(soft: Soft, layout: Layout) -> Soft:
    """The MMSE-equalised frame with one gain and one variance for all the symbols of a layer."""
    gains = 1 / (1 + soft.variances)
    gain = np.maximum(layout.data_mean(gains), LEAST_POWER)
    return Soft(combine(soft.values, gains / gain), layout.data_mean(soft.variances * gains) / gain)
