"""Builds the code of one frame format from the `[code]` and `[transport]` tables, or from a user's code."""

import functools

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
from otfs_link.errors import StudyError, warn
from otfs_link.phy.coding.own_code import Code, OwnCode
from otfs_link.phy.coding.settings import AnyCode, CodeTable, Transport, undecodable_block

_LEAST_BLOCK = 24
_SIONNA_BATCH = 16
_NOTICEABLE_FILLER = 0.1


def _block(transport: Transport, capacity: int, samples: float, qam_bits: int, layers: int) -> BlockFormat:
    """Size the transport block of a frame whose data symbols hold `capacity` bits."""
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
    """The coding of a frame of so many `samples`, whose data symbols hold `capacity` bits."""

    def __init__(
        self, code: AnyCode | None, transport: Transport | None, capacity: int, samples: float, qam_bits: int,
        layers: int,
    ) -> None:  # fmt: skip
        if isinstance(code, CodeTable) and transport is None:
            code = code.filling(capacity)
        self._code = code or CodeTable()
        self._transport = transport
        self._qam_bits = qam_bits
        self.fills_columns = transport is not None and transport.interleaver == "none"  # as 5G fills OFDM symbols
        self.own = OwnCode(code, capacity) if isinstance(code, Code) else None
        self.codewords = 0
        self.info_bits = capacity
        self.length = 0
        self.rate = 1.0
        self.filler_bits = 0
        if transport is not None:
            self._block = _block(transport, capacity, samples, qam_bits, layers)
            self.codewords = self._block.codewords
            self.info_bits = self._block.size
            self.rate = self.info_bits / capacity if transport.bits_per_sample else transport.code_rate
        elif code is not None:
            sized = self.own or code
            assert isinstance(sized, OwnCode | CodeTable) and sized.length is not None
            if sized.length > capacity:
                problem = f"a codeword of {sized.length} bits is longer than the frame's {capacity}"
                raise StudyError(problem, "code.length")
            self.length = sized.length
            self.codewords = capacity // sized.length
            self.info_bits = self.codewords * sized.info_bits
            self.rate = sized.info_bits / sized.length
            self.filler_bits = capacity - self.codewords * sized.length
            if self.filler_bits > _NOTICEABLE_FILLER * capacity:
                remedy = "choose a length that fits the frame" if self.own else "leave out code.length"
                warn(
                    f"codewords of {self.length} bits leave {self.filler_bits / capacity:.0%} of a frame's {capacity} "
                    f"bits to filler, which lowers its bit/s/Hz; {remedy}"
                )

    @property
    def gives_llrs(self) -> bool:
        return self.own is None or self.own.gives_llrs

    def require_llrs(self, needer: str, key: str) -> None:
        """Raise `StudyError` if the code's decoder returns only bits, while `needer` needs posterior LLRs."""
        if self.own is not None and not self.own.gives_llrs:
            problem = f"{needer} needs posterior LLRs, and {self.own.name} gives bits alone"
            others = '"turbo-rake" feeds back bits, and "lmmse", "rake", "mpa", "single-tap" and "ofdm" decode once'
            raise StudyError(f"{problem}; {others}", key)

    def _permutation(self, size: int) -> Array:
        code = self._code
        if code.interleaver == "random":
            return interleavers.random_permutation(size)
        if code.interleaver == "symbol":
            return interleavers.symbol_permutation(size, self.length, self._qam_bits)
        return interleavers.row_column_permutation(
            size, code.interleaver_depth or max(1, self.length // self._qam_bits)
        )

    def frame_code(self, positions: Array, size: int) -> FrameCode:
        """Build the code of frames of `size`, a multiple of 16, in which the symbols' bit i lies at `positions[i]`."""
        if (own := self.own) is not None:
            placement = fill_frame(own, own.length, self._permutation(positions.size), positions, size)
            return FrameCode(Transmission(own, placement, own, own))
        code = self._code
        assert isinstance(code, CodeTable)
        decoder_for = functools.partial(Decoder, iterations=code.iterations, rule=code.decoder, order=code.layer_order)
        if self._transport is not None:
            if self._transport.interleaver == "symbol":
                positions = positions[np.argsort(interleavers.symbol_order(positions.size, self._qam_bits))]
            return TransportCode(self._block, self._transport.versions, positions, size, decoder_for)
        ldpc = tables.ldpc_code(code.info_bits, self.length)
        placement = fill_frame(ldpc, self.length, self._permutation(positions.size), positions, size)
        if code.backend == "compiled":
            return FrameCode(Transmission(ldpc, placement, Encoder(ldpc), decoder_for(ldpc)))
        from codes import sionna_blocks  # imports TensorFlow or PyTorch

        batch = min(_SIONNA_BATCH, self.codewords)
        decoder = sionna_blocks.Decoder(ldpc, code.iterations, batch)
        return FrameCode(Transmission(ldpc, placement, sionna_blocks.Encoder(ldpc, batch), decoder))
