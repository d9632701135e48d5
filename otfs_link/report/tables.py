"""Tables of results, as cells and as plain text for the terminal."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from rich.cells import cell_len

from otfs_link.base.text_files import printable
from otfs_link.report.files import Records

TEXT_COLUMNS = ("receiver", "over", "note")
_INTERVAL = "95 % interval"
_SHORT_ROWS = 12
_SAME_EFFICIENCY = 0.01  # One per cent of the bit/s/Hz is worth about 0.05 dB.


def _padded(text: str, width: int, *, flush_left: bool = True) -> str:
    """Pad a text to a width in the terminal's cells, of which a Chinese character takes two."""
    space = " " * (width - cell_len(text))
    return text + space if flush_left else space + text


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        columns = []
        for heading, *cells in zip(self.header, *self.rows, strict=True):
            texts = [heading, *map(printable, cells)]
            width = max(map(cell_len, texts))
            texts.insert(1, "-" * width)
            columns.append([_padded(text, width, flush_left=heading in TEXT_COLUMNS) for text in texts])
        return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def _cell(template: str, record: dict[str, Any]) -> str:
    """Fill a template from a record. If its first field is NaN, the cell is a dash."""
    first = record[re.findall(r"\w+", template)[0]]
    return "-" if isinstance(first, float) and math.isnan(first) else template.format_map(record)


def _table(records: Records, columns: list[tuple[str, str]]) -> Table:
    """Make a row of each record. A column is a heading, and the template of its cells."""
    rows = [[_cell(template, record) for _, template in columns] for record in records]
    return Table([heading for heading, _ in columns], rows)


def results_table(records: Records, *, throughput: bool) -> Table:
    """Show the columns that bear on the study. Each record also has its curve's `label`."""
    columns = [("receiver", "{label}"), ("Es/N0", "{snr_db:.2f}"), ("Eb/N0", "{ebn0_db:.2f}"), ("frames", "{frames}")]
    columns += ("errors", "{frame_errors}"), ("FER", "{fer:.2e}"), (_INTERVAL, "{fer_low:.1e} to {fer_high:.1e}")
    if throughput:
        columns += ("first FER", "{first_fer:.2e}"), ("throughput", "{throughput:.3f}")
        columns += (_INTERVAL, "{throughput_low:.3f} to {throughput_high:.3f}"), ("bit/s/Hz", "{throughput_bps_hz:.3f}")
    else:
        columns += ("BER", "{ber:.2e}"), ("iterations", "{mean_iterations:.2f}")
    if any(record["nmse"] for record in records):
        columns.append(("NMSE, dB", "{channel_nmse_db:.1f}"))
    if any("missed_frames" in record for record in records):
        columns += ("missed", "{missed_frames}"), ("rms samples", "{rms_timing_error_samples:.2f}")
        columns.append(("rms Hz", "{rms_frequency_error_hz:.2f}"))
    if any(record.get("backoff_db", 0) > 0 for record in records):
        columns += ("back-off", "{backoff_db:.2f}"), ("saturation SNR", "{saturation_snr_db:.2f}")
    return _table(records, columns)


def required_table(required: Records, heading: str) -> Table:
    """Show the SNR that each curve needs. Each record also has its curve's `label`."""
    snr = (heading, "{snr_db:.2f}"), (_INTERVAL, "{snr_low_db:.2f} to {snr_high_db:.2f}")
    return _table(required, [("receiver", "{label}"), *snr, ("note", "{note}")])


def differ_in_efficiency(bits_per_sample: Sequence[float]) -> bool:
    """Whether curves carry so different a number of bit/s/Hz that a reader of their gain must be told."""
    return max(bits_per_sample, default=0) > (1 + _SAME_EFFICIENCY) * min(bits_per_sample, default=0)


def gains_table(gains: Records) -> Table:
    records = [gain | {"efficiencies": (gain["bits_per_sample"], gain["over.bits_per_sample"])} for gain in gains]
    columns = [("receiver", "{receiver}"), ("over", "{over}")]
    columns += ("gain, dB", "{gain_db:+z.2f}"), (_INTERVAL, "{gain_low_db:+z.2f} to {gain_high_db:+z.2f}")
    if any(differ_in_efficiency(record["efficiencies"]) for record in records):
        columns.append(("bit/s/Hz", "{efficiencies[0]:#.3g} against {efficiencies[1]:#.3g}"))
    return _table(records, columns)


def summary_text(rows: list[tuple[str, str]], *, short: bool = False) -> str:
    """Lay out a study's summary. The short form has only the first text of each label, and few receivers."""
    shown = [(printable(label), printable(text)) for label, text in rows]
    shown = [("" if at and shown[at - 1][0] == label else label, text) for at, (label, text) in enumerate(shown)]
    if short:
        shown = [(label, text) for label, text in shown if label][:_SHORT_ROWS]
    width = min(max(cell_len(label) for label, _ in shown), 40)
    text = "\n".join(f"{_padded(label, width)}  {text}" for label, text in shown)
    return text if len(shown) == len(rows) else f"{text}\n(`otfs-link check` shows the rest)"
