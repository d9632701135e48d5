"""The cyclic redundancy checks of TS 38.212 5.1."""

import numpy as np

from otfs_jit import Array, kernel


@kernel
def _divide(packed: Array, table: Array, remainders: Array) -> None:
    """Divide each row of packed bits by the polynomial. The rows alternate, so that their table look-ups overlap."""
    for i in range(np.uint64(packed.shape[1])):
        for row in range(np.uint64(len(packed))):
            register = remainders[row]
            remainders[row] = register << 8 ^ table[np.uint8(register >> 24 ^ packed[row, i])]


class Crc:
    """A CRC of `length` bits: the remainder of bits(D) D^length, divided by the generator polynomial.

    `polynomial` leaves out its highest term. The shift register lies at the top of a 32-bit word.
    """

    def __init__(self, length: int, polynomial: int) -> None:
        self.length = length
        self._table = np.arange(256, dtype=np.uint32) << 24  # It ends as the remainder of each byte.
        for _ in range(8):
            self._table = (self._table << 1) ^ (self._table >> 31) * np.uint32(polynomial << (32 - length))

    def parity(self, bits: Array) -> Array:
        """Return the parity bits to append to each row of `bits`."""
        if spare := -bits.shape[-1] % 8:  # Leading zeros fill the first byte, and change no remainder.
            bits = np.concatenate([np.zeros((*bits.shape[:-1], spare), bits.dtype), bits], axis=-1)
        packed = np.ascontiguousarray(np.packbits(bits, axis=-1))
        remainders = np.zeros((*bits.shape[:-1], 1), np.uint32)
        _divide(packed.reshape(-1, packed.shape[-1]), self._table, remainders.reshape(-1))
        return np.unpackbits(remainders.astype(">u4").view(np.uint8), -1, self.length)

    def passes(self, bits: Array) -> Array:
        """Say whether each row of `bits` ends in its own parity bits."""
        return np.asarray(~self.parity(bits).any(axis=-1))


CRC24A = Crc(24, 0x864CFB)
CRC24B = Crc(24, 0x800063)
CRC16 = Crc(16, 0x1021)
