"""The stored tables of error rates, and the studies that their rows stand for."""

import csv
from pathlib import Path
from typing import Any

import otfs_link as ol
from experiments.comparison.contenders import FOLDER, cases, study_of
from otfs_link.report.files import Records, write_csv

COMMON_TABLE = FOLDER / "error-rates.csv"
RARE_TABLE = FOLDER / "rare-errors.csv"


def settings_of(study: ol.Study) -> dict[str, Any]:
    """The columns for what a contender may choose."""
    (receiver,) = study.receiver
    return {
        "qam": study.frame.qam,
        "interleaver": study.transport.interleaver,
        "pilot_energy": receiver.pilot_energy,
        "pilot_subcarriers": receiver.pilot_subcarriers,
        "dmrs_symbols": " ".join(map(str, receiver.dmrs_symbols or ())),
    }


def read(table: Path) -> Records:
    """Its figures are numbers, and the rest is text."""
    with table.open(encoding="utf-8-sig", newline="") as file:
        return [
            {key: float(text) if text and key.endswith(("_db", "fer")) else text for key, text in row.items()}
            for row in csv.DictReader(file)
        ]


def update(table: Path, rows: Records) -> None:
    """These rows take the place of their cases', and the other cases stay."""
    renewed = {row["case"] for row in rows}
    kept = [row for row in read(table) if row["case"] not in renewed] if table.exists() else []
    write_csv([row for case in cases() for row in kept + rows if row["case"] == case], table)


def study_of_row(row: dict[str, Any]) -> ol.Study:
    changes = {"frame.qam": int(row["qam"]), "transport.interleaver": row["interleaver"]}
    readers = {"pilot_energy": float, "pilot_subcarriers": int, "dmrs_symbols": lambda text: [*map(int, text.split())]}
    changes |= {f"receiver.{key}": reader(row[key]) for key, reader in readers.items() if row[key]}
    return study_of(cases()[row["case"]], row["contender"], row["receiver"]).vary(changes)


def best_study(case: str, receiver: str, contender: str) -> tuple[ol.Study, float]:
    """With the settings that were best at a FER of 0.1, and what it needs for that, on its own axis."""
    rows = {(row["case"], row["receiver"], row["contender"]): row for row in read(COMMON_TABLE)}
    row = rows[case, receiver, contender]
    return study_of_row(row), row["needs_db"]
