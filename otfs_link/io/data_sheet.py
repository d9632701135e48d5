"""Reads an amplifier's curve from the table of a data sheet, in any of the formats that path files have."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError, warn
from otfs_link.io.tables.files import opened
from otfs_link.io.tables.text import TextTable, column_name, quoted, row_name
from otfs_link.io.tables.variables import Variables, numbers, structs_in

_USUAL = "input_dbm, output_dbm and perhaps phase_deg"
# The words that mark each quantity. A heading belongs to the first quantity that it names.
_WORDS = {
    "phase": r"phase(shift)?|phi|angle|am ?(to )?pm",
    "output": r"(p|power|rf)?out(put)?(power|level)?",
    "input": r"(p|power|rf)?input(power|level)?|(^|(p|power|rf|pa) ?)in(power|level)?",
}
# These count only where no heading has the words above, and only with the right unit.
_SYNONYMS = {
    "phase": r"s21|^deg$",
    "output": r"delivered|pdel|load|pload|fundamental",
    "input": r"source|generator|drive|stimulus|incident|available|pavs",
}
_UNITS = {"input": "dbm", "output": "dbm", "phase": r"(deg(rees?)?|rad(ians?)?)(?! (per )?db)"}
_FILLERS = r"p|power|level|shift|in"  # These words add nothing to a heading.
_NO_AM_PM = r"\bnoise\b|^(?!.*out).*\binput\b"  # Phase noise and the input's phase are not AM/PM.
_REPEATABLE_DB = 0.1  # Two readings of one output may differ by this much.
_JITTER_DB = 0.3  # The output may fall by this much anywhere.
_DROOP_DB = 1.0  # It may fall by this much in saturation.
_WINDOW_DB = 5  # The gain is judged over this range of inputs.
_NOISY_DB = 0.3  # A window is noisy if its gain strays by this much more than the steadiest window's.
_LINEAR_DB = 0.5  # A window is not linear if its gain strays by more than this.
_FIRST_SLOPES = 0.5, 1.5  # The first rows must rise by this many dB for each dB.
_SATURATED_SLOPE = 0.5  # A saturated output rises by fewer dB than this for each dB.
# Powers are not in dBm if they span less, reach more, or have steps that grow by a larger factor than these.
_LEAST_SPAN_DB = 3
_MOST_DBM = 150
_GEOMETRIC_STEPS = 20


@dataclass(frozen=True)
class DataSheet:
    """An amplifier's measured AM/AM and AM/PM curves, sorted by input power."""

    input_dbm: tuple[float, ...]
    output_dbm: tuple[float, ...]
    phase_rad: tuple[float, ...]

    @property
    def digest(self) -> str:
        """A hash of the numbers, which tells a stored study whether the table has changed."""
        return hashlib.sha256(np.round(list(vars(self).values()), 9).astype("<f8").tobytes()).hexdigest()[:16]

    @property
    def saturates(self) -> bool:
        """Whether the curve has flattened by its end. The slope spans at least 1 dB, since fine steps show jitter."""
        row = max(int(np.searchsorted(self.input_dbm, self.input_dbm[-1] - 1, "right")) - 1, 0)
        rise = self.output_dbm[-1] - self.output_dbm[row]
        return rise < _SATURATED_SLOPE * (self.input_dbm[-1] - self.input_dbm[row])

    def curve(self, amplitudes: Array) -> Array:
        """Return the complex output, with a small-signal gain and a saturation of 1. It is level above the last row."""
        from scipy.interpolate import PchipInterpolator  # SciPy is slow to import.

        inputs = np.array(self.input_dbm) + self.output_dbm[0] - self.input_dbm[0] - max(self.output_dbm)
        rows = np.column_stack([np.array(self.output_dbm) - max(self.output_dbm), self.phase_rad])
        levels = 20 * np.log10(amplitudes)
        outputs, phases = PchipInterpolator(inputs, rows)(levels.clip(inputs[0], inputs[-1])).T
        return 10 ** ((outputs + np.minimum(levels - inputs[0], 0)) / 20) * np.exp(1j * phases)


def _words(heading: str) -> str:
    """Split a heading into words, so that `PaOutputPower[dBm]` becomes `pa output power dbm`."""
    name = column_name(re.sub(r"(?<=[a-z]{2})(?!Bm)(?=[A-Z][a-z])", " ", heading)).replace("_", " ")
    return re.sub(r"(?<=\w)(?=(dbm|deg|rad)$)", " ", name)


def _has(words: str, heading: str) -> bool:
    """Whether a heading has whole words that match this pattern."""
    return bool(re.search(rf"\b({words})\b", _words(heading)))


