"""Warns where a path file, read as documented, may not be read as it was meant. Each check returns its warning."""

import math
import re
from collections.abc import Sequence

import numpy as np

from otfs_jit import Array
from otfs_link.base.delays import PADDING_DELAY
from otfs_link.errors import StudyError
from otfs_link.io.paths.columns import CHANNEL_INDEX, names_an_index
from otfs_link.io.tables.text import column_name, quoted, row_name
from otfs_link.io.tables.variables import UNREADABLE

# A column with such a name groups the paths within a channel.
_OF_A_PATH = re.compile(r"bounce|cluster|interaction|order|reflect|type|(^|_)([az]o[ad]|n?los|path|ray|tap)(_|$)")
_NO_POWER_DB = -200
_MANY = 16


def lost_paths(columns: dict[str, Array], frames: Array, lines: Sequence[int]) -> str | None:
    """Check for rows that are dropped for a NaN, although their other values are not plainly padding."""
    names = list(columns)[:4]
    values = np.array([columns[name] for name in names])
    missing = np.isnan(values)
    is_silent = values[2] <= _NO_POWER_DB if names[2] == "gain_db" else (values[2:] == 0).all(axis=0)
    is_first = np.diff(frames, prepend=np.nan) != 0
    has_values = ((values != 0) & ~missing).any(axis=0) | (is_first & (missing.sum(axis=0) == 1))
    is_padding = (values[0] == PADDING_DELAY) | missing[2:].all(axis=0) | is_silent | ~has_values
    if not (rows := np.flatnonzero(missing.any(axis=0) & ~is_padding)).size:
        return None
    name = names[missing[:, rows[0]].argmax()]
    more = f", and {rows.size - 1} more like it" if rows.size > 1 else ""
    return f"{row_name(rows[0], lines)}: {name} is not a number (NaN), so this path is dropped{more}"


def zero_padding(written: Array, starts: Array) -> str | None:
    """Check for a last row of zeros, which is a path of 0 dB. `written` is (4, paths), with the gain in dB."""
    ends = starts[1:][np.diff(starts) > 1] - 1
    if not written[:, ends].any(axis=0).all():
        return "a channel ends in a row of zeros, which with gain_db is a path of 0 dB; pad with NaN or a delay of -1"
    return None


def many_as_one(gains: Array, delays: Array, dopplers: Array) -> str | None:
    """Check whether the paths of a file's only channel all coincide, or each have the power of a whole channel."""
    coincide = gains.size > 3 and not np.ptp(delays) and not np.ptp(dopplers)
    if coincide or (gains.size >= _MANY and np.mean(np.abs(gains) ** 2) > 0.25):
        remedy = "number those in a `frame` column or variable (in a .mat file, a column vector is one channel)"
        return f"its {gains.size} paths are read as one channel, but look like many channels; {remedy}"
    return None


def _has_a_channel_in_each_row(delays: Array) -> bool:
    """Whether the rows' padding comes last, and their delays begin at 0, rise, or are the same in every row."""
    is_padding = ~(delays >= 0)
    steps = np.nan_to_num(np.diff(np.where(is_padding, np.nan, delays)))
    if (is_padding[:, :-1] > is_padding[:, 1:]).any() or not steps.any():
        return False
    return bool(is_padding.any() or not delays[:, 0].any() or steps.min() >= 0 or (delays == delays[0]).all())


def transposed_matrices(delays: Array) -> str | None:
    """Check whether a matrix of delays seems to hold a channel in each column."""
    if _has_a_channel_in_each_row(delays.T) and not _has_a_channel_in_each_row(delays):
        paths = "one path" if delays.shape[1] == 1 else f"{delays.shape[1]} paths"
        reading = f"its matrices are read as {len(delays)} channels of {paths}, one in each row"
        return f"{reading}, but seem to hold one in each column; if so, transpose them"
    return None


def unreadable_index(heading: str, what: str) -> str | None:
    """Check a variable that cannot be read, in a file of one channel. A name such as `snapshot` is refused."""
    doubt = f"{quoted([heading])} may tell channels apart, whose paths would be summed"
    problem = f'{doubt}, but it is {what}, which {UNREADABLE}, or set channel.frame_column = "" for one channel'
    if CHANNEL_INDEX.search(column_name(heading)):
        raise StudyError(problem)
    return problem if names_an_index(heading) else None


def unread_index(others: dict[str, Array], frames: Array) -> str | None:
    """Check for an ignored column that splits a channel into groups of paths. A name such as `snapshot` is refused."""
    channels = np.unique(frames).size
    found = []
    for heading, labels in others.items():
        name = column_name(heading)
        shown = quoted([heading])
        remedy = f'set channel.frame_column = {shown}, or "" if they are meant as one channel'
        if channels == 1 and name.startswith("frame") and np.isnan(labels).all():
            raise StudyError(f"unknown column {shown}; did you mean 'frame'? Rename it, or {remedy}")
        groups = np.unique(frames + 1j * np.nan_to_num(labels, nan=-1)).size
        if groups == channels:
            continue
        problem = f"the column {shown} seems to tell channels apart, but their paths would be summed; {remedy}"
        if channels == 1 and CHANNEL_INDEX.search(name):
            raise StudyError(problem)
        if names_an_index(heading) or (channels == 1 and groups <= labels.size / 1.5 and not _OF_A_PATH.search(name)):
            found.append(f"{problem}; for antennas, name it rx_antenna or tx_antenna")
    return found[0] if found else None


def decibel_slip(key: str, values: Array) -> str | None:
    """Check whether values in dB seem to be linear, or to be losses."""
    if np.unique(values).size > 1 and values.min() > 0 and values.max() <= 1:
        return f"{key} is in dB, but all its values lie between 0 and 1; are they linear?"
    if values.size > 2 and values[0] == 0 and (np.diff(values) > 0).all():
        return f"{key} rises from 0 dB with every path; if these are losses, give them a minus sign"
    return None


def angle_unit_warning(key: str, values: Array) -> str | None:
    """Check whether degrees seem to be radians, or the reverse."""
    most = np.abs(values).max()
    turn = 2 * math.pi + 0.01
    if key.endswith("_deg") and 1 < most < turn and (values % 1).any():
        return f"{key} is in degrees, but stays within 2 pi; if these are radians, name the column phase_rad"
    if key.endswith("_rad") and 3 * turn < most <= 360:
        return f"{key} is in radians, but reaches {most:.4g}; if these are degrees, name the column phase_deg"
    return None
