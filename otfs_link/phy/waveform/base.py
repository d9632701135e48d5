"""What a waveform is: a unitary map from symbols to blocks of samples, and a way to guard them."""

from typing import ClassVar, NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.base.settings import Settings
from otfs_link.ops.grid import Grid
from otfs_link.ops.transforms import PerFrame, Transform
from otfs_link.phy.waveform.guards import GuardKind
from otfs_link.phy.waveform.pilots import PilotGrid, PilotNeeds, embedded_pilots

USUAL_ROLLOFF = 0.1


class Footprint(NamedTuple):
    """The axes along which a symbol's energy stays in place.

    Its error variance is the filter's, averaged over the other axes.

    Each axis is False if symbols spread along it, True if a symbol keeps its own index, or else the index
    of each symbol, (rows, N).
    """

    row: bool | Array = False
    subcarrier: bool | Array = False
    block: bool | Array = False


class Waveform(Settings):
    """Subclass this for a waveform of your own: set `guard`, and define a unitary pair of maps.

    `guard` is "zero-rows", "block-prefix", "frame-prefix" or "frame-zeros". Or it is "periodic", and the class also
    defines `pulse_spectrum(frequencies)` and `window(times)`, as Zak-OTFS does. Fields are the waveform's options.
    """

    guard: ClassVar[GuardKind]
    kind: ClassVar[str] = ""
    _footprint: ClassVar[Footprint | None] = None  # A user's is found by probing.
    _usual_rolloff: ClassVar[float] = 0.0

    def to_blocks(self, symbols: Array) -> Array:
        """Complex symbols (rows, N) to samples (rows, N), whose column n is block n in time order."""
        raise NotImplementedError(f"{type(self).__name__} must define to_blocks(symbols)")

    def from_blocks(self, blocks: Array) -> Array:
        """The inverse of `to_blocks`."""
        raise NotImplementedError(f"{type(self).__name__} must define from_blocks(blocks)")

    @property
    def label(self) -> str:
        return self.kind or type(self).__name__

    # The rest is what a built-in waveform may override.

    def _fitted(self, grid: Grid, max_doppler_bins: float) -> "Waveform":
        """The waveform with its defaults for this frame and channel. Raises `StudyError` if it cannot fit."""
        return self

    @property
    def _is_periodic(self) -> bool:
        return getattr(self, "guard", None) == "periodic"  # A missing guard is reported later.

    @property
    def _takes_rolloff(self) -> bool:
        """Whether it takes a roll-off even without `pulse = "rrc"`."""
        return bool(self._usual_rolloff)

    def _prefix_phases(self, grid: Grid) -> Array:
        return np.ones(grid.guard, complex)

    def _pilots(self, grid: Grid, needs: PilotNeeds) -> PilotGrid:
        return embedded_pilots(grid, needs, in_guard=self.guard == "zero-rows")

    def _transform(self, rows: int, columns: int) -> Transform:
        """Both maps on a whole batch."""
        return PerFrame(rows, columns, self.from_blocks, self.to_blocks)
