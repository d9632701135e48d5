"""The base of all receivers, and what a user's own receiver works with."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from otfs_jit.memory import Array, zeros
from otfs_link.channel.model import Draw, Spread
from otfs_link.checks import finite_array
from otfs_link.coding.settings import Code
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.front_end import Seen
from otfs_link.settings import Settings
from otfs_link.text_files import printable
from otfs_link.waveform.demapper import MOST_VARIANCE, Soft
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.planes import from_planes


@dataclass(frozen=True, eq=False)
class Observation:
    """`received` is (M N,) in time order, without OFDM's cyclic prefixes. `channel` is what `csi` allows."""

    received: Array
    channel: Draw
    noise_variance: float
    grid: Grid
    qam: int


class Decoder:
    """Takes a receiver's estimates of the data symbols. The last call of `decode` decides the frame."""

    def __init__(self, decoder: FrameDecoder, layout: Layout) -> None:
        self._decoder, self._layout = decoder, layout

    def decode(self, estimates: ArrayLike, variance: ArrayLike) -> bool:
        """Demap and decode unbiased `estimates` (data rows, N); `variance` broadcasts to them.

        Returns whether every codeword passes its parity check, which is never in an uncoded study.
        """
        layout = self._layout
        shape = layout.rows, layout.grid.doppler_bins
        values, spread = (
            finite_array("estimates", estimates, complex, shape),
            finite_array("variance", variance, float),
        )
        if spread.min() < 0:
            raise ValueError(f"variance must not be negative, not {spread.min()}")
        variances = zeros((layout.rows, layout.width))
        try:
            variances[:, layout.places] = np.minimum(spread, MOST_VARIANCE)
        except ValueError:
            raise ValueError(f"variance must broadcast to shape {shape}, but has shape {spread.shape}") from None
        return self._decoder.decode(Soft(layout.symbol_planes(values), variances))

    def symbols(self) -> Array:
        """The last `decode`'s hard decisions as symbols, (data rows, N), for decision feedback."""
        if not self._decoder.passes:
            raise RuntimeError("call decode before symbols")
        return self._layout.symbol_matrix(self._decoder.hard_symbols())


class Receiver(Settings):
    """Subclass this for a receiver of your own: fields are its options, and `receive` does its work."""

    waveform: ClassVar[Literal["otfs", "ofdm"]] = "otfs"
    kind: ClassVar[str] = ""

    name: str = Field(max_length=200)
    csi: Literal["perfect", "estimated"] = "perfect"

    @model_validator(mode="before")
    @classmethod
    def _name_by_kind(cls, keys: Any) -> Any:
        return {"name": cls.kind or cls.__name__} | keys if isinstance(keys, dict) else keys

    @field_validator("name")
    @classmethod
    def _is_one_line(cls, name: str) -> str:
        if not name.strip() or printable(name) != name or "\n" in name:
            raise ValueError(f"must be one line of printable text, not {name!r}")
        return name

    def receive(self, observation: Observation, decoder: Decoder) -> None:
        """Estimate the symbols and pass them to `decoder.decode`, once for each iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define receive(observation, decoder)")

    def _check(self, grid: Grid, spread: Spread, code: Code | None) -> None:
        """Raise `StudyError` if this receiver cannot run in this study."""

    def _run(self, seen: Seen, decoder: FrameDecoder) -> int:
        """Returns the iterations. The built-in receivers override this, and work on planes."""
        grid = seen.layout.grid
        received = from_planes(seen.received, grid.doppler_bins).ravel(order="F") * seen.scale
        observation = Observation(received, seen.channel, seen.noise * seen.scale**2, grid, 1 << seen.qam.bits)
        self.receive(observation, Decoder(decoder, seen.layout))
        if not decoder.passes:
            raise RuntimeError(f"{type(self).__name__}.receive must call decoder.decode")
        return decoder.passes
