"""From information bits to blocks of samples."""

from functools import cached_property
from typing import Any

import numpy as np

from codes.frame import FrameCode
from otfs_jit.memory import Array, zeros
from otfs_link.coding.settings import Code, Transport, check_transport, frame_code, frame_contents
from otfs_link.modulation.qam import Qam, map_bits
from otfs_link.streams import random_bits
from otfs_link.waveform.layout import Layout


class Transmitter:
    """A frame's format. Its *info* is int8 (frames, bits) if it is coded, and else its bit planes, as 0 and 1."""

    def __init__(self, layout: Layout, qam: Qam, code: Code | None, transport: Transport | None) -> None:
        self.layout, self.qam = layout, qam
        self.planes_shape = layout.transmit, layout.rows, qam.bits, layout.width
        self.capacity = layout.transmit * layout.data_shape[0] * layout.data_shape[1] * qam.bits
        transport = transport and transport.for_frame(layout.guard.samples, self.capacity)
        self._tables = code, transport
        sizes = {"qam_bits": qam.bits, "layers": layout.transmit}
        self.codewords, self.info_bits = frame_contents(code, transport, self.capacity, **sizes)
        self.has_crc, self.transmissions = transport is not None, transport.transmissions if transport else 1
        if transport is not None:
            check_transport(code, transport, self.capacity, **sizes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("code", "bit_places")}

    def release(self) -> None:
        """Free the tables. They are built again when needed."""
        self.__dict__ = self.__getstate__()

    def _places(self) -> Array:
        """(transmit, *data_shape, bits of a symbol): where each bit lies in a frame's flattened bit planes."""
        (transmit, rows, bits, width), (row, lane) = self.planes_shape, self.layout.data_places
        antenna, _, _, bit = np.ogrid[:transmit, :1, :1, :bits]
        return (((antenna * rows + row[..., None]) * bits + bit) * width + lane[..., None]).astype(np.uint32)

    @cached_property
    def bit_places(self) -> Array:
        """In the order of the symbols as users see them."""
        return self._places().ravel()

    @cached_property
    def code(self) -> FrameCode | None:
        if not self.codewords:
            return None
        # Without an interleaver, a transport block fills one column after another, as 5G fills OFDM symbols.
        transport = self._tables[1]
        by_columns = transport is not None and transport.interleaver == "none"
        places = self._places().transpose((2, 1, 0, 3) if by_columns else (1, 2, 0, 3)).ravel()
        size = int(np.prod(self.planes_shape))
        return frame_code(*self._tables, places, size, qam_bits=self.qam.bits, layers=self.layout.transmit)

    def random_info(self, seed: int, frames: Array) -> Array:
        if self.codewords:
            return random_bits(seed, frames, self.info_bits)
        (transmit, rows, *rest), used = self.planes_shape, np.unique(self.layout.data_places[0][:, 0])
        if self.layout.data_shape[0] != used.size or not self.layout.is_data[used].all():
            used = np.arange(rows)
        shape = frames.size, transmit, used.size, *rest
        drawn = random_bits(seed, frames, int(np.prod(shape[1:]))).reshape(shape)
        if used.size == rows:
            return drawn
        planes = zeros((frames.size, *self.planes_shape), np.int8)
        planes[:, :, used] = drawn
        return planes

    def info_of(self, bits: Array) -> Array:
        """From information bits (frames, `info_bits`)."""
        if self.codewords:
            return bits
        planes = zeros((len(bits), int(np.prod(self.planes_shape))), np.int8)
        planes[:, self.bit_places] = bits
        return planes.reshape(len(bits), *self.planes_shape)

    def in_symbol_order(self, planes: Array) -> Array:
        """Bit planes as (frames, `capacity`)."""
        return planes.reshape(len(planes), int(np.prod(self.planes_shape))).take(self.bit_places, axis=1)

    def bits_of(self, info: Array) -> Array:
        return info if self.codewords else self.in_symbol_order(info)

    def bit_planes(self, info: Array, transmission: int = 0) -> Array:
        return -info if self.code is None else self.code.encode(info, transmission).reshape(-1, *self.planes_shape)

    def blocks(self, info: Array, transmission: int = 0) -> Array:
        return self.layout.sent_blocks(map_bits(self.bit_planes(info, transmission), self.qam))

    def bit_errors(self, decided: Array, info: Array) -> Array:
        wrong = decided != info
        if not self.codewords and self.capacity < wrong[0].size:
            wrong &= self.layout.data_mask[:, None] > 0
        return np.array([np.count_nonzero(frame) for frame in wrong])
