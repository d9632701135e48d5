"""Finds the columns of a path file by the names that users give them."""

import difflib
import functools
import re
import reprlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError

SECONDS_PER_UNIT = {"delay_s": 1.0, "delay_ms": 1e-3, "delay_us": 1e-6, "delay_ns": 1e-9}
ANTENNAS = ("rx_antenna", "tx_antenna")
_CHOICES = {
    "delay": (("delay_samples",), ("delay_s",), ("delay_us",), ("delay_ns",)),
    "doppler": (("doppler_bins",), ("doppler_hz",)),
    "gain": (("gain_re", "gain_im"), ("gain_db", "phase_deg"), ("gain_db", "phase_rad")),
}
_MORE_CHOICES = {"delay": (("delay_ms",),), "doppler": (), "gain": (("gain",),)}
_DELAY = "(path_?)?(delays?|tau|toa)_?(in_)?"
_GAIN = "((path_?)?gains?|chan_coef|h|a)_?"
_DOPPLER = "(path_?)?dopplers?_?(shifts?_?|freq_?|frequency_?)?(in_)?"
_PHASE = "phases?_?(in_)?"
# These count only where a file lacks the documented names, so they never change how such a file is read.
_ALIASES = {
    "delay_samples": _DELAY + "(samples?|taps?)",
    "delay_s": _DELAY + "((?<=_)s|secs?|seconds)",
    "delay_ms": _DELAY + "(ms|msec|milliseconds)",
    "delay_us": _DELAY + "((?<!ta)us|usec|microseconds)",
    "delay_ns": _DELAY + "(ns|nsec|nanoseconds)",
    "doppler_bins": _DOPPLER + "(bins?|taps?)",
    "doppler_hz": _DOPPLER + "(hz|hertz)",
    "gain_re": _GAIN + "(re|real)",
    "gain_im": _GAIN + "(im|imag|imaginary)",
    "gain_db": "(path_?)?(gains?|powers?)_?(in_)?db",
    "phase_deg": _PHASE + "(deg|degrees?)",
    "phase_rad": _PHASE + "(rad|radians?)",
    "gain": "(path_?|complex_?)?gains?|chan_coef",
    "rx_antenna": "(rx|receive)_?ant(enna)?(_?(id|idx|index))?",
    "tx_antenna": "(tx|transmit)_?ant(enna)?(_?(id|idx|index))?",
    "frame": "frame",
}
_ALIAS = re.compile("|".join(f"(?P<{column}>{pattern})" for column, pattern in _ALIASES.items()))
_BARE = {"delay": "delays?|tau", "doppler": "dopplers?", "gain": "gains?|phases?"}
_LIKE_DOPPLER = re.compile(r"dopp?ler|(^|_)(dopp?|f_?d|nu|kappa|freq[a-z]*_?(shift|offset))(_|$)")
_LIKE_POWER = re.compile(r"(^|_)(powers?|pdp)(_|$)")
_ALWAYS_GAINS = "chan_coef"  # This is the OTFS authors' name for the complex gains.
CHANNEL_INDEX = re.compile(
    r"snap|reali[sz]ation|(^|_)(i?frames?|ifram|trial|drop|time_?step)(_?(id|idx|index|no|num\w*))?$"
)
_OTHER_INDEX = re.compile(
    r"^(rx|tx|ant|antenna|element|port|ch|chan|channel|link|receiver|run|t|time|ue|user)"
    r"(_?(id|idx|index|no|num|element|port|s|ms))?$"
)


class Columns(NamedTuple):
    """The contents of a file. Every array has one value for each path."""

    chosen: dict[str, Array]  # These have the documented names, and "gain" is complex.
    others: dict[str, Array]  # These have the file's headings. A number stands for each text.
    lines: Array | None = None  # In a text file, this is each path's line number.
    warnings: tuple[str, ...] = ()


@functools.lru_cache(1024)
def column_name(heading: str) -> str:
    """Normalise a heading's spelling, so that `Delay (ns)` becomes `delay_ns`."""
    spelled = heading.lower().replace("\u00b5", "u").replace("\u03bc", "u").replace("\u00b0", "deg")
    return re.sub(r"[^a-z0-9]+", "_", spelled).strip("_")


@functools.lru_cache(1024)
def column_of(heading: str) -> str | None:
    """Return the column that a heading names, if any.

    >>> column_of("Doppler_taps"), column_of("Delays [ns]"), column_of("delays")
    ('doppler_bins', 'delay_ns', None)
    """
    match = _ALIAS.fullmatch(column_name(heading))
    return match and match.lastgroup


def quantity_of(heading: str) -> str:
    """Return the first word of the column that a heading names, such as "delay". It is empty for any other heading."""
    return (column_of(heading) or "").partition("_")[0]


def names_an_index(heading: str) -> bool:
    """Whether a heading is a usual name for the number of a channel, a user or an antenna."""
    name = column_name(heading)
    return bool(CHANNEL_INDEX.search(name) or _OTHER_INDEX.search(name))


