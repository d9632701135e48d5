"""The controls of the floors, which have no gain to share out: the FER far above the noise, after each step."""

import math
import warnings
from typing import Any

import otfs_link as ol
from experiments.common import in_parallel
from experiments.comparison.cells import CONTROLS
from experiments.comparison.sampling import simulate
from experiments.comparison.stored import COMMON_TABLE, RARE_TABLE, read, study_of_row
from otfs_link.report.files import Records

_EBN0_DB = 45.0
_STOP = {"frame_errors": 20, "max_frames": 4000}
_CELL = "case", "receiver", "contender"


def _controlled(row: dict[str, Any]) -> dict[str, Any]:
    """The steps after one that loses no frame are left empty."""
    warnings.simplefilter("ignore", ol.StudyWarning)
    study = study_of_row(row).vary({"stop": _STOP})
    steps = {"fer": {}} | {f"fer_after_{name}": changes for name, changes in CONTROLS.items()}
    rates: dict[str, float | None] = dict.fromkeys(steps)
    for name, changes in steps.items():
        study = study.vary(changes)
        rates[name] = float(f"{simulate(study, _EBN0_DB).tally.fer:.2g}")
        if not rates[name]:
            break
    return {key: row[key] for key in _CELL} | rates


def table() -> Records:
    """With the settings for the rare target, where both have a floor."""
    rows = read(COMMON_TABLE) + read(RARE_TABLE)
    floors = {tuple(map(row.get, _CELL)): row for row in rows if row["needs_db"] == math.inf}
    return in_parallel(_controlled, [(row,) for row in floors.values()], "Floors")
