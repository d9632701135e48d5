"""What a received preamble shows of the channel's paths."""

import math

import numpy as np

from otfs_jit import Array
from otfs_link.phy.sync.delay_profile import learn_components
from otfs_link.phy.sync.likelihood import energies, inner
from otfs_link.phy.waveform.preamble import Preamble

_PATH_NATS = 8.0  # A path must gain this much in log-likelihood, so that noise is seldom taken for the first one.
_WEAKEST_PATH = 0.025  # An echo with less than this share of all paths' power may be a filter's ringing.
_CLEAR_SNR = 20.0  # At a wrong CFO, the model leaves more of a preamble unexplained than this SNR allows.


def first_path(taps: Array) -> float:
    """Estimate the first path's delay from `taps` (antennas, K) in units of their noise.

    Paths lie between the taps, unless whole taps explain them as simply.
    """
    threshold = 1 + (_PATH_NATS + math.log(taps.shape[1])) / len(taps) ** 0.5
    taps = taps / max(_WEAKEST_PATH / threshold * energies(taps).mean(), 1) ** 0.5
    paths = learn_components(np.vstack([taps.real, taps.imag]) * 2**0.5)
    whole = np.flatnonzero((np.abs(taps) ** 2).mean(axis=0) > threshold)
    fractional = paths.delays[paths.powers > threshold]
    delays = whole if fractional.size > 1 and whole.size <= 1.5 * paths.delays.size else fractional
    return float(delays.min() if delays.size else energies(taps.T).argmax())


def chirps_agree(windows: Array, copies: Array, preamble: Preamble) -> Array:
    """Tell whether the up-chirps and the down-chirps show the same taps, or the model explains how they differ.

    `windows` (count, antennas, L) are in units of their noise, and `copies` (K, L) hold the preamble on each tap.
    """
    edge = [2 * preamble.periods[0] - len(copies) // 2]
    parts = zip(np.split(windows, edge, -1), np.split(copies, edge, -1), strict=True)
    up, down = ((received @ sent.conj().T / sent.shape[1]).reshape(len(windows), -1) for received, sent in parts)
    is_explained = energies(windows).mean(axis=-1) > _CLEAR_SNR * preamble.length
    return is_explained | (4 * inner(up, down).real > energies(up) + energies(down))
