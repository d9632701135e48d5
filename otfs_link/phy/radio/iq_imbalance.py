"""I/Q imbalance in the receiver's mixer, whose Q branch has the gain g and the phase error phi:

    y = I + j g (Q cos(phi) - I sin(phi)) = mu x + nu conj(x)
    mu = (1 + g e^(-j phi)) / 2,   nu = (1 - g e^(j phi)) / 2

The common gain mu is taken out, which leaves an image of the power |nu / mu|^2 (Valkama, Renfors and Koivunen, 2001).
"""

import cmath
import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

from pydantic import Field

from otfs_link.base.settings import Real
from otfs_link.phy.radio.steps import Draws, Impairment, Step
from otfs_link.phy.stages import End
from otfs_link.phy.waveform.signal import Signal


@dataclass(frozen=True)
class IqImbalanceStep(Step):
    needs_guards = affects_limit = True
    image: complex

    def __call__(self, signal: Signal, draws: Draws) -> Signal:
        return Signal.of_serial(signal.layout, signal.serial + self.image * signal.serial.conj(), signal.scale)

    @property
    def interference(self) -> float:
        return abs(self.image) ** 2


class IqImbalanceKeys(Impairment):
    _phrases: ClassVar[dict[str, str]] = {
        "iq_gain_db": "an I/Q gain imbalance of {} dB",
        "iq_phase_deg": "an I/Q phase imbalance of {} degrees",
    }
    iq_gain_db: Annotated[Real, Field(ge=-10, le=10)] | None = None
    iq_phase_deg: Annotated[Real, Field(ge=-45, le=45)] | None = None

    def _steps(self, end: End) -> list[Step]:
        branch = cmath.rect(10 ** ((self.iq_gain_db or 0) / 20), math.radians(self.iq_phase_deg or 0))
        image = (1 - branch) / (1 + branch.conjugate())
        return [IqImbalanceStep(image)] if image and end == "receiver" else []
