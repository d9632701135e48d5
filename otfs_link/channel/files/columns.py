"""The columns of a path file."""

import difflib
import re
from collections.abc import Iterable

from otfs_link.errors import StudyError

SECONDS_PER_UNIT = {"delay_s": 1.0, "delay_us": 1e-6, "delay_ns": 1e-9}
DELAYS = ("delay_samples", *SECONDS_PER_UNIT)
DOPPLERS = ("doppler_bins", "doppler_hz")
ANTENNAS = ("rx_antenna", "tx_antenna")
GAINS = (("gain_re", "gain_im"), ("gain_db", "phase_deg"), ("gain_db", "phase_rad"))
COLUMNS = frozenset(("frame", *DELAYS, *DOPPLERS, *(name for pair in GAINS for name in pair)))
BARE = frozenset(("delay", "doppler", "gain", "phase"))


def column_name(heading: str) -> str:
    """`Delay (ns)` is `delay_ns`."""
    spelled = heading.lower().replace("\u00b5", "u").replace("\u03bc", "u")
    return re.sub(r"[^a-z0-9]+", "_", spelled).strip("_")


def _one_of(what: str, choices: Iterable[tuple[str, ...]], names: list[str]) -> tuple[str, ...]:
    spelled = {" with ".join(choice): choice for choice in choices}
    found = [text for text, choice in spelled.items() if set(choice) <= set(names)]
    if len(found) > 1:
        raise StudyError(f"the {what} is given twice, as {found[0]} and as {found[1]}; keep one")
    if found:
        return spelled[found[0]]
    bare = [name for name in names if name == what or (what, name) == ("gain", "phase")]
    cause = f"the column {bare[0]!r} is ambiguous" if bare else f"no column gives the {what}"
    raise StudyError(f"{cause}; use {' or '.join(spelled)}")


def choose_columns(names: list[str]) -> list[str]:
    """The delay, Doppler and two gain columns, then `frame` if it is there. Others are ignored."""
    for name in names:
        if name in COLUMNS and names.count(name) > 1:
            raise StudyError(f"the column {name!r} appears twice")
        # Ignoring a misspelt `frame` would quietly merge all channels into one.
        if "frame" not in names and (
            name.startswith("frame") or difflib.get_close_matches(name, ["frame"], cutoff=0.8)
        ):
            raise StudyError(f"unknown column {name!r}; did you mean 'frame'?")
    return [
        *_one_of("delay", [(name,) for name in DELAYS], names),
        *_one_of("doppler", [(name,) for name in DOPPLERS], names),
        *_one_of("gain", GAINS, names),
        *(["frame"] if "frame" in names else []),
    ]
