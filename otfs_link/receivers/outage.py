"""The outage limit: log2 det(I + G^H G / noise) against the information bits (Ozarow, Shamai and Wyner, 1994)."""

from typing import ClassVar, Literal

from otfs_link.detection.band.solver import mutual_information
from otfs_link.receivers.decoder import BatchDecoder
from otfs_link.receivers.linear import BandedReceiver
from otfs_link.receivers.observation import BatchObservation


class OutageLimit(BandedReceiver):
    """A frame fails when a Gaussian input in the place of its data symbols could not carry its information bits."""

    kind: ClassVar[str] = "outage"

    csi: Literal["perfect"] = "perfect"

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        bits = mutual_information(observation.response, observation.layout.rows, observation.noise)
        decoder.decisions.add_information(decoder.frames, bits * observation.layout.is_data.mean())
