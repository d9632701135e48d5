"""From random bits to blocks of samples."""

from typing import NamedTuple

import numpy as np

from codes import tables
from codes.frame import FrameCode, Interleaver
from codes.ldpc import LdpcCode
from otfs_jit.memory import Array
from otfs_link.link.settings import Code
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.qam import Qam, map_bits

_INTERLEAVER_SEED = 1


class CodeTables(NamedTuple):
    """What Sionna defines. Workers get it as plain arrays."""

    code: LdpcCode
    interleaver: Interleaver


class Sent(NamedTuple):
    info: Array
    """(codewords, k); an uncoded frame's bit planes, as 0 and 1."""
    bits: Array
    blocks: Array


def capacity(layout: Layout, qam: Qam) -> int:
    return layout.rows * layout.grid.doppler_bins * qam.bits


def code_tables(code: Code, layout: Layout, qam: Qam) -> CodeTables:
    depth = code.interleaver_depth or max(1, code.length // qam.bits)
    parameter = _INTERLEAVER_SEED if code.interleaver == "random" else depth
    permutation = tables.permutation(capacity(layout, qam), code.interleaver, parameter)
    return CodeTables(
        tables.ldpc_code(code.info_bits, code.length), Interleaver(code.interleaver, parameter, permutation)
    )


def bit_places(layout: Layout, qam: Qam) -> Array:
    """Where bit j of symbol (m, k), number (m N + k) Q + j of the frame, lies in the flattened bit planes."""
    m, k, j = np.ogrid[: layout.rows, : layout.grid.doppler_bins, : qam.bits]
    return ((m * qam.bits + j) * layout.width + layout.places[k]).astype(np.uint32).ravel()


def frame_code(code: Code, found: CodeTables, layout: Layout, qam: Qam) -> FrameCode:
    kind = FrameCode
    if code.backend == "sionna":
        from codes.sionna_frame import SionnaFrameCode  # imports TensorFlow

        kind = SionnaFrameCode
    return kind(*found, bit_places(layout, qam), layout.rows * qam.bits * layout.width, code.iterations, code.decoder)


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
            info = _random_bits(rng, (self.code.codewords, self.code.code.info_bits))
            bits = self.code.encode(info).reshape(self.planes_shape)
        return Sent(info, bits, self.layout.to_blocks(map_bits(bits, self.qam)))
