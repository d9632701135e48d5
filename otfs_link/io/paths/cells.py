"""Finds the paths in MATLAB's cells and structs, however deeply they nest."""

import re

import numpy as np

from otfs_link.errors import StudyError
from otfs_link.io.paths.cir import cir_fields
from otfs_link.io.paths.columns import column_name, header_score, names_an_index, quantity_of
from otfs_link.io.paths.variables import StructArray, Value, Variables, as_array, by_field, is_scalar, structs_in

# Structs of one path each may be the paths of one channel, or a channel each. The manual lets their name decide.
_PATHS = re.compile(r"(^|_|multi)(paths?|rays?|taps?|mpcs?|components?|clusters?|echo(es)?|scatterers?)$")
_CHANNELS = re.compile(r"(channel|chan|cir|draw|drop|frame|link|reali[sz]ation|run|snap(shot)?|trial)s$")


def _is_cir(fields: Variables) -> bool:
    return {"a", "tau"} <= fields.keys() and "delay" not in map(quantity_of, fields)


def _quantities(fields: Variables) -> set[str]:
    return {"gain", "delay"} if _is_cir(fields) else set(map(quantity_of, fields))


def _gains(fields: Variables) -> Value:
    """Return a variable that gives the gains, and a cell array if there is one. It is empty if there is none."""
    found = (value for name, value in fields.items() if quantity_of(name) == "gain")
    return max(found, key=lambda value: isinstance(value, list), default=np.empty(0))


def _rank(value: Value) -> tuple[bool, bool, bool]:
    """Rank a variable by whether it holds gains, whether delays lie beside them, and whether there are several."""
    structs = [fields for fields in structs_in(value) if "gain" in _quantities(fields)]
    is_whole = any("delay" in _quantities(fields) for fields in structs)
    return bool(structs), is_whole, is_whole or any(not is_scalar(_gains(fields)) for fields in structs)


def _are_single(cells: list[Value]) -> bool:
    return all(isinstance(cell, np.ndarray) and cell.size <= 1 for cell in cells)


def _is_text(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U"


def _without_settings(fields: Variables) -> Variables:
    """Leave out a workspace's scalars, such as `max_doppler`, unless the paths have no other value of that quantity."""
    listed = {quantity_of(name) for name, value in fields.items() if not is_scalar(value)}
    if "gain" not in listed:
        return fields
    needed = {"delay", "doppler", "phase"} - listed
    is_flat = isinstance(_gains(fields), np.ndarray)  # Then one text may hold a letter for each path.
    return {
        name: value
        for name, value in fields.items()
        if not is_scalar(value) or quantity_of(name) in needed or (names_an_index(name) and _is_text(value) and is_flat)
    }


class ChannelFinder:
    """Splits a file's variables into one struct for each channel. Matrices stay together in one struct."""

    def __init__(self, frame_column: str | None) -> None:
        self.frame_column = frame_column
        self.warnings: list[str] = []

    def find(self, variables: Variables) -> list[Variables]:
        if not any(_rank(variables)):
            return [max(structs_in(variables), key=header_score)]
        return self._channels("", variables, is_nested=False)

    def _channels(self, name: str, value: Value, is_nested: bool) -> list[Variables]:
        """`is_nested` says that the value lies within a cell array or an array of structs."""
        if isinstance(value, list):
            return self._of_list(column_name(name), value, is_nested)
        if not isinstance(value, dict):
            if isinstance(value, np.ndarray) and not value.size:
                return [{}]
            raise StudyError("each cell beside the structs of paths must be such a struct, or empty")
        if {"gain", "delay"} <= _quantities(value):
            return self._of_struct(value, is_nested)
        ranks = {name: _rank(each) for name, each in value.items()}
        inner = [name for name, rank in ranks.items() if any(rank) and rank == max(ranks.values())]
        if not inner:
            return self._of_struct(value, is_nested)
        if len(inner) > 1:
            raise StudyError(f"both {inner[0]!r} and {inner[1]!r} hold paths; save one of them")
        holder = inner[0]
        _, is_whole, _ = ranks[holder]
        shared = {
            name: each
            for name, each in value.items()
            if name != holder and (is_nested or not is_scalar(each)) and (not is_whole or self._is_index(name))
        }
        channels = self._channels(holder, value[holder], is_nested)
        return [self._share(shared, index, len(channels)) | own for index, own in enumerate(channels)]

    def _of_list(self, name: str, cells: list[Value], is_nested: bool) -> list[Variables]:
        channels = [each for cell in cells for each in self._channels("", cell, is_nested=True)] or [{}]
        if len(channels) == len(cells) and _are_single([_gains(each) for each in channels]):
            table = by_field(channels)
            are_paths = bool(_PATHS.search(name))
            if are_paths or (isinstance(cells, StructArray) and not _CHANNELS.search(name)) or self._is_table(table):
                if not are_paths and not is_nested:
                    self._warn_of_one_channel(table, len(channels))
                return [table]
        return channels

    def _of_struct(self, fields: Variables, is_nested: bool) -> list[Variables]:
        if _is_cir(fields):
            fields = cir_fields(fields, is_one_channel=is_nested)
        if not is_nested or isinstance(_gains(fields), list):
            fields = _without_settings(fields)
        if not isinstance(gains := _gains(fields), list):
            return [fields]
        if _are_single(gains) and (is_nested or self._is_table(fields)):
            if not is_nested:
                self._warn_of_one_channel(fields, len(gains))
            return [fields]
        parts = (self._share(fields, index, len(gains)) for index in range(len(gains)))
        return [each for part in parts for each in self._of_struct(part, is_nested=True)] or [{}]

    def _is_index(self, name: str) -> bool:
        return names_an_index(name) or column_name(name) == column_name(self.frame_column or "frame")

    def _is_table(self, fields: Variables) -> bool:
        """Whether cells of one path each are the rows of a table, and not a channel each."""
        for name, value in fields.items():
            is_vector = not (isinstance(value, list) or is_scalar(value))
            if quantity_of(name) in ("frame", "rx", "tx") or (quantity_of(name) and is_vector):
                return True
            are_labels = _are_single(value) if isinstance(value, list) else isinstance(value, np.ndarray)
            if are_labels and names_an_index(name):
                labels = as_array(name, value)
                if 1 < np.unique(labels).size < labels.size:
                    return True
        return self.frame_column is not None

    def _share(self, fields: Variables, index: int, count: int) -> Variables:
        """Return what one of `count` channels gets of the variables that lie beside them all."""
        own = dict(fields)
        for name, value in fields.items() if count > 1 else ():
            if isinstance(value, list) and len(value) == count:
                own[name] = value[index]
            elif isinstance(value, np.ndarray) and value.size == count and self._is_index(name):
                own[name] = value.reshape(count, 1)[index]
            elif isinstance(value, np.ndarray) and value.ndim == 2 and len(value) == count < value.size:
                own[name] = value[index]
        return own

    def _warn_of_one_channel(self, fields: Variables, count: int) -> None:
        if self.frame_column is None and "frame" not in _quantities(fields):
            self.warnings.append(
                f"its {count} cells or structs of one path each are read as one channel; if they are several, number "
                'them in a `frame` variable or field, and else set channel.frame_column = ""'
            )
