"""From random bits to blocks of samples."""

from typing import NamedTuple

import numpy as np

from codes.frame import FrameCode
from otfs_jit.memory import Array
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.qam import Qam, map_bits


class Sent(NamedTuple):
    info: Array
    """(1, bits); an uncoded frame's bit planes, as 0 and 1."""
    bits: Array
    blocks: Array


def capacity(layout: Layout, qam: Qam) -> int:
    return layout.rows * layout.grid.doppler_bins * qam.bits


def bit_places(layout: Layout, qam: Qam) -> Array:
    """Where bit j of symbol (m, k), number (m N + k) Q + j of the frame, lies in the flattened bit planes."""
    m, k, j = np.ogrid[: layout.rows, : layout.grid.doppler_bins, : qam.bits]
    return ((m * qam.bits + j) * layout.width + layout.places[k]).astype(np.uint32).ravel()


def _random_bits(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    count = int(np.prod(shape))
    words = rng.bit_generator.random_raw(-(-count // 64))
    return np.unpackbits(words.view(np.uint8), count=count).view(np.int8).reshape(shape)


class Transmitter(NamedTuple):
    layout: Layout
    qam: Qam
    code: FrameCode | None

    @property
    def planes_shape(self) -> tuple[int, int, int]:
        return self.layout.rows, self.qam.bits, self.layout.width

    def send(self, rng: np.random.Generator) -> Sent:
        if self.code is None:
            info = _random_bits(rng, self.planes_shape)
            bits = -info
        else:
            info = _random_bits(rng, (1, self.code.info_bits))
            bits = self.code.encode(info).reshape(self.planes_shape)
        return Sent(info, bits, self.layout.to_blocks(map_bits(bits, self.qam)))
