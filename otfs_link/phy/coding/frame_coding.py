"""Builds the code of one frame format from the `[code]` and `[transport]` tables, or from a user's code."""

import functools

import numpy as np

from codes import interleavers, tables
from codes.decoder import Decoder
from codes.encoder import Encoder
from codes.frame import FrameCode, Transmission
from codes.ldpc import MAX_RATE, LdpcCode
from codes.mcs import block_size
from codes.placement import Placement, fill_frame
from codes.transport import BlockFormat
from codes.transport_frame import TransportCode
from otfs_jit import Array
from otfs_link.errors import StudyError, warn
from otfs_link.phy.coding.own_code import Code, OwnCode
from otfs_link.phy.coding.settings import AnyCode, CodeTable, Transport, undecodable_block

_LEAST_BLOCK = 24  # This is the smallest transport block of TS 38.214.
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
    """The coding of a frame of so many `samples`, whose data symbols hold `capacity` bits.

    It knows the sizes at once. `frame_code` builds the tables, which only a process that sends frames needs.
    """

    def __init__(
        self, code: AnyCode | None, transport: Transport | None, capacity: int, samples: float, qam_bits: int,
        layers: int,
    ) -> None:  # fmt: skip
        self._code = code or CodeTable()
        self._transport = transport
        self._qam_bits = qam_bits
        self.fills_columns = transport is not None and transport.interleaver == "none"  # 5G fills OFDM symbols so.
        self.own = OwnCode(code, capacity) if isinstance(code, Code) else None
        self.gives_llrs = self.own is None or self.own.gives_llrs
        self.codewords = self.length = self.filler_bits = 0
        self.info_bits = capacity
        self.rate = 1.0
        if transport is not None:
            self._block = _block(transport, capacity, samples, qam_bits, layers)
            self.codewords = self._block.codewords
            self.info_bits = self._block.size
            self.rate = self.info_bits / capacity if transport.bits_per_sample else transport.code_rate
        elif self.own is not None:
            self._fill(capacity, self.own.length, self.own.info_bits)
        elif isinstance(code, CodeTable):
            sized = code.sized_for(capacity)
            assert sized.length is not None
            self._fill(capacity, sized.length, sized.info_bits)

    def _fill(self, capacity: int, length: int, info_bits: int) -> None:
        """Fill the frame with as many codewords of these sizes as fit."""
        if length > capacity:
            raise StudyError(f"a codeword of {length} bits is longer than the frame's {capacity}", "code.length")
        self.length = length
        self.codewords, self.filler_bits = divmod(capacity, length)
        self.info_bits = self.codewords * info_bits
        self.rate = info_bits / length
        if self.filler_bits > _NOTICEABLE_FILLER * capacity:
            problem = f"codewords of {length} bits leave {self.filler_bits / capacity:.0%} of a frame's {capacity} bits"
            remedy = "choose a length that fits the frame" if self.own else "leave out code.length"
            warn(f"{problem} to filler, which lowers its bit/s/Hz; {remedy}")

    def require_llrs(self, needer: str, key: str) -> None:
        """Raise `StudyError` if the code's decoder returns only bits, while `needer` needs posterior LLRs."""
        if self.own is not None and not self.gives_llrs:
            problem = f"{needer} needs posterior LLRs, and {self.own.name} gives bits alone"
            others = '"turbo-rake" feeds back bits, and "lmmse", "rake", "mpa", "single-tap" and "ofdm" decode once'
            raise StudyError(f"{problem}; {others}", key)

    def _placement(self, code: LdpcCode | OwnCode, positions: Array, size: int) -> Placement:
        """Interleave the codewords onto the `positions` of a frame."""
        if self._code.interleaver == "random":
            order = interleavers.random_permutation(positions.size)
        elif self._code.interleaver == "symbol":
            order = interleavers.symbol_permutation(positions.size, self.length, self._qam_bits)
        else:
            depth = self._code.interleaver_depth or max(1, self.length // self._qam_bits)
            order = interleavers.row_column_permutation(positions.size, depth)
        return fill_frame(interleavers.deinterleaved(positions, order), size, self.length, code.length)

    def frame_code(self, positions: Array, size: int) -> FrameCode:
        """Build the code of frames of `size`, a multiple of 16, in which the symbols' bit i lies at `positions[i]`."""
        positions = positions.astype(np.uint32, copy=False)
        if (own := self.own) is not None:
            return FrameCode(Transmission(own, self._placement(own, positions, size), own, own))
        keys = self._code
        assert isinstance(keys, CodeTable)
        decoder_for = functools.partial(Decoder, iterations=keys.iterations, rule=keys.decoder, order=keys.layer_order)
        if self._transport is not None:
            if self._transport.interleaver == "symbol":
                order = interleavers.symbol_order(positions.size, self._qam_bits)
                positions = interleavers.deinterleaved(positions, order)
            return TransportCode(self._block, self._transport.versions, positions, size, decoder_for)
        code = tables.ldpc_code(self.info_bits // self.codewords, self.length)
        placement = self._placement(code, positions, size)
        if keys.backend == "compiled":
            return FrameCode(Transmission(code, placement, Encoder(code), decoder_for(code)))
        from codes.sionna_blocks import SionnaLdpc  # This imports TensorFlow or PyTorch.

        sionna = SionnaLdpc(code, keys.iterations, min(_SIONNA_BATCH, self.codewords))
        return FrameCode(Transmission(code, placement, sionna, sionna))
