"""TS 38.212 6.2.1 to 6.2.6 and the scrambling of TS 38.211, a bit at a time."""

import itertools
import math

import numpy as np

from codes import tables

POLYNOMIALS = {
    "24A": (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0),
    "24B": (24, 23, 6, 5, 1, 0),
    "16": (16, 12, 5, 0),
}
NULL = -1


def with_crc(bits, name):
    degree, divisor = POLYNOMIALS[name][0], sum(1 << power for power in POLYNOMIALS[name])
    remainder = 0
    for bit in [*bits, *[0] * degree]:
        remainder = remainder << 1 | int(bit)
        remainder ^= divisor * (remainder >> degree)
    return [*bits, *map(int, f"{remainder:0{degree}b}")]


def circular_buffer(bits, graph):
    """d of 5.3.2, with NULL for the filler. Each step solves a check, or the sum of the first four, for one column."""
    code = tables.ldpc_code(len(bits), 10**6, graph)
    z, shifts, first = code.lifting, code.shifts, code.info_columns
    word = np.zeros((shifts.shape[1], z), int)
    word.flat[: len(bits)] = bits

    def checks(layer):
        return sum(np.roll(word[c], -shifts[layer, c]) for c in np.flatnonzero(shifts[layer] >= 0)) % 2

    odd_one = next(s for s in shifts[:4, first] if s >= 0 and list(shifts[:4, first]).count(s) == 1)
    word[first] = np.roll(sum(map(checks, range(4))) % 2, odd_one)
    for layer in 0, 1, 2, *range(4, len(shifts)):
        word[first + layer + (layer < 3)] = checks(layer)
    assert not any(checks(layer).any() for layer in range(len(shifts)))
    word.flat[len(bits) : first * z] = NULL
    return word.ravel()[2 * z :], z


def select(buffer, start, count):
    around = itertools.islice(itertools.cycle(buffer.tolist()), start, None)
    return np.array(list(itertools.islice((bit for bit in around if bit != NULL), count)))


def transport_block(bits, coded_bits, qam_bits, rate, layers, version):
    size = len(bits)
    graph = 2 if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25 else 1
    whole, most = with_crc(bits, "24A" if size > 3824 else "16"), {1: 8448, 2: 3840}[graph]
    count = 1 if len(whole) <= most else math.ceil(len(whole) / (most - 24))
    blocks = [whole] if count == 1 else [with_crc(part, "24B") for part in np.split(np.array(whole), count)]
    unit, coded = layers * qam_bits, []
    for r, block in enumerate(blocks):
        rounded = math.floor if r <= count - coded_bits // unit % count - 1 else math.ceil
        buffer, z = circular_buffer(block, graph)
        start = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}[graph][version] * z
        e = select(buffer, start, unit * rounded(coded_bits / (unit * count)))
        coded += [e[i * len(e) // qam_bits + j] for j in range(len(e) // qam_bits) for i in range(qam_bits)]
    return np.array(coded)


def gold_sequence(count, seed):
    x1, x2 = [1] + [0] * 30, [seed >> i & 1 for i in range(31)]
    for n in range(count + 1600):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    return (np.array(x1) ^ np.array(x2))[1600 : 1600 + count]
