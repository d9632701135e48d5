"""Finds the columns of a path file by the names that users give them."""

import difflib
import functools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError
from otfs_link.io.tables.text import column_name, quoted

ANTENNAS = ("rx_antenna", "tx_antenna")
INDICES = ("frame", *ANTENNAS)
# Each quantity is given by one of these sets of columns. A complex `gain` is the last resort.
_CHOICES: dict[str, list[tuple[str, ...]]] = {
    "delay": [("delay_samples",), ("delay_s",), ("delay_us",), ("delay_ns",), ("delay_ms",)],
    "doppler": [("doppler_bins",), ("doppler_hz",)],
    "gain": [("gain_re", "gain_im"), ("gain_db", "phase_deg"), ("gain_db", "phase_rad")],
}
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
# These headings lack their unit.
_BARE = {"delay": "delays?|tau", "doppler": "dopplers?", "gain": "gains?|phases?"}
_LIKE_DOPPLER = re.compile(r"dopp?ler|(^|_)(dopp?|f_?d|nu|kappa|freq[a-z]*_?(shift|offset))(_|$)")
_LIKE_POWER = re.compile(r"(^|_)(powers?|pdp)(_|$)")
_ALWAYS_GAINS = "chan_coef"  # This is the OTFS authors' name for the complex gains.
# These are the usual names for the number of a channel, and then for that of a user, an antenna or a time.
CHANNEL_INDEX = re.compile(
    r"snap|reali[sz]ation|(^|_)(i?frames?|ifram|trial|drop|time_?step)(_?(id|idx|index|no|num\w*))?$"
)
_OTHER = "rx|tx|ant|antenna|element|port|ch|chan|channel|link|receiver|run|t|time|ue|user"
_OTHER_INDEX = re.compile(f"({_OTHER})(_?(id|idx|index|no|num|element|port|s|ms))?")


class Columns(NamedTuple):
    """The contents of a file. Every array has one value for each path."""

    chosen: dict[str, Array]  # These have the documented names, and "gain" is complex.
    others: dict[str, Array]  # These have the file's headings. A number stands for each text.
    gain_heading: str = ""  # This is the file's heading for "gain", if that is chosen.
    lines: Sequence[int] = ()  # In a text file, this is each path's line number.
    warnings: Sequence[str | None] = ()


def numbered(labels: Iterable[str]) -> Array:
    """Number texts in the order of their first rows. An empty one becomes NaN."""
    codes = {"": math.nan}
    return np.array([codes.setdefault(label, len(codes)) for label in labels], float)


def column_of(heading: str) -> str | None:
    """Return the column that a heading names, if any.

    >>> column_of("Doppler_taps"), column_of("Delays [ns]"), column_of("delays")
    ('doppler_bins', 'delay_ns', None)
    """
    match = _ALIAS.fullmatch(column_name(heading))
    return match and match.lastgroup


@functools.lru_cache(1024)
def quantity_of(heading: str) -> str:
    """Return the first word of the column that a heading names, such as "delay". It is empty for any other heading."""
    return (column_of(heading) or "").partition("_")[0]


def names_an_index(heading: str) -> bool:
    """Whether a heading is a usual name for the number of a channel, a user or an antenna."""
    name = column_name(heading)
    return bool(CHANNEL_INDEX.search(name) or _OTHER_INDEX.fullmatch(name))


def header_score(headings: Iterable[str]) -> int:
    """Count the different columns that a line names, with or without their units."""
    bare = {name for name in map(column_name, headings) if re.fullmatch("|".join(_BARE.values()), name)}
    return len(bare | set(filter(None, map(column_of, headings))))


def _places(columns: Iterable[str], names: Sequence[str | None], headings: Sequence[str]) -> dict[str, int]:
    """Return the index of each of these columns that is among `names`, which has a name for each heading."""
    for column in columns:
        found = [heading for heading, name in zip(headings, names, strict=True) if name == column]
        if len(found) > 1:
            raise StudyError(f"the column {column!r} appears twice, as {found[0]!r} and {found[1]!r}")
    return {column: names.index(column) for column in columns if column in names}


