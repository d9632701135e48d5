"""The format of a transport block, by TS 38.212 6.2.1 to 6.2.6, and its scrambling."""

from collections.abc import Sequence

import numpy as np

from codes import tables
from codes.crc import CRC16, CRC24A, CRC24B
from codes.ldpc import LdpcCode, decodable
from codes.rate_matching import interleaved_positions, selected, version_start
from otfs_jit import Array, zeros

_WARM_UP = 1600  # The Gold sequence drops this many bits, which the clause calls N_c.


class BlockFormat:
    """The segmentation of a block of `size` bits that is sent in `coded_bits`. `rate` only picks the base graph."""

    def __init__(self, size: int, coded_bits: int, qam_bits: int, rate: float, layers: int) -> None:
        self.size = size
        self.coded_bits = coded_bits
        self._qam_bits = qam_bits
        self.crc = CRC24A if size > 3824 else CRC16
        self.graph = tables.base_graph(size, rate)
        with_crc = size + self.crc.length
        most = tables.MOST_BITS[self.graph]
        self.codewords = 1 if with_crc <= most else -(-with_crc // (most - CRC24B.length))
        # The sizes of TS 38.214 divide evenly. Any other is filled up with zeros behind its CRC.
        self.share = -(-with_crc // self.codewords)
        self.word_crc = CRC24B if self.codewords > 1 else self.crc  # This CRC ends each code block.
        self.word_bits = self.share + (CRC24B.length if self.codewords > 1 else 0)
        elements, longer = divmod(coded_bits // (qam_bits * layers), self.codewords)
        self.counts = qam_bits * layers * (elements + (np.arange(self.codewords) >= self.codewords - longer))
        """Each codeword sends so many bits. This is E_r of 5.4.2.1."""

    def start(self, version: int) -> int:
        """Return the position at which a redundancy version starts in the circular buffer."""
        return version_start(self.code([]), version)

    def code(self, versions: Sequence[int]) -> LdpcCode:
        """Return the LDPC code, cut off after the last bit that these redundancy versions send."""
        reach = max((self.start(version) + int(self.counts[-1]) for version in versions), default=0)
        return tables.ldpc_code(self.word_bits, max(reach, self.word_bits), self.graph)

    def decodable(self, versions: Sequence[int]) -> bool:
        """Say whether these redundancy versions together deliver the block when there is no noise."""
        code = self.code(versions)
        received = np.zeros(code.length, bool)
        for version in versions:
            received[selected(np.arange(code.length), self.start(version), int(self.counts[0]))] = True
        return decodable(code, received)

    def bit_positions(self) -> tuple[Array, Array]:
        """Return the position of each codeword's j-th selected bit among the coded bits, and whether it has one."""
        sent = np.arange(self.counts[-1]) < self.counts[:, None]
        positions = np.zeros(sent.shape, np.intp)
        for count in {int(self.counts[0]), int(self.counts[-1])}:
            positions[self.counts == count, :count] = interleaved_positions(count, self._qam_bits)
        return sent * (positions + (np.cumsum(self.counts) - self.counts)[:, None]), sent

    def segments(self, bits: Array) -> Array:
        """Attach the CRCs to blocks (blocks, size), and segment them into (blocks, codewords, word_bits)."""
        whole = zeros((len(bits), self.codewords * self.share), np.int8)
        whole[:, : self.size] = bits
        whole[:, self.size : self.size + self.crc.length] = self.crc.parity(bits)
        words = zeros((len(bits), self.codewords, self.word_bits), np.int8)
        words[..., : self.share] = whole.reshape(len(bits), self.codewords, self.share)
        if self.codewords > 1:
            words[..., self.share :] = CRC24B.parity(words[..., : self.share])
        return words

    def desegment(self, words: Array) -> tuple[Array, Array]:
        """Join code blocks into transport blocks, and return those with whether each passes its CRC."""
        whole = words[..., : self.share].reshape(len(words), self.codewords * self.share)
        return whole[:, : self.size], self.crc.passes(whole[:, : self.size + self.crc.length])


def _shift_register(state: int, taps: tuple[int, ...], count: int) -> Array:
    """Return `count` bits of the m-sequence in which x(n + 31) is the sum of x(n + tap) over the taps.

    Over GF(2) the recursion also holds with all distances doubled, so each step can compute more bits than the last.
    """
    bits = (state >> np.arange(31) & 1).astype(np.int8)
    while bits.size < count:
        stretch = 2 ** ((bits.size // 31).bit_length() - 1)
        terms = [bits[-(31 - tap) * stretch :][: 28 * stretch] for tap in taps]
        bits = np.append(bits, np.bitwise_xor.reduce(terms))
    return bits[:count]


def scrambling_sequence(count: int) -> Array:
    """Return the scrambling sequence of TS 38.211 6.3.1.1, the Gold sequence of 5.2.1, for RNTI 1 and identity 1."""
    first = _shift_register(1, (0, 3), _WARM_UP + count)
    return (first ^ _shift_register((1 << 15) + 1, (0, 1, 2, 3), _WARM_UP + count))[_WARM_UP:]
