"""The outage limit."""

from typing import ClassVar, Literal

from otfs_link.channel.response import Response
from otfs_link.detect.lmmse import mutual_information
from otfs_link.link.receivers.linear import BandedReceiver


class OutageLimit(BandedReceiver):
    """A frame fails when a Gaussian input over its OTFS data rows could not carry its information bits."""

    kind: ClassVar[str] = "outage"

    csi: Literal["perfect"] = "perfect"

    def fails(self, response: Response, rows: int, noise: float, info_bits: int) -> bool:
        return mutual_information(response, rows, noise) < info_bits
