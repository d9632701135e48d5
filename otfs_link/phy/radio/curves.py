"""Amplifiers without memory: the complex output for each input amplitude, which is their AM/AM and AM/PM curves."""

from typing import Literal

import numpy as np
from numpy.polynomial import polynomial

from otfs_jit import Array

AmplifierName = Literal["rapp", "limiter", "gaas-2ghz", "gan-2ghz", "cmos-28ghz", "gan-28ghz"]

# The a_k of TR 38.803, as open code that cites it has them. They were not read in the report itself.
_POLYNOMIALS = {
    "gaas-2ghz": (
        -0.618347 - 0.785905j, 2.0831 - 1.69506j, -14.7229 + 16.8335j, 61.6423 - 76.9171j,
        -145.139 + 184.765j, 190.61 - 239.371j, -130.184 + 158.957j, 36.0047 - 42.5192j,
    ),
    "gan-2ghz": (
        0.999952 - 0.00981788j, -0.0618171 + 0.118845j, -1.69917 - 0.464933j, 3.27962 + 0.829737j,
        -1.80821 - 0.454331j,
    ),
    "cmos-28ghz": (
        0.491576 + 0.870835j, -1.26213 + 0.242689j, 7.11693 + 5.14105j, -30.7048 - 53.4924j,
        73.8814 + 169.146j, -96.7955 - 253.635j, 65.0665 + 185.434j, -17.5838 - 53.1786j,
    ),
    "gan-28ghz": (
        -0.334697 - 0.942326j, 0.89015 - 0.72633j, -2.58056 + 4.81215j, 4.81548 - 9.54837j,
        -4.41452 + 8.63164j, 1.54271 - 2.94034j,
    ),
}  # fmt: skip


def named_curve(name: str, smoothness: float, amplitudes: Array) -> Array:
    """Rapp (1991): y = x / (1 + |x|^(2p))^(1/(2p)), of which the limiter is p = infinity.

    3GPP's polynomials: y = sum over k of a_k x |x|^(2k), with |x| cut at 1.
    """
    if name == "rapp":
        return amplitudes * np.exp(-np.logaddexp(0, 2 * smoothness * np.log(amplitudes)) / (2 * smoothness))
    cut = np.minimum(amplitudes, 1)
    return cut if name == "limiter" else cut * polynomial.polyval(cut**2, _POLYNOMIALS[name])
