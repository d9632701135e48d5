"""One frame on plain arrays, for a user's own receiver. These are views of what the built-in receivers work with."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit.memory import Array, aligned
from otfs_link.channel.propagation.expansion import response_of
from otfs_link.channel.propagation.matrix import time_matrix
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.channel.realisation import Realisation, antenna_shape
from otfs_link.checks import finite_array, noise_level
from otfs_link.detection.frames import Given, Seen
from otfs_link.detection.lmmse import lmmse
from otfs_link.detection.single_tap import single_tap
from otfs_link.dsp.planes import from_planes
from otfs_link.link.outcome import public
from otfs_link.modulation.demapper import MOST_VARIANCE, Soft
from otfs_link.receivers.decoder import FrameDecoder
from otfs_link.waveform.base import Waveform
from otfs_link.waveform.grid import Grid
from otfs_link.waveform.layout import Layout
from otfs_link.waveform.pilots import Embedded

if TYPE_CHECKING:
    from scipy import sparse


class Extrinsic(NamedTuple):
    estimates: Array
    variances: Array


class Posterior(NamedTuple):
    means: Array
    variances: Array


class ObservedPilots(NamedTuple):
    """Arrays (M, N), with any antennas in front: among the symbols for OFDM and the chirps, else among the samples."""

    sent: Array
    """Zero where there is no pilot. With several antennas it includes each one's share of the power."""
    received: Array
    heard: Array
    """Where `received` holds the pilots' echoes, and none of the data's but what Doppler leaks."""


def _as_soft(name: str, values: ArrayLike, variance: ArrayLike, layout: Layout) -> Soft:
    whole, shape = (1, layout.transmit, *layout.data_shape), layout.symbols_shape
    symbols, spread = finite_array(name, values, np.complex128, shape), finite_array("variance", variance, float)
    if spread.size and spread.min() < 0:
        raise ValueError(f"variance must not be negative, not {spread.min()}")
    try:
        np.broadcast_to(spread, shape)
    except ValueError:
        raise ValueError(f"variance must broadcast to shape {shape}, but has shape {spread.shape}") from None
    spread = np.minimum(spread, MOST_VARIANCE)
    if spread.size == 1:
        return Soft(layout.symbol_planes(symbols.reshape(whole)), spread.astype(np.float32).reshape(1, 1, 1, 1))
    variances = layout.variance_planes(np.broadcast_to(spread, shape).reshape(whole))
    return Soft(layout.symbol_planes(symbols.reshape(whole)), variances)


def _as_arrays(soft: Soft, layout: Layout) -> tuple[Array, Array]:
    return public(layout.symbol_matrix(soft.values))[0], public(layout.variance_matrix(soft.variances))[0]


class Decoder:
    """Takes a receiver's estimates of the data symbols. The last call of `decode` decides the frame."""

    def __init__(self, decoder: FrameDecoder, layout: Layout) -> None:
        self._decoder, self._layout = decoder, layout

    def decode(self, estimates: ArrayLike, variance: ArrayLike, *, iterative: bool = False) -> bool:
        """Demap and decode unbiased `estimates`, shaped as the data symbols; `variance` broadcasts to them.

        With `iterative`, the demapper takes the last call's output as priors, and the decoder keeps its messages.
        Returns whether every codeword passes its check, which is never in an uncoded study.
        """
        soft = _as_soft("estimates", estimates, variance, self._layout)
        return bool(self._decoder.decode(soft, iterative=iterative)[0])

    def _after_decoding(self, name: str) -> FrameDecoder:
        if not self._decoder.passes:
            raise RuntimeError(f"call decode before {name}")
        return self._decoder

    def symbols(self) -> Array:
        """The last `decode`'s hard decisions as symbols, for decision feedback."""
        return public(self._layout.symbol_matrix(self._after_decoding("symbols").hard_symbols()))[0]

    def soft_symbols(self) -> Posterior:
        """Each symbol's posterior `.means` and `.variances` after the last `decode`."""
        return Posterior(*_as_arrays(self._after_decoding("soft_symbols").soft_symbols(), self._layout))


