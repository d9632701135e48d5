"""The outage limit."""

from typing import ClassVar, Literal

from otfs_link.detection.band.solver import mutual_information
from otfs_link.detection.frames import Seen
from otfs_link.receivers.decoder import FrameDecoder
from otfs_link.receivers.linear import BandedReceiver


class OutageLimit(BandedReceiver):
    """A frame fails when a Gaussian input in the place of its data symbols could not carry its information bits."""

    kind: ClassVar[str] = "outage"
    _needs_signal: ClassVar[bool] = False

    csi: Literal["perfect"] = "perfect"

    def _detect(self, seen: Seen, decoder: FrameDecoder) -> None:
        bits = mutual_information(seen.response, seen.layout.rows, seen.noise)
        decoder.add_information(bits * seen.layout.is_data.mean())
