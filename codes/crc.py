"""The cyclic redundancy checks of TS 38.212 5.1."""

import functools
from typing import NamedTuple

import numpy as np

from otfs_jit import Array, Operation, kernel, table, to_host


class Crc(NamedTuple):
    """A CRC of `length` bits. The generator `polynomial` leaves out its highest term."""

    length: int
    polynomial: int

    def parity(self, bits: Array) -> Array:
        """Return the parity bits to append to each row of `bits`."""
        return remainders(bits, self)

    def passes(self, bits: Array) -> Array:
        """Say whether each row of `bits` ends in its own parity bits."""
        return to_host(~self.parity(bits).any(axis=-1))


@functools.lru_cache(maxsize=16)
def _powers(crc: Crc, count: int) -> Array:
    """The remainders of D^i D^length as rows of bits, for i from `count` - 1 down to 0."""
    powers = [crc.polynomial]
    for _ in range(count - 1):
        powers.append(powers[-1] << 1 ^ (powers[-1] >> crc.length - 1) * (crc.polynomial | 1 << crc.length))
    return (np.array(powers[::-1])[:, None] >> np.arange(crc.length)[::-1] & 1).astype(np.float32)


@Operation
def remainders(bits: Array, crc: Crc) -> Array:
    """The remainder of each row's bits(D) D^length, divided by the generator. It is the sum of those of its ones."""
    return (bits.astype(np.float32) @ table(_powers(crc, bits.shape[-1])) % 2).astype(np.uint8)


@functools.cache
def _byte_remainders(crc: Crc) -> Array:
    """The shift register lies at the top of a 32-bit word."""
    by_byte = np.arange(256, dtype=np.uint32) << 24
    for _ in range(8):
        by_byte = (by_byte << 1) ^ (by_byte >> 31) * np.uint32(crc.polynomial << (32 - crc.length))
    return by_byte


@kernel
def _divide(packed: Array, by_byte: Array, remainders: Array) -> None:
    """Divide each row of packed bits by the polynomial. The rows alternate, so that their table look-ups overlap."""
    for i in range(np.uint64(packed.shape[1])):
        for row in range(np.uint64(len(packed))):
            register = remainders[row]
            remainders[row] = register << 8 ^ by_byte[np.uint8(register >> 24 ^ packed[row, i])]


@remainders.on_cpu
def _(bits: Array, crc: Crc) -> Array:
    if spare := -bits.shape[-1] % 8:  # Leading zeros fill the first byte, and change no remainder.
        bits = np.concatenate([np.zeros((*bits.shape[:-1], spare), bits.dtype), bits], axis=-1)
    packed = np.ascontiguousarray(np.packbits(bits, axis=-1))
    registers = np.zeros((*bits.shape[:-1], 1), np.uint32)
    _divide(packed.reshape(-1, packed.shape[-1]), _byte_remainders(crc), registers.reshape(-1))
    return np.unpackbits(registers.astype(">u4").view(np.uint8), -1, crc.length)


CRC24A = Crc(24, 0x864CFB)
CRC24B = Crc(24, 0x800063)
CRC16 = Crc(16, 0x1021)
