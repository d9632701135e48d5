"""Tables of results, as cells and as plain text for the terminal."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from rich.cells import cell_len

from otfs_link.base.text_files import printable
from otfs_link.report.files import Records

_TEXT_COLUMNS = ("receiver", "over", "note")
_SHORT_ROWS = 12
_SAME_EFFICIENCY = 0.01  # worth about 0.05 dB


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def is_text(self, column: int) -> bool:
        return self.header[column] in _TEXT_COLUMNS

    def __str__(self) -> str:
        cells = [self.header, *([printable(cell) for cell in row] for row in self.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])

        def padded(column: int, cell: str) -> str:
            space = " " * (widths[column] - cell_len(cell))
            return cell + space if self.is_text(column) else space + cell

        return "\n".join("  ".join(padded(*each) for each in enumerate(row)).rstrip() for row in cells)


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _range(low: float, high: float, form: str) -> str:
    return "-" if math.isnan(low) else f"{low:{form}} to {high:{form}}"


def results_table(labels: list[str], records: Records, *, throughput: bool) -> Table:
    estimated = any(record["nmse"] for record in records)
    amplified = any(record.get("backoff_db", math.nan) > 0 for record in records)
    synchronised = any("missed_frames" in record for record in records)

    def cells(r: dict[str, Any]) -> list[str]:
        row = [f"{r['snr_db']:.2f}", f"{r['ebn0_db']:.2f}", str(r["frames"]), str(r["frame_errors"])]
        row += _number(r["fer"], ".2e"), _range(r["fer_low"], r["fer_high"], ".1e")
        if throughput:
            row += _number(r["first_fer"], ".2e"), _number(r["throughput"], ".3f")
            row += _range(r["throughput_low"], r["throughput_high"], ".3f"), _number(r["throughput_bps_hz"], ".3f")
        else:
            row += _number(r["ber"], ".2e"), f"{r['mean_iterations']:.2f}"
        row += [_number(r["channel_nmse_db"], ".1f")] * estimated
        if synchronised:
            row += str(r["missed_frames"]), _number(r["rms_timing_error_samples"], ".2f")
            row.append(_number(r["rms_frequency_error_hz"], ".3g" if r["rms_frequency_error_hz"] < 100 else ".0f"))
        return row + [_number(r[name], ".2f") for name in ("backoff_db", "saturation_snr_db") if amplified]

    header = ["receiver", "Es/N0", "Eb/N0", "frames", "errors", "FER", "95 % interval"]
    header += ["first FER", "throughput", "95 % interval", "bit/s/Hz"] if throughput else ["BER", "iterations"]
    rows = [[label, *cells(record)] for label, record in zip(labels, records, strict=True)]
    header += ["NMSE, dB"] * estimated + ["missed", "rms samples", "rms Hz"] * synchronised
    return Table(header + ["back-off", "saturation SNR"] * amplified, rows)


def required_table(labels: list[str], required: Records, heading: str) -> Table:
    rows = [
        [label, _number(r["snr_db"], ".2f"), _range(r["snr_low_db"], r["snr_high_db"], ".2f"), r["note"]]
        for label, r in zip(labels, required, strict=True)
    ]
    return Table(["receiver", heading, "95 % interval", "note"], rows)


def differ_in_efficiency(bits_per_sample: Sequence[float]) -> bool:
    """Whether curves carry so different a number of bit/s/Hz that a reader of their gain must be told."""
    return max(bits_per_sample, default=0) > (1 + _SAME_EFFICIENCY) * min(bits_per_sample, default=0)


def gains_table(gains: Records) -> Table:
    rows = [
        [g["receiver"], g["over"], f"{g['gain_db']:+z.2f}", _range(g["gain_low_db"], g["gain_high_db"], "+z.2f")]
        for g in gains
    ]
    header = ["receiver", "over", "gain, dB", "95 % interval"]
    efficiencies = [(g["bits_per_sample"], g["over.bits_per_sample"]) for g in gains]
    if not any(map(differ_in_efficiency, efficiencies)):
        return Table(header, rows)
    rows = [[*row, f"{own:#.3g} against {other:#.3g}"] for row, (own, other) in zip(rows, efficiencies, strict=True)]
    return Table([*header, "bit/s/Hz"], rows)


def summary_text(rows: list[tuple[str, str]], *, short: bool = False) -> str:
    """Lay out a study's summary. The short form has only the first text of each label, and few receivers."""
    shown = rows
    if short:
        firsts = {label: next(text for other, text in rows if other == label) for label, _ in rows}
        shown = list(firsts.items())[:_SHORT_ROWS]
    labels = [printable(label) if at == 0 or shown[at - 1][0] != label else "" for at, (label, _) in enumerate(shown)]
    width = min(max(map(cell_len, labels)), 40)
    lines = [
        f"{label}{' ' * (width - cell_len(label))}  {printable(text)}"
        for label, (_, text) in zip(labels, shown, strict=True)
    ]
    if len(shown) < len(rows):
        lines.append("(`otfs-link check` shows the rest)")
    return "\n".join(lines)