def _quantity(what: str, headings: Sequence[str]) -> dict[str, int]:
    """Return the indices of the columns that give a quantity, by their documented names or else by their aliases."""
    aliases = list(map(column_of, headings))
    for names in list(map(column_name, headings)), aliases:
        found = [choice for choice in _CHOICES[what] if set(choice) <= set(names)]
        if len(found) > 1:
            first, second = (" with ".join(choice) for choice in found[:2])
            raise StudyError(f"the {what} is given twice, as {first} and as {second}; keep one")
        if found:
            return _places(found[0], names, headings)
    return _places(["gain"], aliases, headings) if what == "gain" else {}


def _missing(what: str, headings: Sequence[str], suspects: Iterable[str] = ()) -> StudyError:
    """Return the error for a quantity that no column gives. `suspects` are headings that may be meant for it."""
    bare = [*suspects, *(each for each in headings if re.fullmatch(_BARE[what], column_name(each)))]
    cause = f"the column {quoted(bare[:1])} is ambiguous" if bare else f"no column gives the {what}"
    remedy = " or ".join(" with ".join(choice) for choice in _CHOICES[what])
    remedy += " or a complex gain" if what == "gain" else ""
    return StudyError(f"{cause}; use {remedy}; the file holds {quoted(headings)}")


def _is_like_doppler(heading: str) -> bool:
    name = column_name(heading)
    return bool(_LIKE_DOPPLER.search(name) or difflib.get_close_matches("doppler", name.split("_"), cutoff=0.75))


def _has_phase(headings: Iterable[str]) -> bool:
    return any(column_name(heading).startswith("phase") for heading in headings)


def _named_place(headings: Sequence[str], frame_column: str) -> int:
    """Return the index of the column that the user names, as it is spelled or else as it is normalised."""
    for spelling in str.strip, column_name:
        if found := [place for place, each in enumerate(headings) if spelling(each) == spelling(frame_column) != ""]:
            return found[0]
    raise StudyError(f"no column is named {frame_column!r}; the file holds {quoted(headings)}", "frame_column")


def choose_columns(headings: Sequence[str], frame_column: str | None) -> dict[str, int]:
    """Return each column's index among the headings, in the order delay, Doppler, gain, frame and antennas."""
    delay, doppler, gain = (_quantity(what, headings) for what in _CHOICES)
    aliases = list(map(column_of, headings))
    has_powers = "gain_db" in aliases or any(_LIKE_POWER.search(column_name(each)) for each in headings)
    if has_powers and not gain and not _has_phase(headings):
        raise StudyError(
            "it has powers but no phases, so it is a power delay profile: write it into [channel] as "
            "delays_ns = [0, 400] and powers_db = [0, -3], in place of `file`; for fixed paths, use gain_db with "
            f"phase_deg; the file holds {quoted(headings)}"
        )
    if not delay or not gain:
        raise _missing("gain" if delay else "delay", headings)
    # Ignoring a Doppler under another name would quietly make the channel static.
    if not doppler and (suspects := list(filter(_is_like_doppler, headings))):
        raise _missing("doppler", headings, suspects)
    described = delay | doppler | gain
    if not frame_column:
        return described | _places(INDICES, aliases, headings)
    if (frame := _named_place(headings, frame_column)) in described.values():
        raise StudyError(f"{frame_column!r} describes the paths; name the column that counts channels", "frame_column")
    aliases[frame] = None  # An antenna's column that the user names counts channels instead.
    return described | {"frame": frame} | _places(ANTENNAS, aliases, headings)


def check_complex(columns: Columns) -> None:
    """Refuse a real `gain`, which could be an amplitude, a power or decibels."""
    is_real = "gain" in columns.chosen and np.isrealobj(columns.chosen["gain"])
    if is_real and (_has_phase(columns.others) or column_name(columns.gain_heading) != _ALWAYS_GAINS):
        raise _missing("gain", [*columns.chosen, *columns.others], [columns.gain_heading])
