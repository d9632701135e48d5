"""The figures of docs/otfs-or-ofdm.md: `python -m experiments.comparison [PART ...] [CASE ...]`.

Without either it runs all, which takes hours, and resumes. The cases bound the two tables of error rates. Later parts
start from the settings that `error-rates` has stored. `quick` is the base case on few frames, and writes to results/.
"""

from experiments.common import STORES, chosen_parts
from experiments.comparison import error_rates, floors, picture, throughput, times
from experiments.comparison.cells import COMMON, RARE
from experiments.comparison.contenders import FOLDER, cases
from experiments.comparison.stored import COMMON_TABLE, RARE_TABLE, read, update
from otfs_link.report.files import write_csv
from otfs_link.report.plot import save

PARTS = "error-rates", "rare-errors", "picture", "floors", "throughput", "times"
_LINE = "{receiver:7} {contender:11} {gain_db:+5.1f} dB ({gain_low_db:+.1f} to {gain_high_db:+.1f})"


def main(chosen: list[str]) -> None:
    names = [name for name in cases() if name in chosen] or list(cases())
    parts = set(chosen) - set(names) or PARTS[:3]
    if "quick" in parts:
        rows = error_rates.table(["base"], COMMON, effort=0.15)
        write_csv(rows, STORES / "comparison.csv")
        for row in rows:
            print(_LINE.format_map(row))
    if "error-rates" in parts:
        update(COMMON_TABLE, error_rates.table(names, COMMON, 1))
    if "rare-errors" in parts:
        update(RARE_TABLE, error_rates.table(names, RARE, 1))
    if "picture" in parts:
        save(picture.draw(read(COMMON_TABLE) + read(RARE_TABLE)), FOLDER / "gains.png")
    if "floors" in parts:
        write_csv(floors.table(), FOLDER / "floors.csv")
    if "throughput" in parts:
        write_csv(throughput.table(), FOLDER / "throughput.csv")
    if "times" in parts:
        write_csv(times.table(), FOLDER / "times.csv")


if __name__ == "__main__":
    main(chosen_parts(PARTS, "quick", *cases()))
