"""OTFS in the Zak form, s = vec(X F_N^H) of Thaj and Viterbo's (8), under each of the four guards."""

from typing import ClassVar

import numpy as np

from otfs_jit import Array
from otfs_link.ops.transforms import RowFft, Transform
from otfs_link.phy.waveform.base import USUAL_ROLLOFF, Footprint, Waveform
from otfs_link.phy.waveform.guards import GuardKind


class Otfs(Waveform):
    kind: ClassVar[str] = "otfs"
    guard: ClassVar[GuardKind] = "zero-rows"
    _footprint: ClassVar[Footprint | None] = Footprint(row=True)

    def to_blocks(self, symbols: Array) -> Array:
        return np.fft.ifft(symbols, norm="ortho")

    def from_blocks(self, blocks: Array) -> Array:
        return np.fft.fft(blocks, norm="ortho")

    def _transform(self, rows: int, columns: int) -> Transform:
        return RowFft(rows, columns)


class CpOtfs(Otfs):
    kind: ClassVar[str] = "cp-otfs"
    guard: ClassVar[GuardKind] = "block-prefix"


class RcpOtfs(Otfs):
    kind: ClassVar[str] = "rcp-otfs"
    guard: ClassVar[GuardKind] = "frame-prefix"


class Oddm(RcpOtfs):
    """Orthogonal delay-Doppler multiplexing (Lin and Yuan, 2022), in its digital form: on a root-raised cosine."""

    kind: ClassVar[str] = "oddm"
    _usual_rolloff: ClassVar[float] = USUAL_ROLLOFF


class RzpOtfs(Otfs):
    kind: ClassVar[str] = "rzp-otfs"
    guard: ClassVar[GuardKind] = "frame-zeros"
