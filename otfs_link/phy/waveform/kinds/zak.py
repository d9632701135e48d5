"""Zak-OTFS (Mohammed, Hadani, Chockalingam and Calderbank, 2022): OTFS's frame without a guard, shaped by a filter
w1(delay) w2(Doppler). w1 is its pulse, and the Fourier transform of w2 its window; both axes have the same form.

    sinc            sinc(t)
    rrc             the root-raised cosine, with a roll-off for each axis
    gaussian        (2 a / pi)^(1/4) exp(-a t^2), a = 1.584
    gaussian-sinc   1.0278 sinc(t) exp(-0.044 t^2)
"""

import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import scipy
from pydantic import Field, model_validator

from otfs_jit import Array
from otfs_link.base.settings import Real
from otfs_link.errors import StudyError
from otfs_link.ops.grid import Grid
from otfs_link.ops.pulses import RootRaisedCosine
from otfs_link.ops.transforms import CentredRowFft, Transform
from otfs_link.phy.waveform.base import USUAL_ROLLOFF, Waveform
from otfs_link.phy.waveform.guards import GuardKind
from otfs_link.phy.waveform.kinds.otfs import Otfs

_GAUSSIAN = 1.584
_GAUSSIAN_SINC = 0.044

Rolloff = Annotated[Real, Field(ge=0, le=1)]


class ZakOtfs(Otfs):
    kind: ClassVar[str] = "zak-otfs"
    guard: ClassVar[GuardKind] = "periodic"

    filter: Literal["sinc", "rrc", "gaussian", "gaussian-sinc"] = "gaussian-sinc"
    delay_rolloff: Rolloff | None = None
    doppler_rolloff: Rolloff | None = None

    @model_validator(mode="after")
    def _rolls_off(self) -> Self:
        for key in "delay_rolloff", "doppler_rolloff":
            if self.filter != "rrc" and getattr(self, key) is not None:
                raise StudyError('applies only to filter = "rrc"', key)
        return self

    def _fitted(self, grid: Grid, max_doppler_bins: float) -> Waveform:
        if self.filter != "rrc":
            return super()._fitted(grid, max_doppler_bins)
        missing = (key for key in ("delay_rolloff", "doppler_rolloff") if getattr(self, key) is None)
        return self.model_copy(update=dict.fromkeys(missing, grid.rolloff or USUAL_ROLLOFF))

    @property
    def _takes_rolloff(self) -> bool:
        return self.filter == "rrc"

    def _transformed(self, x: Array, rolloff: float | None) -> Array:
        """The filter's Fourier transform, at any scale."""

        if self.filter == "gaussian":
            return np.exp(-((math.pi * x) ** 2) / _GAUSSIAN)
        if self.filter == "gaussian-sinc":
            slope = math.pi / math.sqrt(_GAUSSIAN_SINC)
            return scipy.special.erf(slope * (0.5 + x)) + scipy.special.erf(slope * (0.5 - x))
        return RootRaisedCosine(rolloff or 0.0).spectrum(x)

    def pulse_spectrum(self, frequencies: Array) -> Array:
        return self._transformed(frequencies, self.delay_rolloff)

    def window(self, times: Array) -> Array:
        return self._transformed(times, self.doppler_rolloff)

    # OTFS's first block goes to the middle, where time 0 is.

    def to_blocks(self, symbols: Array) -> Array:
        return np.roll(super().to_blocks(symbols), symbols.shape[-1] // 2, axis=-1)

    def from_blocks(self, blocks: Array) -> Array:
        return super().from_blocks(np.roll(blocks, -(blocks.shape[-1] // 2), axis=-1))

    def _transform(self, rows: int, columns: int) -> Transform:
        return CentredRowFft(rows, columns)
