"""The first half of the chain: bits, code, interleaver, mapper, waveform."""

import math

import numpy as np

from codes.frame import FrameCode
from otfs_jit import Array, per_device, zeros
from otfs_link.ops.arrays import count_differences, packed_shape
from otfs_link.ops.mapper import map_bits
from otfs_link.ops.streams import BITS, FRAME_BEFORE, FrameStreams, random_bits, random_words
from otfs_link.ops.transforms import DataPlaces
from otfs_link.phy.coding.frame_coding import FrameCoding
from otfs_link.phy.coding.settings import AnyCode, Transport
from otfs_link.phy.modulation.constellation import constellation_of
from otfs_link.phy.modulation.points import Kind, Listed, bits_of
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.preamble import Preamble
from otfs_link.phy.waveform.signal import Signal


class Transmitter:
    """A transmitter encodes, interleaves, maps and modulates frames, and tells a receiver their format.

    *Info* is the information bits: int8 (frames, bits) if they are coded, and else packed as the mapper takes them.
    """

    def __init__(
        self, layout: Layout, order: int, kind: Kind | Listed, code: AnyCode | None, transport: Transport | None,
        preamble: Preamble | None = None,
    ) -> None:  # fmt: skip
        self.layout = layout
        self.preamble = preamble
        self.samples = layout.guard.samples + (preamble.samples if preamble else 0)
        self.extent = (layout.guard.duration + (preamble.samples if preamble else 0)) * layout.grid.pulse.band
        """The frame's time-bandwidth product, which spectral efficiencies count."""
        self.energy = layout.energy + (preamble.length if preamble else 0)
        bits = bits_of(order)
        self.capacity = math.prod(layout.symbols_shape) * bits
        self.coding = FrameCoding(code, transport, self.capacity, self.extent, bits, layout.layers)
        self.constellation = constellation_of(order, kind, self.coding.rate)
        self.codewords = self.coding.codewords
        self.info_bits = self.coding.info_bits
        self.has_crc = transport is not None
        self.transmissions = transport.transmissions if transport else 1
        self.energy_per_bit = self.energy * (1 - self.coding.filler_bits / self.capacity) / self.info_bits
        self.bits_per_sample = self.info_bits / self.extent

    @property
    def bits_shape(self) -> tuple[int, ...]:
        return packed_shape((self.layout.layers, self.layout.rows, self.layout.blocks), self.constellation.bits)

    @property
    @per_device
    def _placement(self) -> DataPlaces:
        return DataPlaces(self.layout.transform, self.layout.is_data, self.constellation.bits)

    @property
    @per_device
    def code(self) -> FrameCode | None:
        """The code, and the interleaver, which puts each coded bit straight into its place among the packed ones."""
        if not self.codewords:
            return None
        layout = self.layout
        in_layer = DataPlaces(layout.transform, layout.is_data, self.constellation.bits).offsets.view(np.uint32)
        layers = np.arange(layout.layers, dtype=np.uint32)[:, None] * math.prod(self.bits_shape[1:])
        places = in_layer[:, None] + layers
        if self.coding.fills_columns:
            places = places[np.argsort(np.nonzero(layout.is_data)[1], kind="stable")]
        return self.coding.frame_code(places.ravel(), math.prod(self.bits_shape))

    def random_info(self, streams: FrameStreams) -> Array:
        if self.codewords:
            return random_bits(streams.keys(BITS), self.info_bits)
        has_data = self.layout.is_data.any(axis=1)
        is_drawn = has_data | (not self.layout.is_data[has_data].all())  # The rows of a comb take no random bits.
        shape = self.layout.layers, int(is_drawn.sum()), self.constellation.bits, self.layout.blocks
        drawn = random_bits(streams.keys(BITS), math.prod(shape)).reshape(-1, *shape)
        if drawn.shape[1:] == self.bits_shape:
            return drawn
        bits = zeros((len(drawn), *self.bits_shape), np.int8)
        bits[:, :, is_drawn, :, : self.layout.blocks] = drawn
        return bits

    def pack_bits(self, values: Array) -> Array:
        """Pack bits or LLRs (frames, `capacity`)."""
        return self._placement.scatter(values.astype(np.int8).reshape(len(values), self.layout.layers, -1))

    def info_of(self, bits: Array) -> Array:
        """The info that these information bits (frames, `info_bits`) make."""
        return bits if self.codewords else self.pack_bits(bits)

    def in_symbol_order(self, packed: Array) -> Array:
        """Packed bits or LLRs as (frames, `capacity`)."""
        return self._placement.gather(packed).reshape(len(packed), self.capacity)

    def bits_of(self, info: Array) -> Array:
        return info if self.codewords else self.in_symbol_order(info)

    def coded_bits(self, info: Array, transmission: int = 0) -> Array:
        """The coded and interleaved bits, packed. A negative value is a 1."""
        return -info if self.code is None else self.code.encode(info, transmission).reshape(-1, *self.bits_shape)

    def _signal_of(self, bits: Array) -> Signal:
        scale = np.full(len(bits), self.layout.layers**-0.5)  # The layers share the power.
        return Signal(self.layout, self.layout.sent_blocks(map_bits(bits, self.constellation)), scale)

    def transmit(self, info: Array, transmission: int = 0) -> Signal:
        return self._signal_of(self.coded_bits(info, transmission))

    def other_frames(self, streams: FrameStreams) -> Signal:
        """Frames of random symbols, which stand for those that were sent before."""
        words = random_words(streams.keys(FRAME_BEFORE), math.prod(self.bits_shape) // 8)
        return self._signal_of(words.view(np.int8).reshape(-1, *self.bits_shape))

    def bit_errors(self, decided: Array, info: Array) -> Array:
        if not self.codewords and self.capacity < info[0].size:
            decided = np.where(self.layout.data_mask[:, None] > 0, decided, info)
        return count_differences(decided.reshape(len(info), -1), info.reshape(len(info), -1))
