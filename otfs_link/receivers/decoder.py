"""The receiver's back end: demap, deinterleave and decode, and the way back to symbols."""

import copy

import numpy as np

from codes import LLR_STEPS
from codes.ties import untied
from otfs_jit.memory import Array, empty, zeros
from otfs_link.channel.propagation.response import Response
from otfs_link.link.outcome import Iteration, public
from otfs_link.modulation.demapper import MOST_VARIANCE, Soft, demap, posterior_symbols
from otfs_link.modulation.qam import map_bits
from otfs_link.transmitter import Transmitter

_CERTAIN, _UNKNOWN = np.zeros((1, 1, 1, 1), np.float32), np.full((1, 1, 1, 1), MOST_VARIANCE, np.float32)
_SURE_PARITY_BITS = 256  # of a codeword: with fewer, a burst of confident errors can lead to another codeword


class Decisions:
    """What one receiver has made of a batch of frames. It knows their format, and nothing of their content."""

    def __init__(
        self, transmitter: Transmitter, frames: int, *, keeps_estimates: bool = False, is_limit: bool = False
    ) -> None:
        self.format, self.code = transmitter, None if is_limit else transmitter.code
        self.state = None if self.code is None else self.code.start(frames)
        self.info = empty((frames, *transmitter.planes_shape), np.int8) if self.state is None else self.state.info
        self.checked, self.iterations = np.zeros(frames, bool), np.zeros(frames, int)
        self.transmission = 0
        self.information: Array | None = None
        """The bits that a limit has found each frame's channels to carry."""
        self.responses: list[tuple[Array, Response]] = []
        """The channel estimates of this transmission as they were made, each with its frames."""
        self.symbols: list[tuple[Array, Soft]] | None = [] if keeps_estimates else None
        """The same of the symbols' estimates, if they are kept."""
        self.trace: list[Iteration] | None = None

    def copy(self) -> "Decisions":
        shared = [self.format, self.code, self.state and self.state.transmission]
        return copy.deepcopy(self, {id(each): each for each in shared})


