"""Signs that a path file, read as documented, is not read as it was meant."""

import difflib
import math
import re
import reprlib

import numpy as np

from otfs_jit import Array
from otfs_link.channel.files.columns import column_name
from otfs_link.channel.paths import PADDING_DELAY
from otfs_link.errors import StudyError

_SURE_INDEX = re.compile(
    r"snap|reali[sz]ation|(^|_)(i?frames?|ifram|trial|drop|time_?step)(_?(id|idx|index|no|num\w*))?$"
)
_LIKELY_INDEX = re.compile(
    r"(^|_)(ch|chan|channel|cir|draw|epoch|experiment|instance|iter|iteration|link|location|mc|measurement|packet|point"
    r"|pos|position|receiver|run|sample|scenario|scene|seed|sim|slot|step|t|time|timestamp|ue|user)"
    r"(_?(id|idx|index|no|num|number|s|ms))?$"
)
_LIKELY_ANTENNA = re.compile(r"^(rx|tx|ant|antenna|element|port)(_?(id|idx|index|no|element|port))?$")
_OF_A_PATH = re.compile(r"bounce|cluster|interaction|order|reflect|type|(^|_)([az]o[ad]|n?los|path|ray|tap)(_|$)")
_NO_POWER_DB = -200
_MANY = 16


def place(row: int, lines: Array | None) -> str:
    return f"entry {row + 1}" if lines is None else f"line {lines[row]}"


def lost_paths(columns: dict[str, Array], frames: Array, lines: Array | None) -> str | None:
    """Rows that are dropped for a NaN, though what is left of them is not plainly padding."""
    names = list(columns)[:4]
    values = np.array(list(columns.values())[:4])
    missing = np.isnan(values)
    is_silent = values[2] <= _NO_POWER_DB if names[2] == "gain_db" else (values[2:] == 0).all(axis=0)
    is_first = np.diff(frames, prepend=np.nan) != 0
    has_values = ((values != 0) & ~missing).any(axis=0) | (is_first & (missing.sum(axis=0) == 1))
    is_padding = (values[0] == PADDING_DELAY) | missing[2:].all(axis=0) | is_silent | ~has_values
    if not (rows := np.flatnonzero(missing.any(axis=0) & ~is_padding)).size:
        return None
    name = names[missing[:, rows[0]].argmax()]
    more = f", and {rows.size - 1} more like it" if rows.size > 1 else ""
    return f"{place(rows[0], lines)}: {name} is not a number (NaN), so this path is dropped{more}"


def zero_padding(written: Array, starts: Array) -> str | None:
    """`written` (4, paths) has a gain in dB. A path of zeros alone is meant only as a channel's first."""
    ends = starts[1:][np.diff(starts) > 1] - 1
    if not written[:, ends].any(axis=0).all():
        return "a channel ends in a row of zeros, which with gain_db is a path of 0 dB; pad with NaN or a delay of -1"
    return None


def many_as_one(gains: Array, delays: Array, dopplers: Array) -> str | None:
    """For a file of one channel: its paths all coincide, or each has the power of a whole channel."""
    coincide = gains.size > 3 and not np.ptp(delays) and not np.ptp(dopplers)
    if coincide or (gains.size >= _MANY and np.mean(np.abs(gains) ** 2) > 0.25):
        return (
            f"its {gains.size} paths are read as one channel, but look like many channels; number those in a `frame` "
            "column or variable (in a .mat file, a column vector is one channel)"
        )
    return None


def in_columns(delays: Array, powers: Array) -> bool:
    """Whether matrices seem to hold a channel in each column. Padding is NaN."""

    def looks_like_rows(delays: Array, powers: Array) -> bool:
        is_padding = np.isnan(delays)
        steps = np.diff(delays)
        if (np.diff(is_padding.astype(int)) < 0).any() or not np.nan_to_num(steps).any():
            return False
        is_shared = not np.nan_to_num(np.diff(delays, axis=0)).any()
        is_long = min(delays.shape) > 2
        # Delays that drift as a receiver moves are in order too, but span far less than a channel's.
        spans = [
            np.nansum(np.fmax.reduce(delays, at) - np.fmin.reduce(delays, at)) / delays.shape[at - 1] for at in (0, 1)
        ]
        is_sorted = not (steps < 0).any() and spans[1] > spans[0] / 2
        is_unit = 0.5 < np.nansum(powers) / len(powers) < 2 and np.nansum(powers) / powers.shape[1] < 0.25
        return bool(is_shared or not delays[:, 0].any() or (is_long and (is_padding.any() or is_sorted)) or is_unit)

    return looks_like_rows(delays.T, powers.T) and not looks_like_rows(delays, powers)


