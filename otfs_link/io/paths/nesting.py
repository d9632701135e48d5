"""Finds the channels in MATLAB's cells and structs, however deeply they nest."""

import itertools
import re
from dataclasses import dataclass, field

import numpy as np

from otfs_link.errors import StudyError
from otfs_link.io.paths.cir import cir_fields, is_cir
from otfs_link.io.paths.columns import names_an_index, quantity_of
from otfs_link.io.tables.text import column_name
from otfs_link.io.tables.variables import EMPTY, StructArray, Value, Variables, as_array, by_field, has_size, structs_in

# Structs of one path each may be the paths of one channel, or a channel each. The manual lets their name decide.
_PATHS = re.compile(r"(^|_|multi)(paths?|rays?|taps?|mpcs?|components?|clusters?|echo(es)?|scatterers?)$")
_CHANNELS = re.compile(r"(channel|chan|cir|draw|drop|frame|link|reali[sz]ation|run|snap(shot)?|trial)s$")
_ESSENTIAL = {"gain", "delay"}


def quantities_in(value: Value) -> set[str]:
    """Return the quantities, such as "gain", that the fields of a value name at any depth."""
    found = (_ESSENTIAL if is_cir(fields) else map(quantity_of, fields) for fields in structs_in(value))
    return set(itertools.chain.from_iterable(found))


def gain_name(fields: Variables) -> str | None:
    """Return the name of a struct's gains. A cell array comes before other arrays, and a scalar comes last."""
    names = (name for name in fields if quantity_of(name) == "gain")
    return max(names, key=lambda name: isinstance(fields[name], list) - has_size(fields[name], 1), default=None)


def gains_of(fields: Variables) -> Value:
    """Return a struct's gains, which are empty if it has none."""
    return fields[name] if (name := gain_name(fields)) else EMPTY


def _holder(fields: Variables) -> str | None:
    """Return the name of the variable that gives the gains, or that holds them at some depth."""
    if _ESSENTIAL.issubset(map(quantity_of, fields)):
        return gain_name(fields)
    inner = {name: quantities_in(value) for name, value in fields.items()}
    with_gains = [name for name in inner if "gain" in inner[name]]
    holders = [name for name in with_gains if "delay" in inner[name]] or with_gains
    if len(holders) > 1:
        raise StudyError(f"both {holders[0]!r} and {holders[1]!r} hold paths; save one of them")
    return holders[0] if holders else gain_name(fields)


def _split_letters(value: Value, gains: Value) -> Value:
    """MATLAB joins the labels ['A', 'A', 'B'] into one text. Split a text that has such runs, and a letter per gain."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "U" or value.size != 1:
        return value
    letters = list(value.item())
    has_runs = len(letters) > len(list(itertools.groupby(letters))) == len(set(letters))
    return np.array(letters) if has_runs and has_size(gains, len(letters)) else value


def _without_settings(fields: Variables, gains: Value) -> Variables:
    """Leave out a workspace's scalars, such as `frame = 7`, unless the paths have no other value of that quantity."""
    fields = fields | {name: _split_letters(value, gains) for name, value in fields.items() if names_an_index(name)}
    listed = {quantity_of(name) for name, value in fields.items() if not has_size(value, 1)}
    needed = {"delay", "doppler", "phase"} - listed
    return {name: value for name, value in fields.items() if not has_size(value, 1) or quantity_of(name) in needed}


def _describes_rows(name: str, value: Value) -> bool:
    """Whether this variable shows that the cells of one path each beside it are a table's rows, and not channels."""
    is_vector = isinstance(value, np.ndarray) and value.size > 1
    if quantity := quantity_of(name):
        return is_vector or quantity in ("frame", "rx", "tx")
    are_labels = is_vector or (isinstance(value, list) and all(has_size(cell, 0, 1) for cell in value))
    labels = as_array(name, value) if are_labels and names_an_index(name) else EMPTY
    return 1 < np.unique(labels).size < labels.size


@dataclass
class ChannelFinder:
    """Splits a file's variables into one struct for each channel. Matrices stay together in one struct."""

    frame_column: str | None
    warnings: list[str] = field(default_factory=list)

    def channels(self, fields: Variables, in_cell: bool = False) -> list[Variables]:
        """Follow the gains down. `in_cell` says that `fields` lies within a cell array or an array of structs."""
        if is_cir(fields):
            fields = cir_fields(fields, is_one_channel=in_cell)
        if (holder := _holder(fields)) is None:
            values = (value for each in structs_in(fields) for value in each.values())
            if not any(has_size(value, 0) or (isinstance(value, list) and not value) for value in values):
                raise StudyError("each cell beside the structs of paths must be such a struct, or empty")
            return [fields]
        inner = fields[holder]
        if not has_size(inner, 1) and (not in_cell or isinstance(gains_of(fields), list)):
            fields = _without_settings(fields, inner)
        if not isinstance(inner, dict | list):
            return [fields]
        # Paths that have their own delays take nothing from outside but the labels of their channels.
        is_whole = "delay" in quantities_in(inner)
        beside = {name: fields[name] for name in fields if name != holder and (not is_whole or self._is_label(name))}
        if isinstance(inner, dict):
            return self.channels(beside | inner, in_cell)
        return self._of_cells(holder, inner, beside, in_cell)

    def _of_cells(self, holder: str, cells: list[Value], beside: Variables, in_cell: bool) -> list[Variables]:
        """Make a channel of each cell, unless each has one path and they belong together."""
        are_gains = quantity_of(holder) == "gain"
        channels = []
        for index, cell in enumerate(cells):
            shares = {name: self._share(name, value, index, len(cells)) for name, value in beside.items()}
            own = cell if isinstance(cell, dict) and not shares else {holder if are_gains else "": cell}
            channels += self.channels(shares | own, in_cell=True)
        gains = cells if are_gains else map(gains_of, channels)
        if len(channels) != len(cells) or not all(has_size(each, 0, 1) for each in gains):
            return channels
        common = {name: value for name, value in beside.items() if all(each.get(name) is value for each in channels)}
        table = by_field(channels) | common
        if _PATHS.search(column_name(holder)) or (are_gains and in_cell) or self.frame_column is not None:
            return [table]
        is_array = isinstance(cells, StructArray) and not _CHANNELS.search(column_name(holder))
        if not is_array and not any(itertools.starmap(_describes_rows, table.items())):
            return channels or [{}]
        if not in_cell and "frame" not in map(quantity_of, table):
            self.warnings.append(
                f"its {len(cells)} cells or structs of one path each are read as one channel; if they are several, "
                'number them in a `frame` variable or field, and else set channel.frame_column = ""'
            )
        return [table]

    def _is_frame(self, name: str) -> bool:
        return column_name(name) == column_name(self.frame_column or "frame")

    def _is_label(self, name: str) -> bool:
        return self._is_frame(name) or names_an_index(name)

    def _share(self, name: str, value: Value, index: int, count: int) -> Value:
        """Return what one of `count` cells gets of a variable that lies beside them all."""
        if isinstance(value, list) and len(value) == count:
            return value[index]
        if isinstance(value, np.ndarray) and value.size == count and self._is_label(name):
            return value.reshape(count, 1)[index]
        if self._is_frame(name) and not has_size(value, 1):
            raise StudyError(f"{name} needs an entry for each of the {count} cells beside it; or put it in each cell")
        return value
