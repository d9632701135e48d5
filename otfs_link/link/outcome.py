"""What one frame gives for one receiver at one SNR."""

from dataclasses import dataclass
from typing import NamedTuple

from otfs_jit.memory import Array
from otfs_link.channel.model import Draw


class Outcome(NamedTuple):
    frame_error: bool
    codeword_errors: int
    bit_errors: int
    iterations: int
    estimate_error: float = 0.0
    """The energy of the channel estimate's error, per sample."""
    channel_energy: float = 0.0
    """The channel's own, where it was estimated. NMSE is the ratio of the two sums over frames."""


@dataclass(frozen=True, eq=False)
class Iteration:
    """`estimates` and their `variances`, shaped as the symbols; `llrs`, symbol after symbol, row by row."""

    estimates: Array
    variances: Array
    llrs: Array
    codewords_solved: int


@dataclass(frozen=True, eq=False)
class Replay:
    """One frame in full. `bits` are the sent bits, in the order of each iteration's `llrs`."""

    channel: Draw
    symbols: Array
    bits: Array
    received: Array
    iterations: list[Iteration]
    frame_error: bool
    codeword_errors: int
    bit_errors: int
    weight: float
