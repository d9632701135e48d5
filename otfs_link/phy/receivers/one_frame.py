"""One frame on plain arrays: the batch interface, for a receiver that defines `receive`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.checks import finite_array, variance_array
from otfs_link.ops.demapper import MOST_VARIANCE
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.propagation.exact import time_matrix
from otfs_link.phy.channel.realisation import Realisation
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.observation import BatchObservation, ObservedPilots
from otfs_link.phy.waveform.base import Waveform
from otfs_link.phy.waveform.layout import Layout
from otfs_link.phy.waveform.symbols import Symbols

if TYPE_CHECKING:
    from scipy import sparse


class Extrinsic(NamedTuple):
    estimates: Array
    variances: Array


class Posterior(NamedTuple):
    means: Array
    variances: Array


def _as_batch(name: str, values: ArrayLike, variance: ArrayLike, layout: Layout) -> Symbols:
    symbols = finite_array(name, values, np.complex128, layout.symbols_shape)
    return Symbols.of(symbols[None], np.minimum(variance_array(variance, symbols.shape), MOST_VARIANCE), layout)


def _arrays(symbols: Symbols) -> tuple[Array, Array]:
    return symbols.values[0], symbols.variances[0]


@dataclass(eq=False)
class Decoder:
    """Takes a receiver's estimates of the data symbols. The last call of `decode` decides the frame."""

    batch: BatchDecoder

    def decode(self, estimates: ArrayLike, variance: ArrayLike, *, iterative: bool = False) -> bool:
        """Demap and decode unbiased `estimates`, shaped as the data symbols; `variance` broadcasts to them.

        With `iterative`, the demapper takes the last call's output as priors, and the decoder keeps its messages.
        Returns whether every codeword passes its check, which is never in an uncoded study.
        """
        symbols = _as_batch("estimates", estimates, variance, self.batch.decisions.transmitter.layout)
        return bool(self.batch.decode(symbols, iterative=iterative)[0])

    def symbols(self) -> Array:
        """Return the last `decode`'s hard decisions as symbols, for decision feedback."""
        if not self.batch.passes:
            raise RuntimeError("call decode before symbols")
        return self.batch.hard_symbols().values[0]

    def soft_symbols(self) -> Posterior:
        """Return each symbol's posterior `.means` and `.variances` after the last `decode`."""
        return Posterior(*_arrays(self.batch.soft_symbols()))


@dataclass(frozen=True, eq=False)
class Observation:
    """One received frame, and what `csi` lets a receiver know of its `channel`.

    `received` is in time order, without prefixes and embedded pilots.
    """

    received: Array
    channel: Realisation
    noise_variance: float
    grid: Grid
    qam: int
    _batch: BatchObservation | None = field(default=None, init=False, repr=False)

    @property
    def batch(self) -> BatchObservation:
        """The same frame as a batch of one."""
        if self._batch is None:
            raise RuntimeError("only an observation that a study or a Link gives to a receiver can do this")
        return self._batch

    @property
    def points(self) -> Array:
        """The constellation, as `qam_points` gives it."""
        return self.batch.points

    @property
    def waveform(self) -> Waveform:
        """The waveform for `modulate` and `demodulate`, with the values that the study derived, such as AFDM's `c1`."""
        return self.batch.waveform

    def add_prefixes(self, signal: ArrayLike) -> Array:
        """Add the transmitter's prefixes to a signal like `received`, as `modulate` and `propagate` have them."""
        return self.batch.layout.guard.given_signal("signal", signal)

    def remove_prefixes(self, signal: ArrayLike) -> Array:
        """Remove the prefixes from a signal (..., samples) of `modulate` or `propagate`, to match `received`."""
        return self.batch.layout.guard.without_prefixes(self.add_prefixes(signal))

    def channel_matrix(self) -> "sparse.csr_array":
        """Return the matrix G of `channel`: `received.ravel()` = G s + noise, for sent samples s without prefixes.

        With several antennas s holds one after another, each at unit power: G includes their shares of the power.
        """
        self.batch._log_use()
        layout = self.batch.layout
        matrix = time_matrix(self.channel, layout, int(self.batch.response.delays[-1])) / layout.layers**0.5
        if layout.embedded:  # Their rows are cleared from `received`.
            is_kept = np.arange(matrix.shape[0]) % self.grid.delay_bins < layout.embedded.first_row
            matrix = matrix.multiply(is_kept[:, None]).tocsr()
        return matrix

    @property
    def pilots(self) -> ObservedPilots:
        """The sent and received pilots, for an estimator of your own. Give its result to `with_channel`."""
        sent, received, heard = self.batch.pilots
        return ObservedPilots(sent, received[0], heard)

    def lmmse(self, means: ArrayLike | None = None, variance: ArrayLike = 1.0) -> Extrinsic:
        """Cancel the prior `means`, filter by LMMSE, and remove the bias: extrinsic `.estimates` and `.variances`.

        `variance` is the priors', and broadcasts to the data symbols.
        """
        layout = self.batch.layout
        prior = None
        if means is not None or np.ndim(variance) or variance != 1:
            prior = _as_batch("means", np.zeros(layout.symbols_shape) if means is None else means, variance, layout)
        return Extrinsic(*_arrays(self.batch.lmmse(prior, exact=means is None)))

    def single_tap(self) -> Extrinsic:
        """Return estimates as `lmmse` does, from the cheaper single-tap equaliser, which serves at a wide margin."""
        return Extrinsic(*_arrays(self.batch.single_tap()))

    def refined(self, decoder: Decoder) -> "Observation":
        """Return the observation with the channel estimated anew from the last `decode`, if `csi = "data-aided"`."""
        batch = self.batch.refined(decoder.batch)
        return self if batch is self.batch else only_frame(batch)

    def with_channel(self, channel: Realisation, noise_variance: float | None = None) -> "Observation":
        """Return the same samples with a channel estimate of your own, whose NMSE a study then shows."""
        return only_frame(self.batch.with_channel([channel], noise_variance))


def only_frame(batch: BatchObservation) -> Observation:
    frame = Observation(batch.received[0], batch.channels[0], float(batch.noise_variances[0]), batch.grid, batch.qam)
    object.__setattr__(frame, "_batch", batch)
    return frame
