"""A receiver's back end: demapper, deinterleaver and decoder, and the way back through the interleaver and mapper."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from codes import LLR_LIMIT, LLR_STEPS
from codes.frame import Decoding, break_ties
from otfs_jit import Array, aligned, for_user, from_user, to_host, zeros
from otfs_link.base.checks import number_array, selected_count
from otfs_link.ops.arrays import ONE
from otfs_link.ops.demapper import MOST_VARIANCE, demap, posterior_moments
from otfs_link.ops.mapper import map_bits
from otfs_link.phy.detection.priors import extrinsic_prior
from otfs_link.phy.receivers.decisions import Decisions, Iteration
from otfs_link.phy.transmitter import Transmitter
from otfs_link.phy.waveform.symbols import Symbols, as_symbols

_RELIABLE_PARITY_BITS = 256  # With fewer in a codeword, a burst of confident errors can lead to another codeword.


@dataclass(frozen=True, eq=False)
class Llrs:
    """A batch's log-likelihood ratios, log P(0) / P(1). They stay `packed` until you ask for `values`."""

    transmitter: Transmitter
    packed: Array

    @property
    def values(self) -> Array:
        """The LLRs (frames, bits), symbol after symbol and row by row, in steps of 1/8 up to 15.9."""
        return for_user(self.transmitter.in_symbol_order(self.packed) / LLR_STEPS)