def _quantity(heading: str) -> str:
    """Return what a column holds, by the words of its heading. It is empty for any other column."""
    name = next((name for name, words in _WORDS.items() if _has(words, heading)), "")
    if name == "phase" and re.search(_NO_AM_PM, _words(heading)):
        return ""
    return name or next((key for key in _UNITS if _has(_SYNONYMS[key], heading) and _has(_UNITS[key], heading)), "")


def _score(headings: Iterable[str]) -> int:
    """A column with its unit counts three times, so that a header outweighs a title that has the same words."""
    named = [(name, each) for each in headings if (name := _quantity(each))]
    return len(dict(named)) + 2 * len({name for name, heading in named if _has(_UNITS[name], heading)})


def _rank(name: str, heading: str) -> int:
    """A heading that names only its quantity comes first, then one with more words, and then a synonym."""
    others = re.sub(rf"\b({_WORDS[name]}|{_UNITS[name]}|{_FILLERS})\b", "", _words(heading))
    return bool(others.strip()) + (not _has(_WORDS[name], heading))


def _chosen(headings: list[str]) -> list[str]:
    """Return the headings of the input, the output and any phase."""
    chosen = []
    for name, unit in _UNITS.items():
        named = [heading for heading in headings if _quantity(heading) == name]
        ranks = {heading: _rank(name, heading) for heading in named if _has(unit, heading)}
        best = [heading for heading in named if ranks.get(heading) == min(ranks.values(), default=0)]
        if len(best) > 1:
            raise StudyError(f"the {name} is given more than once, as {quoted(best)}; keep one")
        if named and not best:
            raise StudyError(f"the column {named[0]!r} has another unit, or none; use {_USUAL}")
        if not best and name != "phase":
            raise StudyError(f"no column gives the {name} power; use {_USUAL}; the file holds {quoted(headings)}")
        chosen += best
    return chosen


def _columns(content: TextTable | Variables) -> tuple[dict[str, Array], list[str]]:
    """Return the input, the output and any phase by their headings, and then all the table's headings."""
    if isinstance(content, TextTable):
        chosen = _chosen(content.headings)
        values = content.numbers([content.headings.index(heading) for heading in chosen])
        pairs = enumerate(zip(content.headings, content.columns, strict=True), 1)
        headings = [heading or f"column {number}" for number, (heading, cells) in pairs if heading or any(cells)]
        return dict(zip(chosen, values, strict=True)), headings
    fields = max(structs_in(content), key=_score)
    columns = {name: numbers(name, fields[name]).squeeze() for name in _chosen(list(fields))}
    if any(each.shape != (next(iter(columns.values())).size,) for each in columns.values()):
        raise StudyError(f"{quoted(columns)} must be vectors, with one number for each input power")
    return columns, list(fields)


def _filled_rows(columns: dict[str, Array], lines: Sequence[int]) -> Array:
    """Return the values as (columns, rows), without the rows that are wholly empty. The rest must be finite."""
    values = np.array(list(columns.values()))
    is_filled = ~np.isnan(values).all(axis=0)
    if (gaps := np.argwhere((~np.isfinite(values) & is_filled).T)).size:
        row, column = gaps[0]
        raise StudyError(f"{row_name(row, lines)}: {list(columns)[column]} must be a finite number")
    return values[:, is_filled]


def _falls(values: Array) -> Array:
    """Return how far each value lies below the highest one so far."""
    return np.maximum.accumulate(values) - values


def _sorted_rows(columns: Array) -> Array:
    """Sort (columns, rows) by input power, and drop repeated rows. They must be a single sweep."""
    rows, places = np.unique(columns, axis=1, return_index=True)
    if rows.shape[1] < 3:
        raise StudyError(f"it needs at least 3 rows, from the linear range into saturation, not {rows.shape[1]}")
    inputs = columns[0, np.sort(places)]
    steps = np.diff(inputs)
    sweeps = np.split(inputs, np.flatnonzero(steps * np.median(steps) < 0) + 1)
    are_whole = all(each.size >= 3 and np.ptp(each) > np.ptp(inputs) / 2 for each in sweeps)
    is_repeated = np.diff(rows[0]) == 0
    if len(sweeps) > 1 and are_whole and (is_repeated.any() or _falls(rows[1]).max() > _REPEATABLE_DB):
        raise StudyError(f"it holds {len(sweeps)} sweeps that differ, as at several carriers or biases; keep one")
    if is_repeated.any():
        raise StudyError(f"the input of {rows[0, is_repeated.argmax()]:g} dBm has two outputs; keep one sweep's rows")
    return rows + 0.0  # Adding 0 turns -0 into 0, for the digest.


