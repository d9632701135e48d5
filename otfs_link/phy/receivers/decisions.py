"""The decisions of one receiver on a batch of frames."""

import copy
from dataclasses import dataclass

import numpy as np

from otfs_jit import Array, empty
from otfs_link.ops.channel.response import Response
from otfs_link.phy.transmitter import Transmitter
from otfs_link.phy.waveform.symbols import Symbols


@dataclass(frozen=True, eq=False)
class Iteration:
    """One iteration of a replayed frame.

    `estimates` and their `variances` are shaped as the symbols. `llrs` run symbol after symbol, row by row.
    """

    estimates: Array
    variances: Array
    llrs: Array
    codewords_solved: int


@dataclass(frozen=True, eq=False)
class BatchEstimate:
    """The estimated channels of these `frames` of a batch."""

    frames: Array
    response: Response


class Decisions:
    """A receiver's decoded bits and counts, kept over all HARQ transmissions. It never sees the bits that were sent."""

    def __init__(self, transmitter: Transmitter, frames: int, *, is_limit: bool = False) -> None:
        self.transmitter = transmitter
        self.code = None if is_limit else transmitter.code
        self.state = None if self.code is None else self.code.start(frames)
        self.info = empty((frames, *transmitter.bits_shape), np.int8) if self.state is None else self.state.info
        self.solved = np.zeros(frames, bool)
        self.iterations = np.zeros(frames, int)
        self.transmission = 0
        # For the outage limit, this is each frame's mutual information so far, in bits.
        self.mutual_information = np.zeros(frames) if is_limit else None
        # Each use of an estimate in this transmission, and its frames. None is the true channel or an unseen estimate.
        self.channel_estimates: list[tuple[Array, BatchEstimate | None]] = []
        # Symbols are kept only if a list is put there.
        self.symbol_estimates: list[tuple[Array, Symbols]] | None = None
        self.trace: list[Iteration] | None = None

    def copy(self) -> "Decisions":
        shared = [self.transmitter, self.code, self.state and self.state.transmission]
        return copy.deepcopy(self, {id(each): each for each in shared})

    def retransmit(self, frames: Array) -> None:
        """Begin the next HARQ transmission of these frames, which will be combined with their earlier ones."""
        self.transmission += 1
        self.channel_estimates = []
        if self.code is not None and self.state is not None:
            self.code.retransmit(self.state, frames, self.transmission)

    def miss(self, frames: Array) -> None:
        """Record that the synchroniser missed these frames, so that this transmission adds nothing to them."""
        if self.state is None:
            self.info[frames] = 0
        else:
            self.state.llrs[frames] = 0

    def missing_bits(self, frames: Array) -> Array:
        """Return the mutual information that these frames still need, for the outage limit."""
        assert self.mutual_information is not None
        return self.transmitter.info_bits - self.mutual_information[frames]

    def add_information(self, frames: Array, bits: Array) -> None:
        """Add mutual information, for the outage limit. A frame is delivered once it has as much as it has bits."""
        assert self.mutual_information is not None
        self.mutual_information[frames] += bits
        self.solved[frames] = self.mutual_information[frames] >= self.transmitter.info_bits
