"""What frames give for one receiver at one SNR."""

from dataclasses import dataclass

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.realisation import Realisation

OUTCOME = np.dtype([
    ("frame_error", bool), ("codeword_errors", int), ("bit_errors", int), ("iterations", int),
    # Per sample, where the channel was estimated. The NMSE is the ratio of the two sums over frames.
    ("estimate_error", float), ("channel_energy", float),
    ("weight", float), ("transmissions", int), ("first_error", bool), ("undetected", bool),
])  # fmt: skip


def public(values: Array) -> Array:
    """(frames, antennas, ...) as users see it: with an antenna axis only where there are several."""
    return values[:, 0] if values.shape[1] == 1 else values


@dataclass(frozen=True, eq=False)
class Iteration:
    """`estimates` and their `variances`, shaped as the symbols; `llrs`, symbol after symbol, row by row."""

    estimates: Array
    variances: Array
    llrs: Array
    codewords_solved: int


@dataclass(frozen=True, eq=False)
class Replay:
    """One frame in full. `bits` are the sent bits, in the order of each iteration's `llrs`.

    With HARQ, the arrays are the first transmission's, and the iterations and errors are of all `transmissions`.
    """

    channel: Realisation
    symbols: Array
    bits: Array
    received: Array
    iterations: list[Iteration]
    frame_error: bool
    codeword_errors: int
    bit_errors: int
    weight: float
    transmissions: int = 1


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames along the first axis, each as a `Replay` has it. `channels` is a list."""

    bits: Array
    symbols: Array
    received: Array
    channels: list[Realisation]
    weights: Array
