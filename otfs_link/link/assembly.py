"""Builds the chain that a study's tables describe, and refuses one that cannot work."""

import math
from typing import Any

from otfs_link.channel.models.base import Spread
from otfs_link.errors import StudyError
from otfs_link.estimation.csi import estimator_name
from otfs_link.limits import MAX_WORK_BYTES
from otfs_link.link.chain import Chain
from otfs_link.link.memory import check_memory
from otfs_link.link.pilot_keys import check_estimator_size, pilot_needs, resolved_doppler_bins
from otfs_link.link.settings import Tables
from otfs_link.modulation.constellation import Constellation
from otfs_link.modulation.qam import qam_of
from otfs_link.receivers.base import Receiver
from otfs_link.transmitter import Transmitter
from otfs_link.waveform.kinds import as_waveform
from otfs_link.waveform.layout import layout_for

_BYTES_PER_SAMPLE = 48  # of each antenna pair's spectra


class Assembler:
    """Chains with the same frames share a transmitter. `open_ended` says that only the guard bounds the delays."""

    def __init__(self, tables: Tables, spread: Spread, *, open_ended: bool) -> None:
        self.tables = Tables(**{name: getattr(tables, name) for name in Tables.model_fields})
        self.spread = spread
        self.transmitters: list[tuple[Any, Transmitter]] = []  # a user's waveform need not be hashable
        self._open_ended = open_ended

    def _transmitter(self, receiver: Receiver) -> Transmitter:
        tables, layers = self.tables, self.tables.antennas.transmit
        needs = pilot_needs(receiver, self.spread, layers, self._open_ended or tables.transport is not None)
        for keys, transmitter in self.transmitters:
            if keys == (receiver.waveform, needs):
                return transmitter
        waveform = as_waveform(receiver.waveform)
        try:
            layout = layout_for(waveform, tables.frame.grid, layers, self.spread.max_doppler_bins, needs)
        except StudyError as error:
            raise error.within("receiver") if error.key == "waveform" else error from None
        transmitter = Transmitter(layout, Constellation(qam_of(tables.frame.qam)), tables.code, tables.transport)
        self.transmitters.append(((receiver.waveform, needs), transmitter))
        return transmitter

    def chain(self, receiver: Receiver) -> Chain:
        grid, antennas, spread = self.tables.frame.grid, self.tables.antennas, self.spread
        if (needed := _BYTES_PER_SAMPLE * grid.samples * math.prod(antennas.shape)) > MAX_WORK_BYTES:
            raise StudyError(f"need {needed >> 20} MB for this frame, past {MAX_WORK_BYTES >> 20}", "antennas")
        transmitter = self._transmitter(receiver)
        layout = transmitter.layout
        check_memory(transmitter, antennas.receive)
        if layout.pilots and self._open_ended and spread.max_doppler_bins == grid.doppler_bins / 2:  # unknown
            spread = Spread(spread.last_tap, min(spread.max_doppler_bins, resolved_doppler_bins(layout)))
        csi = estimator_name(receiver.csi, layout, antennas.receive)
        if csi not in ("perfect", "tone-finder"):
            check_estimator_size(layout, spread)
        try:
            receiver._check(transmitter, antennas.receive, self.spread)
        except StudyError as error:
            raise error.within("receiver") from None
        return Chain(transmitter, self.tables.stages, antennas.receive, csi, spread, receiver)