class FrameDecoder:
    """A receiver's hold on the `chosen` frames of some `Decisions`."""

    def __init__(self, decisions: Decisions, chosen: Array | None = None) -> None:
        self.decisions, self.chosen = decisions, np.arange(decisions.checked.size) if chosen is None else chosen
        self._format, self._qam, self._code = decisions.format, decisions.format.qam, decisions.code
        self.passes, self.is_traced, self.coded = 0, decisions.trace is not None, self._code is not None
        self.needs_variances = self.coded or self.is_traced or decisions.symbols is not None
        self.latest: Soft | None = None
        self.was_iterative = False
        self._posterior: Soft | None = None

    def of(self, frames: Array | slice) -> "FrameDecoder":
        """Some of its frames, by a slice or a mask."""
        if (chosen := self.chosen[frames]).size == self.chosen.size:
            return self
        narrowed = copy.copy(self)
        narrowed.chosen, narrowed.latest = chosen, self.latest and self.latest.of(frames)
        narrowed._posterior = self._posterior and self._posterior.of(frames)
        return narrowed

    def retransmission(self, frames: Array) -> "FrameDecoder":
        """For the next transmission of some of its frames, which is combined with the earlier ones."""
        decisions, chosen = self.decisions, self.chosen[frames]
        decisions.transmission, decisions.responses = decisions.transmission + 1, []
        if self._code is not None and decisions.state is not None:
            self._code.retransmit(decisions.state, chosen, decisions.transmission)
        return FrameDecoder(decisions, chosen)

    @property
    def rate(self) -> float:
        return 1.0 if self._code is None else self._code.rate

    def decode(self, soft: Soft, *, iterative: bool = False, exact: bool = False, counts: Array | int = 1) -> Array:
        """Returns which frames check.

        `iterative` makes the messages extrinsic both ways. `exact` asks for log-MAP LLRs, not max-log, even
        without priors. A detector with iterations of its own gives their `counts`, and has called `record` for each.
        """
        decisions, priors = self.decisions, None
        if iterative and (self.passes or decisions.transmission):
            priors = self.feedback()
        elif exact:
            priors = self._no_priors()
        self.latest, self.passes, self.was_iterative, self._posterior = soft, self.passes + 1, iterative, None
        traced = self._llrs(soft, priors) if self.is_traced else None
        if self._code is not None and decisions.state is not None:
            llrs = demap(soft, self._qam, priors).reshape(self.chosen.size, -1)
            decisions.checked[self.chosen] = self._code.decode(decisions.state, self.chosen, llrs, iterative)
        else:
            decisions.info[self.chosen] = self._sliced_bits() < 0
        decisions.iterations[self.chosen] += counts
        if decisions.symbols is not None:
            decisions.symbols.append((self.chosen, soft))
        if decisions.trace and isinstance(counts, np.ndarray):
            decisions.trace.pop()
        self.record(soft, traced)
        return decisions.checked[self.chosen]

    @property
    def detects_errors(self) -> bool:
        """Whether a frame that checks is right, as surely as any study could tell."""
        return self._code is not None and (self._format.has_crc or self._code.parity_bits >= _SURE_PARITY_BITS)

    def attempt(self, soft: Soft, *, exact: bool) -> Array:
        """A first `decode` that counts only for the frames that check. The others may begin again."""
        decisions = self.decisions
        assert self._code is not None and decisions.state is not None
        solved = self.decode(soft, iterative=True, exact=exact)
        if not solved.all():
            self.passes, self.latest = 0, None
            self._code.forget(decisions.state, self.chosen[~solved])
            decisions.iterations[self.chosen[~solved]] -= 1
            if decisions.trace:
                decisions.trace.pop()
        return solved

    def add_information(self, bits: Array) -> None:
        """In place of `decode`, for a limit: a frame is delivered once its channels have carried its bits."""
        decisions = self.decisions
        if decisions.information is None:
            decisions.information = np.zeros(decisions.checked.size)
        decisions.information[self.chosen] += bits
        decisions.checked[self.chosen] = decisions.information[self.chosen] >= self._format.info_bits

    def note_estimate(self, response: Response) -> None:
        self.decisions.responses.append((self.chosen, response))

    def _llrs(self, soft: Soft, priors: Array | None) -> Array:
        return self._format.in_symbol_order(demap(soft, self._qam, priors))[0] / LLR_STEPS

    def record(self, soft: Soft, llrs: Array | None = None) -> None:
        """Keep an iteration of a replay's one frame."""
        if (trace := self.decisions.trace) is not None:
            layout, state = self._format.layout, self.decisions.state
            estimates, variances = layout.symbol_matrix(soft.values), layout.variance_matrix(soft.variances)
            llrs, solved = self._llrs(soft, None) if llrs is None else llrs, int(state.solved.sum()) if state else 0
            trace.append(Iteration(public(estimates)[0], public(variances)[0], llrs, solved))

    def _no_priors(self) -> Array:
        return zeros((self.chosen.size, *self._format.planes_shape), np.int8)

    def feedback(self) -> Array:
        """The decoder's LLRs as bit planes: extrinsic after an `iterative` pass, else posterior."""
        if self._code is None or self.decisions.state is None:
            return self._no_priors()
        return self._code.feedback(self.decisions.state, self.chosen).reshape(-1, *self._format.planes_shape)

    def _sliced_bits(self) -> Array:
        assert self.latest is not None
        return demap(Soft(self.latest.values, _CERTAIN), self._qam)

    def hard_symbols(self) -> Array:
        """The decoder's hard coded bits, interleaved and mapped."""
        return map_bits(untied(self.feedback()) if self.coded else self._sliced_bits(), self._qam)

    def soft_symbols(self) -> Soft:
        """Posterior means and variances. The caller must not change them."""
        assert self.latest is not None
        if self._posterior is None:
            heard = Soft(self.latest.values, _UNKNOWN) if self.coded and not self.was_iterative else self.latest
            self._posterior = posterior_symbols(heard, self._qam, self.feedback())
        return self._posterior

    def expected_bit_errors(self) -> Array:
        assert self._code is not None and self.decisions.state is not None
        return self._code.expected_errors(self.decisions.state, self.chosen)
