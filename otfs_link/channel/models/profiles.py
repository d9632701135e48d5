"""Power delay profiles: those of 3GPP TS 36.104 and TS 38.104, the paper's, and the TDL models of TR 38.901."""

import functools
import importlib.util
import json
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from otfs_jit.memory import Array
from otfs_link.errors import StudyError

ProfileName = Literal[
    "awgn", "epa", "eva", "etu", "eva-9tap", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e", "tdla30", "tdlb100", "tdlc300"
]

_EVA_POWERS_DB = (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9)
_EVA_9TAP_SAMPLES = (0, 1, 2, 3, 4, 5, 8, 13, 19)
_DELAYS_NS_AND_POWERS_DB = {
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
}


class Profile(NamedTuple):
    delays: Array  # in samples
    powers: Array  # they sum to 1
    line_of_sight: bool = False  # whether the first entry has a fixed amplitude


def profile_of(delays_samples: Array, powers_db: tuple[float, ...], line_of_sight: bool = False) -> Profile:
    powers = 10 ** (np.array(powers_db, float) / 10)
    return Profile(delays_samples, powers / powers.sum(), line_of_sight)


@functools.cache
def _tdl_table(name: str) -> dict:
    """Sionna's table, read without importing Sionna."""
    package = importlib.util.find_spec("sionna")
    if package is None or not package.submodule_search_locations:
        raise StudyError(f"{name} comes from Sionna's tables, and Sionna is not installed", "profile")
    folder = Path(package.submodule_search_locations[0], "phy", "channel", "tr38901", "models")
    # Sionna 2 has a folder for each release of TR 38.901. The oldest has the tables of Sionna 1.
    file = f"{name.upper()}.json"
    if not (found := [*folder.glob(file), *sorted(folder.glob(f"v*/{file}"))]):
        raise StudyError(f"the installed Sionna has no {file} in {folder}; install Sionna 1.2 or 2.2", "profile")
    return json.loads(found[0].read_text())


def named_profile(name: str, sample_rate_hz: float, delay_spread_ns: float) -> Profile:
    if name == "eva-9tap":
        return profile_of(np.array(_EVA_9TAP_SAMPLES, float), _EVA_POWERS_DB)
    if name.startswith("tdl-"):
        table = _tdl_table(name)
        delays = np.array(table["delays"]) * delay_spread_ns * 1e-9 * sample_rate_hz
        return profile_of(delays, table["powers"], bool(table["los"]))
    delays_ns, powers_db = _DELAYS_NS_AND_POWERS_DB[name]
    return profile_of(np.array(delays_ns) * 1e-9 * sample_rate_hz, powers_db)
