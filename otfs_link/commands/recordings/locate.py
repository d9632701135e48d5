"""Finds frames that lie off a recording's centre, or in one whose I and Q are swapped."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otfs_link.link.scan import Scanner
from otfs_link.phy.chain import Chain
from otfs_link.phy.sync.source import Source

_MOST_CELLS = 1 << 22  # of the search around one centre
_LEAST_PIECE = 1 << 15  # in the link's samples
_MOST_SAMPLES = 1 << 27  # that are searched, counted once for each centre


class Location(NamedTuple):
    centre_hz: float = 0.0
    is_swapped: bool = False


def scanner_at(location: Location, chain: Chain, source: Source, clock_ppm: float) -> Scanner:
    given = source.given
    if location.is_swapped:
        source = replace(source, given=lambda first, stop: given(first, stop).conj())
    return Scanner(chain, source, clock_ppm, 2 * math.pi * location.centre_hz / chain.layout.grid.sample_rate_hz)


def _piece(source: Source, first: int, count: int) -> Source:
    return replace(source, given=lambda start, stop: source.given(first + start, first + stop), count=count)


def locate(chain: Chain, source: Source, on_progress: Callable[[float], None], *, is_sampled: bool) -> Location | None:
    """Find the first frame in the whole recorded band. If `is_sampled`, only parts of a long recording are read."""
    assert chain.sync is not None
    grid = chain.layout.grid
    span = min(1 / 8, _MOST_CELLS / (8 * chain.sync.preamble.length**2))  # to each side, in the link's sample rates
    wide = replace(chain, receive_steps=[replace(chain.sync, shift=span * grid.samples)])
    count = math.ceil(source.step / (2 * span))
    centres = (np.arange(count) - (count - 1) / 2) * source.step / count * grid.sample_rate_hz
    locations = [Location(*each) for each in itertools.product(centres.tolist(), (False, True))]
    size = min(math.ceil(max(_LEAST_PIECE, 4 * chain.sync.samples) * source.step), source.count)
    pieces = math.ceil(2 * source.count / max(size, 1))
    if is_sampled:
        pieces = min(pieces, math.ceil(_MOST_SAMPLES / max(size * len(locations), 1)))
    for index in range(pieces):
        piece = _piece(source, (source.count - size) * index // max(pieces - 1, 1), size)
        found = [
            (frame.solved, frame.snr_db, location._replace(centre_hz=frame.frequency_offset_hz))
            for location in locations
            for frame in itertools.islice(scanner_at(location, wide, piece, 0.0).frames(), 1)
        ]
        if found:
            return max(found)[-1]
        on_progress((index + 1) / pieces)
    return None
