"""What a study counts of each frame: its errors, and those of its channel estimate."""

import numpy as np

from otfs_jit import Array
from otfs_link.ops.channel.distance import error_energies
from otfs_link.ops.channel.response import Response
from otfs_link.phy.chain import Chain, Observations
from otfs_link.phy.estimation.distortion import block_gains
from otfs_link.phy.estimation.estimators import PerfectCsi, Truth
from otfs_link.phy.receivers.decisions import Decisions

# The store keeps a record as it is, so a new field needs a new format.
RECORD = np.dtype([
    ("frame_error", "u1"), ("codeword_errors", "<u4"), ("bit_errors", "<u4"), ("iterations", "<u4"),
    # Per sample, where the channel was estimated. The NMSE is the ratio of the two sums over frames.
    ("estimate_error", "<f8"), ("channel_energy", "<f8"),
    ("weight", "<f8"), ("transmissions", "u1"), ("first_error", "u1"), ("undetected", "u1"),
    # Of the synchroniser, summed over the transmissions: squared errors, in samples and in hertz.
    ("missed", "u1"), ("timing_error", "<f8"), ("frequency_error", "<f8"),
])  # fmt: skip


def count_errors(decisions: Decisions, info: Array | None, records: Array) -> None:
    """Fill the `records` from the `decisions` and the information bits that were sent. A limit decides no bits."""
    transmitter = decisions.transmitter
    if info is None or decisions.mutual_information is not None:
        records["frame_error"] = ~decisions.solved
        return
    is_missed = records["missed"] == records["transmissions"]
    records["bit_errors"] = errors = transmitter.bit_errors(decisions.info, info)
    records["frame_error"] = (errors > 0) | (transmitter.has_crc & ~decisions.solved) | is_missed
    records["undetected"] = (errors > 0) & transmitter.has_crc & decisions.solved
    records["codeword_errors"] = 0
    if decisions.code is not None and decisions.state is not None and errors.any():
        records["codeword_errors"] = decisions.code.codeword_errors(decisions.state, info)


def _true_responses(chain: Chain, truth: Truth, observations: Observations) -> list[tuple[slice, Response]]:
    """The true channels, as they act on the signal that the receiver is given."""
    if isinstance(chain.estimator, PerfectCsi) and not chain.estimator.error:
        return [(run, observation.response) for run, observation in observations]
    runs = truth.channels.runs(chain.layout.geometry)
    if chain.radios.distort:
        gains = block_gains(chain.radios, truth.draws, chain.layout)
        runs = [(run, response.rotated(gains[run])) for run, response in runs]
    if shifts := [each.csi.shifts for _, each in observations if each.csi.shifts is not None]:
        runs = [(run, response.shifted(-np.hstack(shifts)[run])) for run, response in runs]
    return runs


def estimate_energies(
    chain: Chain, truth: Truth, observations: Observations, decisions: Decisions, frames: Array
) -> Array:
    """The energy of the error of the channel estimate that each frame used last, and its channel's: (frames, 2)."""
    runs = _true_responses(chain, truth, observations)
    whole = truth.channels.runs(chain.layout.geometry)
    beyond_taps = np.concatenate([each.unmodelled * each.scale**2 for _, each in whole])
    used = np.full(decisions.solved.size, None)
    for own, estimate in decisions.channel_estimates:
        used[own] = estimate
    energies = np.zeros((frames.size, 2))
    for estimate in filter(None, set(used)):
        own = np.searchsorted(frames, estimate.frames)
        is_used = used[estimate.frames] == estimate
        for run, true in runs:
            if (last := is_used & (run.start <= own) & (own < run.stop)).any():
                energies[own[last]] = error_energies(estimate.response[last], true[own[last] - run.start])
        energies[own[is_used]] += beyond_taps[own[is_used], None]
    return energies
