"""Finds frames that lie off a recording's centre, or in one whose I and Q are swapped."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from otfs_link.link.scan import Scanner
from otfs_link.phy.chain import Chain
from otfs_link.phy.sync.source import Source

_MOST_CELLS = 1 << 22  # The search around one centre has at most so many cells.
_MOST_SAMPLES = 1 << 27  # A sampled search reads so many samples, counted once for each centre.


def _piece(source: Source, first: int, count: int) -> Source:
    return replace(source, given=lambda start, stop: source.given(first + start, first + stop), count=count)


def locate(
    chain: Chain, source: Source, on_progress: Callable[[float], None], *, is_sampled: bool
) -> tuple[Source, float] | None:
    """Find the first frame in the whole recorded band. If `is_sampled`, only parts of a long recording are read.

    Return the `source` or its complex conjugate, whichever holds that frame, and the frame's frequency in Hz.
    """
    assert chain.sync is not None
    grid = chain.layout.grid
    span = min(1 / 8, _MOST_CELLS / (8 * chain.sync.preamble.length**2))  # It reaches so many link rates to each side.
    wide = replace(chain, receive_steps=[replace(chain.sync, shift=span * grid.samples)])
    count = math.ceil(source.step / (2 * span))
    centres_hz = (np.arange(count) - (count - 1) / 2) * source.step / count * grid.sample_rate_hz
    swapped = replace(source, given=lambda first, stop: source.given(first, stop).conj())

    # The pieces hold at least four frames, and overlap by half.
    size = min(math.ceil(max(1 << 15, 4 * chain.sync.samples) * source.step), source.count)
    pieces = math.ceil(2 * source.count / size)
    if is_sampled:
        pieces = min(pieces, math.ceil(_MOST_SAMPLES / (2 * count * size)))
    for index in range(pieces):
        first = (source.count - size) * index // max(pieces - 1, 1)
        found = []
        for whole, centre_hz in itertools.product((source, swapped), centres_hz.tolist()):
            if frame := next(Scanner(wide, _piece(whole, first, size), 0.0, centre_hz).frames(), None):
                found.append((frame, whole))
        if found:
            frame, whole = max(found, key=lambda each: (each[0].solved, each[0].snr_db))
            return whole, frame.frequency_offset_hz
        on_progress((index + 1) / pieces)
    return None