@dataclass(frozen=True, eq=False)
class Observation:
    """`received` is in time order, without prefixes and embedded pilots. `channel` is what `csi` allows."""

    received: Array
    channel: Realisation
    noise_variance: float
    grid: Grid
    qam: int
    _source: Seen | None = field(default=None, init=False, repr=False)

    @classmethod
    def _of(cls, seen: Seen) -> "Observation":
        assert seen.knowledge is not None
        layout, scale = seen.layout, float(seen.response.scale[0])
        received, noise = public(layout.received_signal(seen.received))[0] * scale, float(seen.noise[0]) * scale**2
        observation = cls(received, seen.knowledge.channel(0), noise, layout.grid, 1 << seen.qam.bits)
        object.__setattr__(observation, "_source", seen)
        return observation

    @property
    def _seen(self) -> Seen:
        if self._source is None:
            raise RuntimeError("only an observation that a study or a Link gives to a receiver can do this")
        return self._source

    @property
    def waveform(self) -> Waveform:
        """As it is sent, with what the study has derived, such as AFDM's `c1`. `modulate` and `demodulate` take it."""
        return self._seen.layout.waveform

    def add_prefixes(self, signal: ArrayLike) -> Array:
        """From the form of `received` to that of `modulate` and `propagate`. A prefix is made as a transmitter does."""
        return self._seen.layout.given_signal("signal", signal)

    def remove_prefixes(self, signal: ArrayLike) -> Array:
        """From the form of `modulate` and `propagate`, (..., samples), to that of `received`."""
        return self._seen.layout.without_prefixes(self.add_prefixes(signal))

    def channel_matrix(self) -> "sparse.csr_array":
        """G of `channel`, with `received.ravel()` = G s + noise, for the sent samples s in the form of `received`.

        With several antennas s holds one after another, each at unit power: G includes their shares of the power.
        """
        layout = self._seen.layout
        matrix = time_matrix(self.channel, layout, int(self._seen.response.delays[-1])) / layout.transmit**0.5
        if isinstance(layout.pilots, Embedded):  # their echoes are cleared from `received`
            is_kept = np.arange(matrix.shape[0]) % self.grid.delay_bins < layout.pilots.pilot_rows[0]
            matrix = matrix.multiply(is_kept[:, None]).tocsr()
        return matrix

    @property
    def pilots(self) -> ObservedPilots:
        """What an estimator of your own needs. Give its result to `with_channel`."""
        layout, blocks = self._seen.layout, self._seen.whole
        if layout.pilots is None:
            raise RuntimeError('this frame has no pilots; give the receiver csi = "estimated" or "data-aided"')
        if layout.on_grid is None:
            received = from_planes(blocks, layout.blocks)
        else:
            received = from_planes(layout.from_blocks(blocks), layout.width)[..., *layout.places]
        sent = layout.pilots.values[None] / layout.transmit**0.5
        return ObservedPilots(
            public(sent)[0], public(received)[0] * self._seen.response.scale[0], layout.pilots.heard.copy()
        )

    def lmmse(self, means: ArrayLike | None = None, variance: ArrayLike = 1.0) -> Extrinsic:
        """Cancel the prior `means`, filter by LMMSE, and remove the bias: extrinsic `.estimates` and `.variances`.

        `variance` is the priors', and broadcasts to the data symbols.
        """
        seen, prior = self._seen, None
        if means is not None or np.ndim(variance) or variance != 1:
            prior = _as_soft(
                "means", np.zeros(seen.layout.symbols_shape) if means is None else means, variance, seen.layout
            )
        return Extrinsic(*_as_arrays(lmmse(seen, prior, exact=means is None), seen.layout))

    def single_tap(self) -> Extrinsic:
        """The same from the cheaper single-tap filter, which does nearly as well where the margin is wide."""
        return Extrinsic(*_as_arrays(single_tap(self._seen), self._seen.layout))

    def refined(self, decoder: Decoder) -> "Observation":
        """With `csi = "data-aided"`, the observation with the estimate that the last `decode` allows. Else itself."""
        seen = self._seen.refined(decoder._after_decoding("refined"))
        return self if seen is self._seen else self._of(seen)

    def with_channel(self, channel: Realisation, noise_variance: float | None = None) -> "Observation":
        """The same samples with a channel estimate of your own."""
        seen, old = self._seen, self._seen.response
        if antenna_shape(channel) != (old.receive, old.transmit):
            raise ValueError(f"channel must be for {old.receive} receive and {old.transmit} transmit antennas")
        last_tap = seen.layout.pilots.taps - 1 if seen.layout.pilots else self.grid.guard
        response = response_of(channel, seen.layout, last_tap, old.scale)
        noise = (
            seen.noise if noise_variance is None else response.usable_noise(noise_level(noise_variance) / old.scale**2)
        )
        knowledge = Given([channel], np.arange(1))
        data = aligned(seen.layout.without_embedded(seen.whole))
        return self._of(Seen(data, Spectra(response), noise, seen.layout, seen.qam, knowledge, seen.whole))
