"""The figures of docs/otfs-or-ofdm.md: `python -m experiments.comparison [quick | error-rates | throughput | times]`.

All of it takes hours, and resumes. `quick` is the base case on few frames, and writes to results/ alone.
"""

import sys

from experiments.common import STORES
from experiments.comparison import error_rates, picture, throughput, times
from experiments.comparison.contenders import FOLDER, cases
from otfs_link.report.files import write_csv
from otfs_link.report.plot import save

PARTS = "error-rates", "throughput", "times"
_LINE = "{receiver:7} {contender:11} {gain_db:+5.1f} dB ({gain_low_db:+.1f} to {gain_high_db:+.1f})"


def main(parts: list[str]) -> str | None:
    if unknown := set(parts) - {"quick", *PARTS}:
        return f"there is no part {min(unknown)!r}; choose from quick, {', '.join(PARTS)}"
    if "quick" in parts:
        rows = error_rates.table(["base"], error_rates.COMMON, effort=0.15)
        write_csv(rows, STORES / "comparison.csv")
        for row in rows:
            print(_LINE.format_map(row))
    if "error-rates" in parts:
        rows = [row for fer in (error_rates.COMMON, error_rates.RARE) for row in error_rates.table(cases(), fer, 1)]
        write_csv(rows, FOLDER / "error-rates.csv")
        save(picture.draw(rows), FOLDER / "gains.png")
    if "throughput" in parts:
        write_csv(throughput.table(), FOLDER / "throughput.csv")
    if "times" in parts:
        write_csv(times.table(), FOLDER / "times.csv")
    return None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(PARTS)))
