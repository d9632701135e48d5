"""The first half of the chain: bits, code, interleaver, mapper, waveform."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from codes.frame import FrameCode
from otfs_jit import Array, aligned, kernel, zeros
from otfs_link.ops.planes import lane_mask
from otfs_link.ops.streams import FRAME_BEFORE, FrameStreams
from otfs_link.phy.coding.frame_coding import FrameCoding
from otfs_link.phy.coding.settings import AnyCode, Transport
from otfs_link.phy.modulation.constellation import constellation_of
from otfs_link.phy.modulation.points import Kind, Listed, bits_of
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.preamble import Preamble
from otfs_link.phy.waveform.signal import Signal


@kernel
def _count_differences(x: Array, y: Array, counts: Array) -> None:
    for frame in range(len(x)):
        count = np.int32(0)
        for i in range(np.uint64(x.shape[1])):
            count = np.int32(count + (x[frame, i] != y[frame, i]))
        counts[frame] = count


class Transmitter:
    """It also tells a receiver a frame's format. *Info* is int8 (frames, bits) if coded, else bit planes of 0 and 1."""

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
        self.planes_shape = layout.transmit, layout.rows, bits, layout.width
        self.capacity = math.prod(layout.symbols_shape) * bits
        self.coding = FrameCoding(code, transport, self.capacity, self.extent, bits, layout.transmit)
        self.constellation = constellation_of(order, kind, self.coding.rate)
        self.codewords = self.coding.codewords
        self.info_bits = self.coding.info_bits
        self.has_crc = transport is not None
        self.transmissions = transport.transmissions if transport else 1
        self.energy_per_bit = self.energy * (1 - self.coding.filler_bits / self.capacity) / self.info_bits
        self.bits_per_sample = self.info_bits / self.extent

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("code", "bit_places")}

    def release(self) -> None:
        """Free the tables. They are built again when needed."""
        self.__dict__ = self.__getstate__()

    def _places(self) -> Array:
        """(transmit, *data_shape, bits of a symbol): where each bit lies in a frame's flattened bit planes."""
        transmit, rows, bits, width = self.planes_shape
        row, lane = self.layout.data_places
        antenna, _, _, bit = np.ogrid[:transmit, :1, :1, :bits]
        return (((antenna * rows + row[..., None]) * bits + bit) * width + lane[..., None]).astype(np.uint32)

    @cached_property
    def bit_places(self) -> Array:
        """The index of each bit in the flattened bit planes, in the order of the symbols as users see them."""
        return self._places().ravel()

    @cached_property
    def code(self) -> FrameCode | None:
        """The code and the interleaver."""
        if not self.codewords:
            return None
        places = self._places().transpose((2, 1, 0, 3) if self.coding.fills_columns else (1, 2, 0, 3))
        return self.coding.frame_code(places.ravel(), math.prod(self.planes_shape))

    def random_info(self, streams: FrameStreams) -> Array:
        if self.codewords:
            return streams.bits(self.info_bits)
        transmit, rows, *rest = self.planes_shape
        used = np.unique(self.layout.data_places[0][:, 0])
        if self.layout.data_shape[0] != used.size or not self.layout.is_data[used].all():
            used = np.arange(rows)
        shape = streams.numbers.size, transmit, used.size, *rest
        drawn = streams.bits(math.prod(shape[1:])).reshape(shape)
        if used.size == rows:
            return drawn
        planes = zeros((streams.numbers.size, *self.planes_shape), np.int8)
        planes[:, :, used] = drawn
        return planes

    def as_planes(self, values: Array) -> Array:
        """Bits or LLRs (frames, `capacity`) as bit planes."""
        planes = zeros((len(values), math.prod(self.planes_shape)), np.int8)
        planes[:, self.bit_places] = values
        return planes.reshape(len(values), *self.planes_shape)

    def info_of(self, bits: Array) -> Array:
        """The info that these information bits (frames, `info_bits`) make."""
        return bits if self.codewords else self.as_planes(bits)

    def in_symbol_order(self, planes: Array) -> Array:
        """Bit planes as (frames, `capacity`)."""
        return planes.reshape(len(planes), math.prod(self.planes_shape)).take(self.bit_places, axis=1)

    def bits_of(self, info: Array) -> Array:
        return info if self.codewords else self.in_symbol_order(info)

    def bit_planes(self, info: Array, transmission: int = 0) -> Array:
        """The coded and interleaved bits. In bit planes a negative value is a 1."""
        return -info if self.code is None else self.code.encode(info, transmission).reshape(-1, *self.planes_shape)

    def transmit(self, info: Array, transmission: int = 0) -> Signal:
        symbols = self.constellation.map(self.bit_planes(info, transmission))
        scale = np.full(len(info), self.layout.transmit**-0.5)  # the antennas share the power
        return Signal(self.layout, self.layout.sent_blocks(symbols), scale)

    def other_frames(self, streams: FrameStreams) -> Signal:
        """Frames of random symbols, which stand for those that were sent before."""
        words = streams.words(FRAME_BEFORE, math.prod(self.planes_shape) // 8)
        bits = aligned(words.view(np.int8).reshape(-1, *self.planes_shape) | 1, np.int8)
        symbols = self.constellation.map(bits) * lane_mask(self.layout.blocks, self.layout.width)
        return Signal(self.layout, self.layout.sent_blocks(symbols), np.full(len(bits), self.layout.transmit**-0.5))

    def bit_errors(self, decided: Array, info: Array) -> Array:
        if not self.codewords and self.capacity < info[0].size:
            decided = np.where(self.layout.data_mask[:, None] > 0, decided, info)
        counts = np.empty(len(info), np.int64)
        _count_differences(decided.reshape(len(info), -1), info.reshape(len(info), -1), counts)
        return counts
