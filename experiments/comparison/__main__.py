"""Runs the study files of this folder, and writes a table and a figure for each part."""

import sys
from pathlib import Path

import otfs_link as ol
from experiments.common import STORES
from experiments.comparison import error_rates, throughput
from otfs_link.report.files import write_csv
from otfs_link.report.plot import save

PARTS = {"error-rates": error_rates, "throughput": throughput}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        file = Path(__file__).with_name(f"{name}.toml")
        studies = sorted(file.parent.glob(f"{name}*.toml"), reverse=True)
        table = PARTS[name].table(*(ol.run(ol.Study.load(each), STORES / "comparison" / each.stem) for each in studies))
        write_csv(table, file.with_suffix(".csv"))
        save(PARTS[name].draw(table), file.with_suffix(".png"))
