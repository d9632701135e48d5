"""The bounds on a channel's delays and Dopplers, which a receiver knows beforehand."""

from typing import Literal, NamedTuple, Self

from otfs_link.base.checks import plain


class Dopplers(NamedTuple):
    """A frame's paths lie within `width` bins of a common Doppler, which lies within `shift` bins of 0."""

    shift: float
    width: float
    origin: Literal["stated", "paths", "unknown"] = "paths"
    """The shift is there by design, as a train's is; or some paths happen to have it; or nobody has said."""


class Spread(NamedTuple("Spread", [("last_tap", int), ("max_doppler_bins", float)])):
    """This is all that a channel estimator knows beforehand.

    A study's true channel ends at `last_tap` too, with the filters of its fractional delays, for any `csi`.

    A built-in channel says three things more, so that a `Link` which is given its spread knows as much as a study.
    `dopplers` splits the highest Doppler into a common shift and a width. A radio's offsets may move the delays up to
    the tap `room`. It `ends_with_filters` if its last tap is where all-pass filters end, before another pulse's tails.
    """

    dopplers: Dopplers
    room: int
    ends_with_filters: bool

    def __new__(
        cls, last_tap: int, max_doppler_bins: float,
        dopplers: Dopplers | None = None, room: int = 0, ends_with_filters: bool = False,
    ) -> Self:  # fmt: skip
        spread = super().__new__(cls, last_tap, max_doppler_bins)
        dopplers = dopplers or Dopplers(0, plain(max_doppler_bins), "unknown")
        vars(spread).update(dopplers=dopplers, room=room, ends_with_filters=ends_with_filters)
        return spread

    @property
    def reach(self) -> int:
        """This is the last tap that a delay may have, even with a radio's offsets."""
        return max(self.last_tap, self.room)
