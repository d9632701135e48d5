"""Holds the power delay profiles of 3GPP TS 36.104, TS 38.104, TR 38.901 and TR 38.811, and that of the paper."""

from typing import Literal, NamedTuple

import numpy as np

from otfs_jit import Array

ProfileName = Literal[
    "awgn", "epa", "eva", "etu", "eva-9tap", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e",
    "tdla30", "tdlb100", "tdlc300", "ntn-tdl-a", "ntn-tdl-b", "ntn-tdl-c", "ntn-tdl-d", "ntn-tdla100", "ntn-tdlc5",
    "hst-open", "hst-tunnel", "hst-sfn",
]  # fmt: skip

_EVA_POWERS_DB = (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9)
_EVA_9TAP_SAMPLES = (0, 1, 2, 3, 4, 5, 8, 13, 19)
# The delays are in ns, but those of the `SCALED_PROFILES` are in units of the delay spread. Where the first tap has two
# entries, they are a line of sight and then the fading part.
_DELAYS_AND_POWERS_DB = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "eva": ((0, 30, 150, 310, 370, 710, 1090, 1730, 2510), _EVA_POWERS_DB),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
    "tdla30": (
        (0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290),
        (-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2),
    ),
    "tdlb100": (
        (0, 10, 20, 30, 35, 45, 55, 120, 170, 245, 330, 480),
        (0, -2.2, -0.6, -0.6, -0.3, -1.2, -5.9, -2.2, -0.8, -6.3, -7.5, -7.1),
    ),
    "tdlc300": (
        (0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595),
        (-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8, -6.6, -7.1, -13, -14.2, -16),
    ),
    # These two are the satellite tests of TS 38.101-5.
    "ntn-tdla100": ((0, 110, 285), (0, -4.7, -6.5)),
    "ntn-tdlc5": ((0, 0, 60), (-0.6, -8.9, -21.5)),
    # These are tables 7.7.2-1 to -5 of TR 38.901.
    "tdl-a": (
        (0, 0.3819, 0.4025, 0.5868, 0.461, 0.5375, 0.6708, 0.575, 0.7618, 1.5375, 1.8978, 2.2242, 2.1718, 2.4942,
         2.5119, 3.0582, 4.081, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586),
        (-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7, -12.4, -15.2, -10.8, -11.3, -12.7, -16.2,
         -18.3, -18.9, -16.6, -19.9, -29.7),
    ),
    "tdl-b": (
        (0, 0.1072, 0.2155, 0.2095, 0.287, 0.2986, 0.3752, 0.5055, 0.3681, 0.3697, 0.57, 0.5283, 1.1021, 1.2756, 1.5474,
         1.7842, 2.0169, 2.8294, 3.0219, 3.6187, 4.1067, 4.279, 4.7834),
        (0, -2.2, -4, -3.2, -9.8, -1.2, -3.4, -5.2, -7.6, -3, -8.9, -9, -4.8, -5.7, -7.5, -1.9, -7.6, -12.2, -9.8,
         -11.4, -14.9, -9.2, -11.3),
    ),
    "tdl-c": (
        (0, 0.2099, 0.2219, 0.2329, 0.2176, 0.6366, 0.6448, 0.656, 0.6584, 0.7935, 0.8213, 0.9336, 1.2285, 1.3083,
         2.1704, 2.7105, 4.2589, 4.6003, 5.4902, 5.6077, 6.3065, 6.6374, 7.0427, 8.6523),
        (-4.4, -1.2, -3.5, -5.2, -2.5, 0, -2.2, -3.9, -7.4, -7.1, -10.7, -11.1, -5.1, -6.8, -8.7, -13.2, -13.9, -13.9,
         -15.8, -17.1, -16, -15.7, -21.6, -22.8),
    ),
    "tdl-d": (
        (0, 0, 0.035, 0.612, 1.363, 1.405, 1.804, 2.596, 1.775, 4.042, 7.937, 9.424, 9.708, 12.525),
        (-0.2, -13.5, -18.8, -21, -22.8, -17.9, -20.1, -21.9, -22.9, -27.8, -23.6, -24.8, -30, -27.7),
    ),
    "tdl-e": (
        (0, 0, 0.5133, 0.544, 0.563, 0.544, 0.7112, 1.9092, 1.9293, 1.9589, 2.6426, 3.7136, 5.4524, 12.0034, 20.6519),
        (-0.03, -22.03, -15.8, -18.1, -19.8, -22.9, -22.4, -18.6, -20.8, -22.6, -22.3, -25.6, -20.2, -29.8, -29.2),
    ),
    # These are from TR 38.811, as open code that cites it has them.
    "ntn-tdl-a": ((0, 1.0811, 2.8416), (0, -4.675, -6.482)),
    "ntn-tdl-b": ((0, 0.7249, 0.7410, 5.7392), (0, -1.973, -4.332, -11.914)),
    "ntn-tdl-c": ((0, 0, 14.8124), (-0.394, -10.618, -23.373)),
    "ntn-tdl-d": ((0, 0, 0.5596, 7.3340), (-0.284, -11.991, -9.887, -16.771)),
}  # fmt: skip
SCALED_PROFILES = tuple(name for name in _DELAYS_AND_POWERS_DB if name.startswith(("tdl-", "ntn-tdl-")))


class Profile(NamedTuple):
    """The `delays` are in samples, and the `powers` sum to 1. A `line_of_sight` is the first entry."""

    delays: Array
    powers: Array
    line_of_sight: bool = False


def profile_of(delays_samples: Array, powers_db: tuple[float, ...], line_of_sight: bool = False) -> Profile:
    powers = 10 ** (np.array(powers_db, float) / 10)
    return Profile(delays_samples, powers / powers.sum(), line_of_sight)


def named_profile(name: str, sample_rate_hz: float, delay_spread_ns: float) -> Profile:
    if name == "eva-9tap":
        return profile_of(np.array(_EVA_9TAP_SAMPLES, float), _EVA_POWERS_DB)
    delays, powers_db = _DELAYS_AND_POWERS_DB[name]
    unit_ns = delay_spread_ns if name in SCALED_PROFILES else 1
    return profile_of(np.array(delays) * unit_ns * 1e-9 * sample_rate_hz, powers_db, line_of_sight=delays[1] == 0)