class BatchDecoder:
    """Decodes some `frames` of a batch. Each decoding is one of its `passes`, and the last decides a frame."""

    def __init__(self, decisions: Decisions, frames: Array) -> None:
        self.decisions = decisions
        self.frames = frames
        self.passes = 0
        self.estimates: Symbols | None = None  # The last LLRs were demapped from these.
        self._transmitter = decisions.transmitter
        self._constellation = decisions.transmitter.constellation
        self._code = decisions.code
        self._posterior: Symbols | None = None
        self._prior: Symbols | None = None
        self._array_llrs: Llrs | None = None  # These are the last LLRs, if they came as an array.
        self._iterations = decisions.iterations[frames]  # This decoder left them so.
        self._is_demapped = self._is_iterative = self._is_counted = False

    def __getitem__(self, frames: Array | slice) -> "BatchDecoder":
        """Select some of the decoder's frames, by a mask or a slice."""
        if selected_count(frames, self.frames.size) == self.frames.size:
            return self
        narrowed = copy.copy(self)
        narrowed.frames = self.frames[frames]
        narrowed._iterations = self._iterations[frames]
        narrowed.estimates = self.estimates and self.estimates[frames]
        narrowed._posterior = self._posterior and self._posterior[frames]
        narrowed._prior = self._prior and self._prior[frames]
        narrowed._array_llrs = self._array_llrs and Llrs(self._transmitter, self._array_llrs.packed[frames])
        return narrowed

    @property
    def _state(self) -> Decoding:
        assert self.decisions.state is not None
        return self.decisions.state

    @property
    def solved(self) -> Array:
        """Whether all codewords of each frame pass their checks, (frames,). Without a code, it is always false."""
        return self.decisions.solved[self.frames]

    @property
    def rate(self) -> float:
        return 1.0 if self._code is None else self._code.rate

    @property
    def detects_errors(self) -> bool:
        """Whether the code's checks miss so few errors that no study could see them."""
        return self._code is not None and (self._transmitter.has_crc or self._code.parity_bits >= _RELIABLE_PARITY_BITS)

    @property
    def needs_variances(self) -> bool:
        return (self._code, self.decisions.trace, self.decisions.symbol_estimates) != (None, None, None)

    def _set_estimates(self, estimates: Symbols | ArrayLike, variance: ArrayLike | None) -> Symbols:
        self.estimates = as_symbols("estimates", estimates, variance, self._transmitter.layout, self.frames.size)
        self._is_demapped = True
        return self.estimates

    def _zero_llrs(self) -> Array:
        return zeros((self.frames.size, *self._transmitter.bits_shape), np.int8)

    def _feedback(self) -> Array:
        if self._code is None:
            return self._zero_llrs()
        return self._code.feedback(self._state, self.frames).reshape(-1, *self._transmitter.bits_shape)

    def demap(
        self, estimates: Symbols | ArrayLike, variance: ArrayLike | None = None, *,
        iterative: bool = False, log_map: bool = False,
    ) -> Llrs:  # fmt: skip
        """Demap unbiased `estimates` to max-log LLRs, Thaj and Viterbo's (79), or with `log_map` their exact (78).

        With `iterative`, the decoder's last output is the bits' prior, and the LLRs are log-MAP and extrinsic.
        """
        symbols = self._set_estimates(estimates, variance)
        priors = None
        if iterative and (self.passes or self.decisions.transmission):
            priors = self._feedback()
        elif log_map:
            priors = self._zero_llrs()
        return Llrs(self._transmitter, demap(symbols.packed, symbols.packed_variances, self._constellation, priors))

    def decode_llrs(self, llrs: Llrs | ArrayLike, *, iterative: bool = False) -> Array:
        """Deinterleave and decode, and say which frames are `solved`. An array is shaped as `Llrs.values`.

        With `iterative`, the decoder keeps its messages, and its output is extrinsic.
        """
        self._array_llrs = None
        if iterative:
            self._transmitter.coding.require_llrs("iterative=True", "code")
        if not isinstance(llrs, Llrs) or llrs.packed.shape != (self.frames.size, *self._transmitter.bits_shape):
            values = number_array(
                "llrs", from_user(llrs.values if isinstance(llrs, Llrs) else llrs), self._transmitter.capacity
            )
            if values.shape[:-1] != self.frames.shape or values.dtype.kind in "bc":
                raise ValueError(f"llrs must be real, of shape {(self.frames.size, self._transmitter.capacity)}")
            steps = np.rint(values.astype(float).clip(-LLR_LIMIT / LLR_STEPS, LLR_LIMIT / LLR_STEPS) * LLR_STEPS)
            if self._code is None:  # Rounding must not lose a sign.
                steps = np.where(steps != 0, steps, np.sign(values))
            llrs = self._array_llrs = Llrs(self._transmitter, self._transmitter.pack_bits(steps))
        if self._code is None:
            self.decisions.info[self.frames] = llrs.packed < 0
        else:
            flat = llrs.packed.reshape(self.frames.size, -1)
            self.decisions.solved[self.frames] = self._code.decode(self._state, self.frames, flat, iterative)
        self._end_pass(llrs, iterative)
        return self.solved

    def decode(
        self, estimates: Symbols | ArrayLike, variance: ArrayLike | None = None, *,
        iterative: bool = False, log_map: bool = False,
    ) -> Array:  # fmt: skip
        """Call `demap` and then `decode_llrs`. Without a code, the nearest symbols decide, whatever their variance."""
        symbols = self._set_estimates(estimates, variance)
        llrs = None
        if self._code is not None or self.decisions.trace is not None:
            llrs = self.demap(symbols, iterative=iterative, log_map=log_map)
        if self._code is not None and llrs is not None:
            return self.decode_llrs(llrs, iterative=iterative)
        self.decisions.info[self.frames] = demap(symbols.packed, 0 * ONE, self._constellation) < 0
        self._array_llrs = None
        self._end_pass(llrs, iterative)
        return self.solved

    def _end_pass(self, llrs: Llrs | None, iterative: bool) -> None:
        decisions = self.decisions
        self.estimates = self.estimates if self._is_demapped else None
        self.passes += 1
        if not self._is_counted:
            decisions.iterations[self.frames] += 1
        self._iterations = decisions.iterations[self.frames]
        self._posterior = None
        self._is_iterative = iterative
        if decisions.symbol_estimates is not None:
            decisions.symbol_estimates.append((self.frames, self.estimates or self.soft_symbols()))
        if decisions.trace is not None:
            if self._is_counted:  # This pass replaces the entry of the detector's last iteration.
                decisions.trace.pop()
            self._trace(self.estimates or self.soft_symbols(), llrs)
        self._is_demapped = self._is_counted = False

    def _trace(self, symbols: Symbols, llrs: Llrs | None) -> None:
        """Record an iteration of a replay, which has one frame."""
        assert llrs is not None and self.decisions.trace is not None
        solved = 0 if self._code is None else int(self._state.solved.sum())
        estimates, variances, values = (
            to_host(from_user(each[0])) for each in (symbols.values, symbols.variances, llrs.values)
        )
        self.decisions.trace.append(Iteration(estimates, variances, values, solved))

    def count_iteration(self, active: Array | bool, estimates: Callable[[], Symbols]) -> None:
        """Count an iteration of a detector that iterates before it decodes. Only a replay calls `estimates`."""
        self.decisions.iterations[self.frames] += active
        self._is_counted = True
        if self.decisions.trace is not None:
            self._trace(symbols := estimates(), self.demap(symbols))

    def attempt(self, estimates: Symbols, *, log_map: bool) -> Array:
        """Try a first iterative `decode`, which counts only for the frames that it solves. The others start again."""
        assert self._code is not None
        solved = self.decode(estimates, iterative=True, log_map=log_map)
        if not solved.all():
            self.passes = 0
            self._code.forget(self._state, self.frames[~solved])
            self.decisions.iterations[self.frames[~solved]] -= 1
            if self.decisions.trace:
                self.decisions.trace.pop()
        return solved

    def llrs(self) -> Llrs:
        """Return the decoder's output, interleaved. It is extrinsic after an `iterative` pass, and else posterior."""
        self._check_decoded("llrs")
        if self._code is not None or self._is_iterative:
            return Llrs(self._transmitter, aligned(self._feedback(), np.int8))
        if self._array_llrs is not None:  # No code has added anything.
            return self._array_llrs
        estimates = self._last_estimates("llrs")
        return Llrs(self._transmitter, demap(estimates.packed, estimates.packed_variances, self._constellation))

    def hard_symbols(self) -> Symbols:
        """Interleave and map the decoder's hard coded bits. This is the feedback of the paper's turbo loop."""
        self._check_decoded("hard_symbols")
        bits = -self.decisions.info[self.frames] if self._code is None else break_ties(self._feedback())
        return Symbols(self._transmitter.layout, map_bits(bits, self._constellation))

    def _posterior_of(self, estimates: Symbols | None, priors: Array) -> Symbols:
        layout = self._transmitter.layout
        if estimates is None:
            estimates = Symbols(layout, layout.no_symbols(len(priors)), MOST_VARIANCE * ONE)
        moments = posterior_moments(estimates.packed, estimates.packed_variances, self._constellation, priors)
        return Symbols(layout, *moments)

    def soft_symbols(self) -> Symbols:
        """Return each symbol's posterior mean and variance."""
        self._check_decoded("soft_symbols")
        if self._posterior is None:
            priors = self._feedback()
            output_is_posterior = self._code is not None and not self._is_iterative
            if self._array_llrs is not None and not output_is_posterior:
                priors = _clipped(priors.astype(np.int16) + self._array_llrs.packed)
            estimates = None if output_is_posterior or self._array_llrs else self.estimates
            self._posterior = self._posterior_of(estimates, priors)
        return self._posterior

    def _last_estimates(self, name: str) -> Symbols:
        self._check_decoded(name)
        if self.estimates is None:
            raise RuntimeError(f"{name} needs the estimates behind the LLRs; give them to demap before decode_llrs")
        return self.estimates

    def extrinsic_symbols(self, *, damped: bool = True) -> Symbols:
        """Return the priors for a filter's next pass, by expectation propagation. The last call's may damp them."""
        estimates = self._last_estimates("extrinsic_symbols")
        self._prior = extrinsic_prior(self.soft_symbols(), estimates, self._prior if damped else None)
        return self._prior

    def pilot_symbols(self) -> tuple[Symbols, Symbols]:
        """Return the symbols' posteriors and their estimates, which a data-aided estimator uses as pilots."""
        estimates = self._last_estimates('csi = "data-aided"')
        if self._is_iterative or self._code is None:
            return self.soft_symbols(), estimates
        given = demap(estimates.packed, estimates.packed_variances, self._constellation)
        return self._posterior_of(estimates, _clipped(self._feedback().astype(np.int16) - given)), estimates

    def bit_error_rates(self) -> Array:
        """Estimate each frame's coded bit error rate from the magnitudes of the decoder's output LLRs."""
        self._check_decoded("bit_error_rates")
        if self._code is None:
            raise RuntimeError("bit_error_rates needs a code")
        return self._code.expected_errors(self._state, self.frames)

    def _check_decoded(self, name: str) -> None:
        if self.decisions.iterations[self.frames].tolist() != self._iterations.tolist():
            raise RuntimeError(f"a part of this decoder has decoded its frames since; ask that part for {name}")
        if not self.passes:
            raise RuntimeError(f"call decode before {name}")


def _clipped(llrs: Array) -> Array:
    return aligned(llrs.clip(-LLR_LIMIT, LLR_LIMIT), np.int8)
