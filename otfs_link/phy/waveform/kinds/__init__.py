"""The waveforms that a study file can name."""

import reprlib
from collections.abc import Mapping
from typing import Any

from otfs_link.base.settings import suggestion
from otfs_link.errors import StudyError
from otfs_link.phy.waveform.base import Waveform
from otfs_link.phy.waveform.kinds.afdm import Afdm, Ocdm
from otfs_link.phy.waveform.kinds.dft_s_ofdm import DftSpreadOfdm
from otfs_link.phy.waveform.kinds.ofdm import Ofdm
from otfs_link.phy.waveform.kinds.otfs import CpOtfs, Oddm, Otfs, RcpOtfs, RzpOtfs
from otfs_link.phy.waveform.kinds.otsm import Otsm
from otfs_link.phy.waveform.kinds.zak import ZakOtfs

WAVEFORMS: dict[str, type[Waveform]] = {
    waveform.kind: waveform
    for waveform in (Otfs, Otsm, CpOtfs, RcpOtfs, RzpOtfs, Ofdm, DftSpreadOfdm, Afdm, Ocdm, Oddm, ZakOtfs)
}


def as_waveform(given: Any) -> Waveform:
    """The waveform that a name, a table with `kind`, a `Waveform` or its class stands for."""
    if isinstance(given, type) and issubclass(given, Waveform):
        return given()
    if isinstance(given, Waveform):
        return given
    options = dict(given) if isinstance(given, Mapping) else {"kind": given}
    if not isinstance(kind := options.pop("kind", None), str):
        raise StudyError(f"must be a name, a table with a kind, or a Waveform, not {reprlib.repr(given)}")
    if (name := kind.strip().lower().replace("_", "-")) not in WAVEFORMS:
        raise StudyError(f"unknown waveform {reprlib.repr(kind)}; {suggestion(name, WAVEFORMS)}")
    return WAVEFORMS[name](**options)
