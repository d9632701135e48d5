"""The cyclic redundancy checks of TS 38.212 5.1."""

import numpy as np

from otfs_jit import Array, kernel


@kernel
def _divide(packed: Array, count: int, table: Array, polynomial: int, remainders: Array) -> None:
    """Divide each row of packed bits by the polynomial. The rows alternate, so that their table look-ups overlap."""
    remainders[:] = 0
    for i in range(np.uint64(count // 8)):
        for row in range(np.uint64(len(packed))):
            register = remainders[row]
            remainders[row] = register << 8 ^ table[np.uint8(register >> 24 ^ packed[row, i])]
    for row in range(len(packed)):
        for i in range(count % 8):
            carry = (remainders[row] >> 31 ^ packed[row, count // 8] >> (7 - i)) & 1
            remainders[row] = np.int64(remainders[row]) << 1 ^ np.int64(carry) * polynomial


class Crc:
    """A CRC of `length` bits: the remainder of bits(D) D^length, divided by the generator polynomial.

    `polynomial` leaves out its highest term. The shift register lies at the top of a 32-bit word.
    """

    def __init__(self, length: int, polynomial: int) -> None:
        self.length = length
        self._polynomial = polynomial << (32 - length)
        self._table = np.arange(256, dtype=np.int64) << 24
        for _ in range(8):
            self._table = ((self._table << 1) & 0xFFFFFFFF) ^ ((self._table >> 31) * self._polynomial)
        self._table = self._table.astype(np.uint32)

    def _remainders(self, bits: Array) -> Array:
        packed = np.packbits(bits, axis=-1)
        remainders = np.empty(bits.shape[:-1], np.uint32)
        rows = np.ascontiguousarray(packed).reshape(-1, packed.shape[-1])
        _divide(rows, bits.shape[-1], self._table, self._polynomial, remainders.reshape(-1))
        return remainders

    def parity(self, bits: Array) -> Array:
        """Return the parity bits to append to each row of `bits`."""
        return np.unpackbits(self._remainders(bits).astype(">u4")[..., None].view(np.uint8), -1, self.length)

    def passes(self, bits: Array) -> Array:
        return self._remainders(bits) == 0


CRC24A = Crc(24, 0x864CFB)
CRC24B = Crc(24, 0x800063)
CRC16 = Crc(16, 0x1021)
