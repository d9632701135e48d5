"""One frame of a study, again and in full."""

from otfs_link.checks import finite_array, whole_number
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_FRAMES, MAX_SNR_DB
from otfs_link.link.outcome import Replay
from otfs_link.link.trial import Trial
from otfs_link.settings import suggestion
from otfs_link.study.keys.study import Study
from otfs_link.study.running.tilt import tune_tilt


def replay(study: Study, frame: int, *, snr_db: float, receiver: str | None = None) -> Replay:
    """Frame number `frame` exactly as `run` simulates it, for the named receiver or else the first."""
    if study.sweep:
        raise StudyError('pick the swept values first, with study.vary({"sweep": None, key: value})', "sweep")
    by_name = {each.name: each for each in study.receiver}
    if receiver is not None and receiver not in by_name:
        raise ValueError(f"the study has no receiver {receiver!r}; {suggestion(receiver, by_name)}")
    chosen, link = by_name[receiver] if receiver else study.receiver[0], study._link()
    if abs(snr := round(float(finite_array("snr_db", snr_db, float, ())), 9)) > MAX_SNR_DB:
        raise ValueError(f"snr_db must be from -{MAX_SNR_DB} to {MAX_SNR_DB}, not {snr_db}")
    tilt = tune_tilt(link, chosen, snr) if study.sampling.method == "importance" else 0.0
    return Trial(link, whole_number("frame", frame, 0, MAX_FRAMES), tilt).replay(chosen, snr)
