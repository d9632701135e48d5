"""The size of a frame."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, get_args

from otfs_link.base.checks import one_of, plain, whole_number
from otfs_link.base.limits import MAX_BINS, MAX_FRAME_SAMPLES, MAX_GUARD
from otfs_link.ops.pulses import Pulse, RootRaisedCosine

Interpolation = Literal["all-pass", "cut-sinc"]


@dataclass(frozen=True)
class Grid:
    """M `delay_bins` by N `doppler_bins`. The last `guard` rows are zero; OFDM has as long a cyclic prefix.

    A `last_tap` beyond the guard allows longer delays. A `rolloff` puts a root-raised cosine in the place of the sinc.
    The `interpolation` of delays between two samples is by all-pass filters, or by a sinc that is cut at the last tap.

    >>> grid = Grid(delay_bins=512, doppler_bins=128, guard=31)
    >>> grid.data_rows, grid.sample_rate_hz, grid.doppler_bin_hz
    (481, 7680000.0, 117.1875)
    """

    delay_bins: int
    doppler_bins: int
    guard: int
    subcarrier_spacing_hz: float = 15e3
    _: KW_ONLY
    last_tap: int | None = field(default=None, repr=False)
    rolloff: float = field(default=0.0, repr=False)
    interpolation: Interpolation = field(default="all-pass", repr=False)
    _pulse: Pulse | None = field(default=None, repr=False)  # a waveform's own
    _origin: int = field(default=0, repr=False)  # the sample of its signal at which the channel's time is 0

    def __post_init__(self) -> None:
        for name in "delay_bins", "doppler_bins":
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, MAX_BINS))
        longest = self.highest_tap
        object.__setattr__(self, "guard", whole_number("guard", self.guard, 0, longest))
        if self.samples > MAX_FRAME_SAMPLES:
            raise ValueError(f"delay_bins * doppler_bins must be at most {MAX_FRAME_SAMPLES}, not {self.samples}")
        spacing = plain(self.subcarrier_spacing_hz)
        object.__setattr__(self, "subcarrier_spacing_hz", spacing)
        if not isinstance(spacing, numbers.Real) or not 0 < float(spacing) < math.inf:
            raise ValueError(f"subcarrier_spacing_hz must be positive and finite, not {spacing!r}")
        if self.last_tap is not None:
            last_tap = whole_number("last_tap", self.last_tap, 0, longest)
            object.__setattr__(self, "last_tap", last_tap if last_tap > self.guard else None)
        if not isinstance(rolloff := plain(self.rolloff), numbers.Real) or not 0 <= float(rolloff) <= 1:
            raise ValueError(f"rolloff must be from 0 to 1, not {rolloff!r}")
        object.__setattr__(self, "rolloff", float(rolloff))
        one_of("interpolation", self.interpolation, get_args(Interpolation))

    @property
    def highest_tap(self) -> int:
        """The most that a `last_tap` may be."""
        return min(self.delay_bins - 1, MAX_GUARD)

    @property
    def reach(self) -> int:
        """The last tap that a channel may have."""
        return self.last_tap or self.guard

    @property
    def pulse(self) -> Pulse:
        return self._pulse or RootRaisedCosine(self.rolloff)

    @property
    def is_all_pass(self) -> bool:
        """Whether all-pass filters make its fractional delays. They stand in for the sinc pulse alone."""
        return self.interpolation == "all-pass" and not (self.rolloff or self._pulse)

    @property
    def is_plain(self) -> bool:
        return not (self.last_tap or self.rolloff or self._pulse)

    @property
    def data_rows(self) -> int:
        """The paper's M'."""
        return self.delay_bins - self.guard

    @property
    def samples(self) -> int:
        return self.delay_bins * self.doppler_bins

    @property
    def longest_frame(self) -> int:
        """The samples of a frame with a prefix on every block."""
        return self.samples + self.doppler_bins * self.guard

    @property
    def sample_rate_hz(self) -> float:
        return self.delay_bins * self.subcarrier_spacing_hz

    @property
    def doppler_bin_hz(self) -> float:
        return self.subcarrier_spacing_hz / self.doppler_bins


def reaching(grid: Grid, last_tap: int) -> Grid:
    """The grid for a channel that ends at `last_tap`, which may pass the guard but not a block."""
    last_tap = min(last_tap, grid.highest_tap)
    return grid if last_tap <= grid.guard and not grid.last_tap else replace(grid, last_tap=last_tap)