def _restarts(labels: Array, delays: Array) -> bool:
    """Whether the rows come in runs of one label each, and the delays start over with every run."""
    starts = np.flatnonzero(np.diff(labels, prepend=np.nan))
    if starts.size != np.unique(labels).size or starts.size > labels.size / 1.5:
        return False
    earliest = np.minimum.reduceat(delays, starts)
    latest = np.maximum.reduceat(delays, starts)
    return bool(np.mean(earliest[1:] < latest[:-1]) > 0.75 and np.mean(earliest[:-1] < latest[1:]) > 0.75)


def names_an_index(heading: str) -> bool:
    name = column_name(heading)
    return bool(_LIKELY_INDEX.search(name) or _SURE_INDEX.search(name))


def unreadable_index(heading: str, what: str, delays: Array) -> str | None:
    """For a file of one channel: a variable that cannot be read, and by its name may tell channels apart."""
    problem = (
        f"{reprlib.repr(heading)} may tell channels apart, whose paths would be summed, but it is {what}, which cannot "
        'be read; save it as numbers, by cellstr or by astype(str), or set channel.frame_column = "" for one channel'
    )
    if _SURE_INDEX.search(column_name(heading)) and delays.size > 1:
        raise StudyError(problem)
    return problem if names_an_index(heading) and (np.diff(delays) <= 0).any() else None


def unread_index(others: dict[str, Array], frames: Array | None, delays: Array) -> str | None:
    """A column that tells channels or antennas apart, whose paths would be summed. A sure one is refused."""
    found = []
    for heading, labels in others.items():
        name = column_name(heading)
        shown = reprlib.repr(heading)
        groups = np.zeros(labels.size) if frames is None else frames
        order = np.argsort(groups, kind="stable")
        labels = np.nan_to_num(labels, nan=-1, posinf=-1, neginf=-1)
        varies = bool(((np.diff(labels[order]) != 0) & (np.diff(groups[order]) == 0)).any())
        remedy = f'set channel.frame_column = {shown}, or "" if they are meant as one channel'
        is_like_frame = name.startswith("frame") or difflib.get_close_matches(name, ["frame"], cutoff=0.8)
        if frames is None and is_like_frame and (varies or (labels == -1).all()):
            raise StudyError(f"unknown column {shown}; did you mean 'frame'? Rename it, or {remedy}")
        if not varies:
            continue
        problem = f"the column {shown} seems to tell channels apart, but their paths would be summed; {remedy}"
        if frames is None and _SURE_INDEX.search(name):
            raise StudyError(problem)
        if _LIKELY_ANTENNA.search(name):
            found.append(f"{problem}; for antennas, name it rx_antenna or tx_antenna")
        elif not _OF_A_PATH.search(name):
            is_named = names_an_index(heading)
            repeats = np.unique(labels).size < labels.size or np.unique(delays).size <= delays.size / 2
            found += [problem] if (is_named and repeats) or (frames is None and _restarts(labels, delays)) else []
    return found[0] if found else None


def decibel_slip(key: str, values: Array) -> str | None:
    if np.unique(values).size > 1 and values.min() > 0 and values.max() <= 1:
        return f"{key} is in dB, but all its values lie between 0 and 1; are they linear?"
    if values.size > 2 and values[0] == 0 and (np.diff(values) > 0).all():
        return f"{key} rises from 0 dB with every path; if these are losses, give them a minus sign"
    return None


def phase_slip(key: str, values: Array) -> str | None:
    most = np.abs(values).max()
    turn = 2 * math.pi + 0.01
    if key.endswith("_deg") and 1 < most < turn and (values % 1).any():
        return f"{key} is in degrees, but stays within 2 pi; if these are radians, name the column phase_rad"
    if key.endswith("_rad") and 3 * turn < most <= 360:
        return f"{key} is in radians, but reaches {most:.4g}; if these are degrees, name the column phase_deg"
    return None
