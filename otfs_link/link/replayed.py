"""What `replay` and `draw_frames` give."""

from dataclasses import dataclass

from otfs_jit import Array
from otfs_link.phy.channel.realisation import Realisation
from otfs_link.phy.receivers.decisions import Iteration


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
