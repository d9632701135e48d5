import numpy as np
import pytest

from codes.crc import CRC16, CRC24A, CRC24B


@pytest.mark.parametrize(("crc", "generator"), [(CRC16, 0x11021), (CRC24A, 0x1864CFB), (CRC24B, 0x1800063)])
@pytest.mark.parametrize("size", [1, 7, 8, 301])
def test_the_parity_is_the_remainder_of_a_long_division_whether_or_not_the_bits_fill_bytes(crc, generator, size):
    bits = np.random.default_rng(size).integers(2, size=(5, size), dtype=np.int8)
    words = np.c_[bits, crc.parity(bits)]
    for word in words:
        remainder = int("".join(map(str, word)), 2)
        while remainder.bit_length() > crc.length:
            remainder ^= generator << (remainder.bit_length() - generator.bit_length())
        assert remainder == 0
    assert crc.passes(words).all()
    words[:, 0] ^= 1
    assert not crc.passes(words).any()
