"""Tables for the terminal, as plain text."""

import math

from rich.cells import cell_len

from otfs_link.report.files import Records
from otfs_link.text_files import printable


def _table(header: list[str], rows: list[list[str]], left: tuple[str, ...]) -> str:
    cells = [header, *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])

    def padded(cell: str, width: int, name: str) -> str:
        space = " " * (width - cell_len(cell))
        return cell + space if name in left else space + cell

    return "\n".join("  ".join(map(padded, row, widths, header)).rstrip() for row in cells)


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _range(low: float, high: float, form: str) -> str:
    return "-" if math.isnan(low) else f"{low:{form}} to {high:{form}}"


def results_table(labels: list[str], records: Records) -> str:
    estimated = any(record["nmse"] for record in records)
    header = ["receiver", "Es/N0", "Eb/N0", "frames", "errors", "FER", "95 % interval", "BER", "iterations"]
    rows = [
        [
            label, f"{r['snr_db']:.2f}", f"{r['ebn0_db']:.2f}", str(r["frames"]), str(r["frame_errors"]),
            f"{r['fer']:.2e}", _range(r["fer_low"], r["fer_high"], ".1e"), _number(r["ber"], ".2e"),
            f"{r['mean_iterations']:.2f}", *[f"{r['nmse']:.1e}"] * estimated,
        ]
        for label, r in zip(labels, records, strict=True)
    ]  # fmt: skip
    return _table(header + ["NMSE"] * estimated, rows, ("receiver",))


def comparison_tables(labels: list[str], required: Records, gains: Records, heading: str) -> str:
    needs = [
        [label, _number(r["snr_db"], ".2f"), _range(r["snr_low_db"], r["snr_high_db"], ".2f"), r["note"]]
        for label, r in zip(labels, required, strict=True)
    ]
    text = _table(["receiver", heading, "95 % interval", "note"], needs, ("receiver", "note"))
    pairs = [
        [g["receiver"], g["over"], f"{g['gain_db']:+.2f}", _range(g["gain_low_db"], g["gain_high_db"], "+.2f")]
        for g in gains
    ]
    header = ["receiver", "over", "gain, dB", "95 % interval"]
    return f"{text}\n\n{_table(header, pairs, ('receiver', 'over'))}" if gains else text
