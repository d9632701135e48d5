"""The interleavers' permutations. Output i is input permutation[i].

The random one is Sionna 1.2's. It is computed here, since Sionna is optional and Sionna 2 draws another from that seed.
"""

import functools

import numpy as np

from otfs_jit import Array

_LOW = 0xFFFFFFFF
_SEED = (1337, 1)  # The first is Sionna's constant, and the second our seed.
_SEEDING_KEY = (0x3EC8F720, 0x02461E29)  # TensorFlow scrambles a stateless seed with it.


def _philox(counters: Array, key: tuple[int, int]) -> Array:
    """Apply Philox 4x32 with 10 rounds (Salmon et al., 2011) to 32-bit words (4, count) held as uint64."""
    a, b, c, d = counters
    for step in range(10):
        left = a * 0xD2511F53
        right = c * 0xCD9E8D57
        a = (right >> 32) ^ b ^ ((key[0] + step * 0x9E3779B9) & _LOW)
        b = right & _LOW
        c = (left >> 32) ^ d ^ ((key[1] + step * 0xBB67AE85) & _LOW)
        d = left & _LOW
    return np.stack([a, b, c, d])


@functools.lru_cache(maxsize=8)
def random_permutation(size: int) -> Array:
    """Return the permutation of `RandomInterleaver(seed=1)`: a stable sort of TensorFlow's stateless float32 draws."""
    mixed = _philox(np.array([[_SEED[0]], [0], [_SEED[1]], [0]], np.uint64), _SEEDING_KEY)
    counters = np.zeros((4, -(-size // 4)), np.uint64)
    counters[0] = np.arange(counters.shape[1])
    counters[2:] = mixed[2:]
    mantissas = _philox(counters, (int(mixed[0, 0]), int(mixed[1, 0]))).T.ravel()[:size] & 0x7FFFFF
    return np.sort(mantissas << 32 | np.arange(size, dtype=np.uint64)).astype(np.uint32)


def row_column_permutation(size: int, depth: int) -> Array:
    """Return the permutation of `RowColumnInterleaver`, which writes rows of `depth` and reads by columns."""
    order = np.arange(-(-size // depth) * depth, dtype=np.uint32).reshape(-1, depth).T.ravel()
    return order[order < size]


def symbol_order(size: int, qam_bits: int) -> Array:
    """Return a permutation of `size` bits that shuffles whole symbols by `random_permutation`."""
    return (qam_bits * random_permutation(size // qam_bits)[:, None] + np.arange(qam_bits, dtype=np.uint32)).ravel()


def symbol_permutation(size: int, length: int, qam_bits: int) -> Array:
    """Apply the bit interleaver of TS 38.212 5.4.2.2 within each codeword of `length`, and then `symbol_order`.

    A codeword fills the first bit of each of its symbols, then the second, and so on. So its systematic bits get the
    most reliable ones. That rule is the clause's, and also serves codewords that begin or end within a symbol.
    """
    sources = np.arange(size, dtype=np.uint32)
    words = sources[: size // length * length].reshape(-1, length)
    positions = np.argsort((words % qam_bits).astype(np.uint8), axis=1, kind="stable")
    np.put_along_axis(words, positions, words.copy(), axis=1)
    return sources[symbol_order(size, qam_bits)]


def deinterleaved(values: Array, permutation: Array) -> Array:
    """Undo a permutation of a flat array."""
    inputs = np.empty_like(values)
    inputs[permutation] = values
    return inputs