def _noisy_rows(inputs: Array, outputs: Array) -> int:
    """Count the rows below the linear range that show the instrument's noise rather than the amplifier.

    A noise floor makes the gain fall as the input rises, and scatter makes it jump. Both fade with more power, whereas
    compression grows. So the table starts at the first window whose gain is about as steady as any. A gain that rises
    gently is the amplifier's own expansion, and counts as steady.
    """
    stops = np.maximum(np.searchsorted(inputs, inputs + _WINDOW_DB) + 1, np.arange(inputs.size) + 3)
    windows = [slice(first, stop) for first, stop in enumerate(stops) if stop <= inputs.size]
    gains, headroom = outputs - inputs, _FIRST_SLOPES[1] * inputs - outputs
    strays = np.array([max(_falls(gains[each]).max(), _falls(headroom[each]).max()) for each in windows])
    if (least := strays.min(initial=np.inf)) > _LINEAR_DB:
        return 0
    first = int(np.argmax(strays <= 1.5 * least + _REPEATABLE_DB / 2))
    return first if (strays[:first] > least + _NOISY_DB).any() else 0


def _check_curve(inputs: Array, outputs: Array) -> None:
    """Refuse a curve that folds back, that is not in dBm, or that has no linear range."""
    falls = _falls(outputs)
    is_saturated = outputs + falls > outputs.max() - _DROOP_DB
    if (folds := falls > np.where(is_saturated, _DROOP_DB, _JITTER_DB)).any():
        row = int(np.argmax(folds))
        advice = (
            "end the table at saturation, or if this column is the gain, add the input to it"
            if is_saturated[row]
            else "that is below saturation, so remove the readings that are noise, or that belong to another sweep"
        )
        raise StudyError(
            f"the curve folds back: the output falls from {outputs[:row].max():g} to {outputs[row]:g} dBm at an input "
            f"of {inputs[row]:g} dBm; {advice}"
        )
    steps = np.diff(inputs)
    span = f"the inputs run from {inputs[0]:g} to {inputs[-1]:g}, the outputs from {outputs[0]:g} to {outputs[-1]:g}"
    is_geometric = inputs[0] >= 0 and steps[-1] > _GEOMETRIC_STEPS * steps[0]
    if is_geometric or np.ptp(inputs) < _LEAST_SPAN_DB or np.abs([inputs, outputs]).max() > _MOST_DBM:
        raise StudyError(f"its powers seem to be in another unit than dBm, such as mW or volts: {span}")
    row = max(np.searchsorted(inputs, inputs[0] + np.ptp(inputs) / 10), 1)
    if not _FIRST_SLOPES[0] < (slope := (outputs[row] - outputs[0]) / (inputs[row] - inputs[0])) < _FIRST_SLOPES[1]:
        raise StudyError(
            f"it has no linear range: {span}, and the output first rises by {slope:.3g} dB for each dB, not by 1. "
            "Its first rows may lie in the noise floor or in saturation, its output may be the gain, or its powers "
            "may be in another unit than dBm"
        )


def read_data_sheet(path: Path) -> DataSheet:
    """Read the table, and warn of every column and row that is left out."""
    with opened(path, _score, _USUAL) as content:
        columns, headings = _columns(content)
        if len(columns) == 3 and np.isnan(list(columns.values())[2]).all():
            columns.popitem()  # The column of phases is empty.
        rows = _sorted_rows(_filled_rows(columns, content.lines if isinstance(content, TextTable) else ()))
        noisy = _noisy_rows(rows[0], rows[1])
        inputs, outputs, *phases = rows[:, noisy:]
        _check_curve(inputs, outputs)
    if unused := [heading for heading in headings if heading not in columns]:
        advice = "" if phases else "; the amplifier has no AM/PM unless a column phase_deg or phase_rad gives it"
        warn(f"{path}: using {quoted(columns)}, and leaving out {quoted(unused)}{advice}")
    if noisy:
        warn(
            f"{path}: the gain of its first rows is unsteady, as in an instrument's noise floor; leaving out the "
            f"{noisy} below an input of {inputs[0]:g} dBm, where the amplifier is taken to be linear"
        )
    angles = phases[0] if phases else 0 * inputs
    angles = np.unwrap(angles if _has("rad(ians?)?", list(columns)[-1]) else np.radians(angles))
    return DataSheet(*(tuple(each.tolist()) for each in (inputs, outputs, angles)))
