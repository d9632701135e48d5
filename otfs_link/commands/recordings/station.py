"""The chain of a study that goes on the air."""

from pathlib import Path

from otfs_link.base.settings import suggestion
from otfs_link.errors import StudyError, collected_warnings, within
from otfs_link.link.scenario import Scenario
from otfs_link.ops.grid import Grid
from otfs_link.phy.chain import Chain
from otfs_link.phy.radio.offsets import OffsetKeys
from otfs_link.study.keys.study import Study
from otfs_link.study.keys.study_file import read_study_file


def oversampling_of(grid: Grid) -> int:
    """Return the oversampling factor of what `transmit` writes. A roll-off widens the band beyond the link's rate."""
    return 2 if grid.rolloff else 1


def load_study(path: Path) -> Study:
    """Load a study whose offsets in `[radio]` only bound a search, and so may exceed what a simulation can apply."""
    keys, caution = read_study_file(path)
    radio = keys.get("radio")
    if not isinstance(radio, dict):
        return Study._of_file(keys, caution)
    with within("radio"):
        offsets = OffsetKeys(**{key: radio.pop(key) for key in OffsetKeys.model_fields if key in radio})
    study = Study._of_file(keys, caution)
    return study.model_copy(update={"radio": study.radio.model_copy(update=dict(offsets))})


def chain_on_air(study: Study, name: str | None) -> Chain:
    """Build the chain of the named receiver, or of the first that can scan. Offsets do not change its frames."""
    if study.sweep:
        raise StudyError("a recording has one kind of frame; use a study without [sweep]", "sweep")
    by_name = {each.name: each for each in study.receiver}
    if name is not None and name not in by_name:
        raise StudyError(f"the study has no receiver {name!r}; {suggestion(name, by_name)}")
    able = (each for each in study.receiver if each.sync == "preamble" and each.csi != "perfect")
    receiver = next(able, study.receiver[0]) if name is None else by_name[name]
    key = f"receiver[{list(by_name).index(receiver.name)}]"
    if receiver.sync != "preamble":
        raise StudyError(f'must be "preamble", or {receiver.name!r} cannot find its frames', f"{key}.sync")
    if receiver.csi == "perfect":
        raise StudyError('a recording does not tell its channel; use "data-aided" or "estimated"', f"{key}.csi")
    radio = study.radio.model_copy(update=dict(OffsetKeys()))
    with collected_warnings():  # Loading the study has given them already.
        scenario = Scenario(study._for(receiver).model_copy(update={"radio": radio}), study.channel, 0)
        highest_hz = min(study.radio.highest_offset_hz, study.frame.grid.sample_rate_hz / 2)
        return scenario.assembler.scanning_chain(receiver, highest_hz)