def header_score(headings: Iterable[str]) -> int:
    """Count the different columns that a line names, with or without their units."""
    bare = {name for name in map(column_name, headings) if re.fullmatch("|".join(_BARE.values()), name)}
    return len(bare | set(filter(None, map(column_of, headings))))


def _listing(headings: Iterable[str]) -> str:
    shown = [reprlib.repr(heading) for heading in headings if heading]
    return f"the file holds {', '.join(shown[:20]) or 'nothing'}{', ...' if len(shown) > 20 else ''}"


def _places(column: str, headings: Sequence[str], *, by_alias: bool) -> list[int]:
    found = [i for i, each in enumerate(headings) if (column_of(each) if by_alias else column_name(each)) == column]
    if len(found) > 1:
        raise StudyError(f"the column {column!r} appears twice, as {headings[found[0]]!r} and {headings[found[1]]!r}")
    return found


def _quantity(what: str, headings: Sequence[str]) -> dict[str, int]:
    for by_alias in False, True:
        names = {column_of(each) if by_alias else column_name(each) for each in headings}
        found = [choice for choice in _CHOICES[what] if set(choice) <= names]
        if not found and by_alias:
            found = [choice for choice in _MORE_CHOICES[what] if set(choice) <= names]
        if len(found) > 1:
            first, second = (" with ".join(choice) for choice in found[:2])
            raise StudyError(f"the {what} is given twice, as {first} and as {second}; keep one")
        if found:
            return {column: _places(column, headings, by_alias=by_alias)[0] for column in found[0]}
    return {}


def _missing(what: str, headings: Sequence[str], suspects: Iterable[str] = ()) -> StudyError:
    bare = [*suspects, *(each for each in headings if re.fullmatch(_BARE[what], column_name(each)))]
    cause = f"the column {reprlib.repr(bare[0])} is ambiguous" if bare else f"no column gives the {what}"
    remedy = " or ".join(" with ".join(choice) for choice in _CHOICES[what])
    remedy += " or a complex gain" if what == "gain" else ""
    return StudyError(f"{cause}; use {remedy}; {_listing(headings)}")


def _is_profile(headings: Sequence[str]) -> bool:
    names = [column_name(heading) for heading in headings]
    has_powers = "gain_db" in map(column_of, headings) or any(map(_LIKE_POWER.search, names))
    return has_powers and not any(name.startswith("phase") for name in names) and not _quantity("gain", headings)


def _frame_place(headings: Sequence[str], frame_column: str | None) -> list[int]:
    if not frame_column:
        return _places("frame", headings, by_alias=False)
    for spelling in str.strip, column_name:
        if found := [i for i, each in enumerate(headings) if spelling(each) == spelling(frame_column) != ""]:
            return found[:1]
    raise StudyError(f"no column is named {frame_column!r}; {_listing(headings)}", "frame_column")


def choose_columns(headings: Sequence[str], frame_column: str | None) -> dict[str, int]:
    """Return each column's index among the headings, in the order delay, Doppler, gain, frame and antennas."""
    if _is_profile(headings):
        raise StudyError(
            "it has powers but no phases, so it is a power delay profile: write it into [channel] as "
            "delays_ns = [0, 400] and powers_db = [0, -3], in place of `file`; for fixed paths, use gain_db with "
            f"phase_deg; {_listing(headings)}"
        )
    found = {what: _quantity(what, headings) for what in _CHOICES}
    for what in "delay", "gain":
        if not found[what]:
            raise _missing(what, headings)
    chosen = found["delay"] | found["doppler"] | found["gain"]
    for place in _frame_place(headings, frame_column):
        chosen["frame"] = place
    if list(chosen.values()).count(chosen.get("frame", -1)) > 1:
        raise StudyError(f"{frame_column!r} describes the paths; name the column that counts channels", "frame_column")
    for column in ANTENNAS:
        for place in set(_places(column, headings, by_alias=True)) - {chosen.get("frame", -1)}:
            chosen[column] = place
    # Ignoring a Doppler under another name would quietly make the channel static.
    if not found["doppler"] and (suspects := list(filter(_is_like_doppler, headings))):
        raise _missing("doppler", headings, suspects)
    return chosen


def _is_like_doppler(heading: str) -> bool:
    name = column_name(heading)
    return bool(_LIKE_DOPPLER.search(name) or difflib.get_close_matches("doppler", name.split("_"), cutoff=0.75))


def check_complex(heading: str, is_complex: bool, headings: Sequence[str]) -> None:
    """Refuse a real `gain`, which could be an amplitude, a power or decibels."""
    has_phase = any(column_name(each).startswith("phase") for each in headings)
    if not is_complex and (has_phase or column_name(heading) != _ALWAYS_GAINS):
        raise _missing("gain", headings, [heading])


def in_standard_form(chosen: dict[str, Array]) -> dict[str, Array]:
    """Return the delay, the Doppler and two real gain columns, in that order, and then the rest."""
    (delay, delays), *rest = chosen.items()
    standard = {delay: delays}
    if not any(name.startswith("doppler") for name in chosen):
        standard["doppler_bins"] = np.zeros(delays.size)
    for name, values in rest:
        standard |= {"gain_re": values.real, "gain_im": values.imag} if name == "gain" else {name: values}
    return standard
