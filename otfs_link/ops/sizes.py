"""The lengths that suit the FFTs, and the width of a packed row that follows from them."""

import functools
import itertools

from otfs_jit import LANES, round_up

_LONGEST_RUN = 256


def radices_of(length: int) -> list[int]:
    """The radices of an FFT of this length. A radix of 8 or 2 comes last, where it needs no twiddle factors."""
    twos = (length & -length).bit_length() - 1
    found = []
    for radix in range(3, length + 1, 2):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    last = [2 if twos == 1 else 8] * (twos % 2)
    return found + [4] * (twos // 2 - (last == [8])) + last


@functools.cache
def quick_length(least: int) -> int:
    """The shortest length from `least` on that has no prime factor above 5."""
    return next(length for length in itertools.count(least) if pow(30, 32, length) == 0)


@functools.cache
def run_length(length: int) -> int:
    """The length D of the runs into which `fft/rows.py` splits a row most cheaply."""

    def cost(run: int) -> float:
        across = sum(2 if radix in (2, 4, 8) else 2 * radix for radix in radices_of(length // run))
        return length // run * round_up(run) * ((6 if run == LANES else run) + across + 3)

    return min((run for run in range(1, min(length, _LONGEST_RUN) + 1) if length % run == 0), key=cost)


@functools.cache
def row_width(length: int) -> int:
    """The width of planes whose rows hold `length` values: the last run is written as whole vectors."""
    run = run_length(length)
    return round_up(length - run + round_up(run))
