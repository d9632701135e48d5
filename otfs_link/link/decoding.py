"""The receiver's back end: demap, deinterleave and decode, and the way back to symbols."""

import numpy as np

from codes import LLR_STEPS
from otfs_jit.memory import Array, zeros
from otfs_link.link.outcome import Iteration
from otfs_link.link.transmitter import Transmitter, bit_places
from otfs_link.waveform.demapper import Soft, demap, per_row, posterior_symbols
from otfs_link.waveform.qam import map_bits

_ONLY = np.zeros(1, np.int64)


class FrameDecoder:
    """Holds one receiver's decisions on one frame. It knows the frame's format, and nothing of its content."""

    def __init__(self, transmitter: Transmitter, trace: list[Iteration] | None = None) -> None:
        self._format, self._qam, self._code = transmitter, transmitter.qam, transmitter.code
        self._state = None if self._code is None else self._code.start(1)
        self.trace = trace
        self.passes = 0
        self._latest: Soft | None = None

    @property
    def coded(self) -> bool:
        return self._code is not None

    @property
    def rate(self) -> float:
        return 1.0 if self._code is None else self._code.rate

    def decode(self, soft: Soft, *, iterative: bool = False, exact: bool = False, recorded: bool = False) -> bool:
        """Returns whether every codeword checks.

        `iterative` makes the messages extrinsic both ways. `exact` asks for log-MAP LLRs, not max-log, even
        without priors. `recorded` says that `soft` is the iteration last given to `record`.
        """
        if iterative and self.passes:
            priors: Array | None = self._feedback()
        else:
            priors = zeros(self._format.planes_shape, np.int8) if exact else None
        self._latest, self.passes = soft, self.passes + 1
        if self._code is not None and self._state is not None:
            self._code.decode(self._state, _ONLY, demap(soft, self._qam, priors).reshape(1, -1), soft=iterative)
        if recorded and self.trace:
            self.trace.pop()
        self.record(soft, priors)
        return self._state is not None and bool(self._state.solved.all())

    def record(self, soft: Soft, priors: Array | None = None) -> None:
        """Keep an iteration for a replay."""
        if self.trace is not None:
            layout = self._format.layout
            variances = np.broadcast_to(soft.variances, (layout.rows, layout.width))[:, layout.places]
            llrs = demap(soft, self._qam, priors).ravel()[bit_places(layout, self._qam)] / LLR_STEPS
            solved = 0 if self._state is None else int(self._state.solved.sum())
            self.trace.append(Iteration(layout.symbol_matrix(soft.values), variances.astype(float), llrs, solved))

    def _feedback(self) -> Array:
        if self._code is None or self._state is None:
            return zeros(self._format.planes_shape, np.int8)
        return self._code.feedback(self._state, _ONLY).reshape(self._format.planes_shape)

    def _sliced_bits(self) -> Array:
        assert self._latest is not None
        return demap(Soft(self._latest.values, per_row(0.0, len(self._latest.values))), self._qam)

    def hard_symbols(self) -> Array:
        """The decoder's hard coded bits, interleaved and mapped."""
        return map_bits(self._feedback() if self.coded else self._sliced_bits(), self._qam)

    def soft_symbols(self) -> Soft:
        """Posterior means and variances, after an `iterative` pass."""
        assert self._latest is not None
        return posterior_symbols(self._latest, self._qam, self._feedback())

    def expected_bit_errors(self) -> float:
        assert self._code is not None and self._state is not None
        return float(self._code.expected_errors(self._state, _ONLY)[0])

    def decisions(self) -> Array:
        """The information bits, in the form of `Sent.info`."""
        return (self._sliced_bits() < 0).view(np.int8) if self._state is None else self._state.info
