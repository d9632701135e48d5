"""The outage limit: log2 det(I + G^H G / noise) against the information bits (Ozarow, Shamai and Wyner, 1994)."""

from typing import ClassVar, Literal

from otfs_link.detection.band.solver import mutual_information
from otfs_link.detection.iterative.solver import rough_information
from otfs_link.receivers.decoder import BatchDecoder
from otfs_link.receivers.linear import BandedReceiver
from otfs_link.receivers.observation import BatchObservation


class OutageLimit(BandedReceiver):
    """A frame fails when a Gaussian input in the place of its data symbols could not carry its information bits."""

    kind: ClassVar[str] = "outage"

    csi: Literal["perfect"] = "perfect"

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        """A rough figure serves where it settles a frame's fate. One that will be sent again needs the exact one."""
        layout = observation.layout
        decisions = decoder.decisions
        share = layout.is_data.mean()
        bits, error = rough_information(observation.spectra, layout.rows, observation.noise)
        spare = bits - decisions.missing_bits(decoder.frames) / share
        is_last = decisions.transmission + 1 == decisions.format.transmissions
        if (is_open := (spare < error) & ~(is_last & (spare < -error))).any():
            close = observation[is_open]
            bits[is_open] = mutual_information(close.response, layout.rows, close.noise)
        decisions.add_information(decoder.frames, bits * share)
