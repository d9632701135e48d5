"""From the `[code]` and `[transport]` tables to the code of one frame format. Another kind of code enters here."""

import numpy as np

from codes import interleavers, tables
from codes.decoder import Decoder
from codes.encoder import Encoder
from codes.frame import FrameCode, Transmission, fill_frame
from codes.ldpc import MAX_RATE
from codes.mcs import block_size
from codes.transport import BlockFormat
from codes.transport_frame import TransportCode
from otfs_jit import Array
from otfs_link.coding.settings import Code, Transport, undecodable_block
from otfs_link.errors import StudyError, warn

_LEAST_BLOCK = 24
_SIONNA_BATCH = 16


def _block(transport: Transport, capacity: int, samples: int, qam_bits: int, layers: int) -> BlockFormat:
    if transport.bits_per_sample:
        # The standard's sizes lie up to 3 % apart, which would spoil a comparison at one spectral efficiency.
        size = max(round(transport.bits_per_sample * samples), _LEAST_BLOCK)
        if (rate := size / capacity) > MAX_RATE:
            problem = f"needs a code rate of {rate:.3f}, above {MAX_RATE}; lower it, or raise frame.qam"
            raise StudyError(problem, "transport.bits_per_sample")
    else:
        rate = transport.code_rate
        size = block_size(capacity, rate)
    block = BlockFormat(size, capacity, qam_bits, rate, layers)
    if (needed := block.codewords * block.word_bits) > capacity:
        problem = f"the block has {needed} bits with its CRC, but the frame holds only {capacity}"
        raise StudyError(f"{problem}; use a larger frame or a lower rate", "transport")
    if not block.decodable(transport.versions):
        warn(f"transport: {undecodable_block(block, transport.versions)}")
    return block


class FrameCoding:
    """The `codewords` and `info_bits` of a frame of so many `samples`, whose data symbols hold `capacity` bits."""

    def __init__(
        self, code: Code | None, transport: Transport | None, capacity: int, samples: int, qam_bits: int, layers: int
    ) -> None:
        self._code = code or Code()
        self._transport = transport
        self._qam_bits = qam_bits
        self.fills_columns = transport is not None and transport.interleaver == "none"  # as 5G fills OFDM symbols
        if transport is not None:
            self._block = _block(transport, capacity, samples, qam_bits, layers)
            self.codewords = self._block.codewords
            self.info_bits = self._block.size
        elif (length := self._code.length or 0) > capacity:
            raise StudyError(f"a codeword of {length} bits is longer than the frame's {capacity}", "code.length")
        else:
            self.codewords = length and capacity // length
            self.info_bits = self.codewords * self._code.info_bits if length else capacity

    def frame_code(self, places: Array, size: int) -> FrameCode:
        """The code of frames of `size`, a multiple of 16, in which bit i of the symbols lies at `places[i]`."""
        code = self._code
        if self._transport is not None:
            if self._transport.interleaver == "symbol":
                places = places[np.argsort(interleavers.symbol_order(places.size, self._qam_bits))]
            return TransportCode(self._block, self._transport.versions, places, size, code.iterations, code.decoder)
        assert code.length is not None
        if code.interleaver == "random":
            permutation = interleavers.random_permutation(places.size)
        elif code.interleaver == "symbol":
            permutation = interleavers.symbol_permutation(places.size, code.length, self._qam_bits)
        else:
            depth = code.interleaver_depth or max(1, code.length // self._qam_bits)
            permutation = interleavers.row_column_permutation(places.size, depth)
        ldpc = tables.ldpc_code(code.info_bits, code.length)
        placement = fill_frame(ldpc, code.length, permutation, places, size)
        if code.backend == "compiled":
            return FrameCode(Transmission(ldpc, placement, Encoder(ldpc), Decoder(ldpc, code.iterations, code.decoder)))
        from codes import sionna_blocks  # imports TensorFlow or PyTorch

        batch = min(_SIONNA_BATCH, self.codewords)
        decoder = sionna_blocks.Decoder(ldpc, code.iterations, batch)
        return FrameCode(Transmission(ldpc, placement, sionna_blocks.Encoder(ldpc, batch), decoder))
