"""3GPP's spectra of phase noise, as open code that cites R1-163984 and TR 38.803 has them.

They were not read in those documents themselves. L(f) is one sideband, and so the phase's two-sided spectrum.
"""

import math
from typing import Literal

import numpy as np

from otfs_jit import Array
from otfs_link.phy.stages import End

OscillatorName = Literal["set-a", "set-b", "tr38803-1", "tr38803-2"]

# The base frequency, L0 in dBc/Hz, and the zeros and the poles, each with its exponent.
_POLES_AND_ZEROS = {
    "set-a": (30e9, -79.4, ((1.8e6, 2), (2.2e6, 2), (40e6, 2)), ((0.1e6, 2), (0.2e6, 2), (8e6, 2))),
    "set-b": (60e9, -70.0, ((0.02e6, 2), (6e6, 2), (10e6, 2)), ((0.005e6, 2), (0.4e6, 2), (0.6e6, 2))),
    "tr38803-1": (29.55e9, 32.0, ((3e3, 2.37), (550e3, 2.7), (280e6, 2.53)), ((1, 3.3), (1.6e6, 3.3), (30e6, 1))),
}
# The loop's bandwidth; then the reference, the PLL and the VCO's two terms: figure of merit, zero, mW and exponent.
_LOOPS = {
    "transmitter": (
        187e3,
        ((-215, math.inf, 10, 2), (-240, 1e4, 20, 1), (-175, 50.3e6, 20, 2), (-130, math.inf, 20, 3)),
    ),
    "receiver": (112e3, ((-240, math.inf, 10, 2), (-245, 1e4, 20, 1), (-187, 8e6, 50, 2), (-130, math.inf, 50, 3))),
}


def phase_spectrum(name: str, end: End, carrier_hz: float, f: Array) -> Array:
    """The phase's power spectral density at the offsets `f` from the carrier, in rad^2/Hz.

    `"tr38803-2"` is an uplink: a handset transmits, and a base station receives. The others are

    L(f) = L0 (carrier / base)^2 product of (1 + (f / z)^a) / product of (1 + (f / p)^b)
    """
    if name == "tr38803-2":
        loop_hz, terms = _LOOPS[end]
        reference, pll, *vco = (
            10 ** (merit / 10) * carrier_hz**2 / milliwatts * (1 + (f / zero) ** k) / (1 + f**k)
            for merit, zero, milliwatts, k in terms
        )
        return np.where(f <= loop_hz, reference + pll, sum(vco))
    base_hz, level_db, zeros, poles = _POLES_AND_ZEROS[name]
    rises, falls = (np.prod([1 + (f / corner) ** k for corner, k in each], axis=0) for each in (zeros, poles))
    return 10 ** (level_db / 10) * (carrier_hz / base_hz) ** 2 * rises / falls
