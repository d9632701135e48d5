"""The outage limit: log2 det(I + G^H G / noise) against the information bits (Ozarow, Shamai and Wyner, 1994)."""

from typing import ClassVar, Literal

import numpy as np

from otfs_jit import Array
from otfs_link.ops.channel.taps import MOST_NOISE
from otfs_link.ops.lmmse.filters import mutual_information
from otfs_link.ops.lmmse.iterative.solver import rough_information
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.linear import BandedReceiver
from otfs_link.phy.receivers.observation import BatchObservation


def _noise_levels(observation: BatchObservation) -> list[Array]:
    """Under distortion, the information is that of signal and distortion less that of the distortion alone."""
    noise = observation.noise
    if (distortion := observation.csi.distortion) is None:
        return [noise]
    return [noise / (1 + distortion), noise / np.maximum(distortion, noise / MOST_NOISE)]


class OutageLimit(BandedReceiver):
    """A frame fails when a Gaussian input in the place of its data symbols could not carry its information bits."""

    kind: ClassVar[str] = "outage"

    csi: Literal["perfect"] = "perfect"

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        """A rough figure serves where it settles a frame's fate. One that will be sent again needs the exact one."""
        layout = observation.layout
        decisions = decoder.decisions
        share = layout.is_data.mean()
        noise, *of_distortion = _noise_levels(observation)
        bits, error = rough_information(observation.response, layout.rows, noise)
        for level in of_distortion:
            taken, more_error = rough_information(observation.response, layout.rows, level)
            bits -= taken
            error += more_error
        spare = bits - decisions.missing_bits(decoder.frames) / share
        is_last = decisions.transmission + 1 == decisions.transmitter.transmissions
        if (is_open := (spare < error) & ~(is_last & (spare < -error))).any():
            close = observation[is_open]
            whole, *taken_parts = (mutual_information(close.response, layout.rows, n) for n in _noise_levels(close))
            bits[is_open] = whole - sum(taken_parts)
        decisions.add_information(decoder.frames, bits * share)
