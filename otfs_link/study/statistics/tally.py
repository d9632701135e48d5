"""One point's running sums, and the rule that ends it.

Frames are added in order, and sums are taken one frame after another. So the frame at which a point stops,
and every digit of its result, are the same however the frames were batched.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from otfs_jit import Array
from otfs_link.study.keys.stop import Stop
from otfs_link.study.statistics.intervals import (
    Interval,
    Numbers,
    binomial_interval,
    burst_interval,
    ratio_interval,
    weighted_interval,
)
from otfs_link.study.statistics.weights import LEAST_ERRORS, unseen_weight
from otfs_link.study.storage.curves import Curve
from otfs_link.study.storage.formats import Chunk


def _terms(records: Array) -> dict[str, Array]:
    """Return what each frame adds to each weighted sum."""
    weights = records["weight"]
    failed, bits, first = (weights * records[name] for name in ("frame_error", "bit_errors", "first_error"))
    repeats = weights * (records["transmissions"] - 1.0)
    return {
        "errors": failed, "squares": failed**2, "bit_errors": bits, "bit_squares": bits**2,
        "first_errors": first, "first_squares": first**2,
        "repeats": repeats, "repeat_squares": repeats**2, "failed_repeats": failed * repeats,
        "weights": weights, "iterations": weights * records["iterations"],
        "estimate_error": weights * records["estimate_error"], "energy": weights * records["channel_energy"],
        "found": weights * (records["transmissions"] - records["missed"]),
        "timing_error": weights * records["timing_error"], "frequency_error": weights * records["frequency_error"],
    }  # fmt: skip


_COUNTS = ("codeword_errors", "bit_errors", "transmissions", "first_error", "undetected", "missed")
# A point tends to stop before a heavy failure, not after one. So until its last frame it allows for a heavier one.
_EARLY_STOP_FACTOR = 3
_FLOOR_FRAMES = 30_000  # A third of them are plain, and meet a floor of 3e-4 nineteen times in twenty


def _with_interval(name: str, value: float, low: Numbers, high: Numbers) -> dict[str, float]:
    return {name: value, f"{name}_low": float(low), f"{name}_high": float(high)}


class Tally:
    """The counts and the weighted sums of one curve at one SNR, and the rates that follow from them."""

    def __init__(self, curve: Curve, snr_db: float) -> None:
        self.curve = curve
        self.snr_db = snr_db
        self.stop = Stop(**curve.stop)
        self.frames = self.frame_errors = 0
        self.seconds = 0.0
        self._heaviest = self._heaviest_first = 0.0  # These are the largest weights of a failure and of a first one.
        self.allows_for_unseen = True  # Formats 1 to 5 did not, and their points keep their stops and intervals.
        self.finished = False
        self._is_weighted = False
        self._sums: dict[str, float] = defaultdict(float)
        self._counts = dict.fromkeys(_COUNTS, 0)

    @property
    def label(self) -> str:
        return f"{self.curve.label} at {self.snr_db:g} dB"

    @property
    def _floor_frames(self) -> int:
        """How long a tilted point looks for a floor. A limit follows from the channel alone, and has none."""
        return _FLOOR_FRAMES if self.allows_for_unseen and not self.curve.is_limit else 0

    def _unseen(self, total: Numbers, heaviest: Numbers, frames: Numbers) -> Numbers:
        """Return the weight of the one further failure that an interval's upper end allows for."""
        factor = np.where(frames < self.stop.max_frames, _EARLY_STOP_FACTOR, 1)
        return unseen_weight(total, heaviest, factor) if self._is_weighted and self.allows_for_unseen else 0.0

    def _interval(
        self, errors: Numbers, total: Numbers, squares: Numbers, heaviest: Numbers, frames: Numbers
    ) -> Interval:
        """Compute a FER's interval from the failures' number, and their weights' sum, sum of squares and maximum."""
        if not self._is_weighted:
            return binomial_interval(errors, frames)
        return weighted_interval(total, squares, frames, self._unseen(total, heaviest, frames))

    def add(self, chunk: Chunk) -> None:
        """Count the next frames, as far as the stopping rule goes."""
        assert chunk.first == self.frames and not self.finished
        offered = chunk.records()
        self.allows_for_unseen = chunk.format > 5
        # A point that importance sampling leaves plain has plain intervals. Formats 1 to 4 showed weighted ones.
        self._is_weighted |= self.curve.weighted and (chunk.format <= 4 or bool((offered["weight"] != 1).any()))
        stop = self.stop
        terms = _terms(offered)
        sums = np.array(list(terms.values()))
        sums[:, 0] += [self._sums[name] for name in terms]
        running = dict(zip(terms, np.cumsum(sums, axis=1, out=sums), strict=True))
        total, squares = running["errors"], running["squares"]
        heaviest = np.maximum(np.maximum.accumulate(terms["errors"]), self._heaviest)
        frames = self.frames + 1 + np.arange(offered.size)
        errors = self.frame_errors + np.cumsum(offered["frame_error"], dtype=np.int64)
        enough = errors >= (stop.frame_errors or math.inf)
        if stop.relative_width:
            # A floor owes nothing to fades, so a tilt finds it no sooner than plain frames would.
            may_stop = (errors >= LEAST_ERRORS) & ((total >= LEAST_ERRORS) | (frames >= self._floor_frames))
            at = np.flatnonzero(may_stop & ((terms["errors"] > 0) | (frames == stop.min_frames)))
            low, high = self._interval(errors[at], total[at], squares[at], heaviest[at], frames[at])
            enough[at] |= high - low <= stop.relative_width * total[at] / frames[at]
        ends = np.flatnonzero((enough & (frames >= stop.min_frames)) | (frames >= stop.max_frames))
        last = ends[0] if ends.size else offered.size - 1
        counted = offered[: last + 1]
        self.finished = bool(ends.size)
        self._sums = dict(zip(terms, sums[:, last].tolist(), strict=True))
        self.frames = int(frames[last])
        self.frame_errors = int(errors[last])
        self._counts = {name: count + int(counted[name].sum()) for name, count in self._counts.items()}
        self._heaviest = float(heaviest[last])
        self._heaviest_first = max(self._heaviest_first, float(terms["first_errors"][: last + 1].max()))
        self.seconds += chunk.seconds * counted.size / offered.size

    @property
    def fer(self) -> float:
        return min(self._sums["errors"] / self.frames, 1.0)

    @property
    def ber(self) -> float:
        return self._sums["bit_errors"] / (self.frames * self.curve.bits) if self.curve.bits else math.nan

    @property
    def loss(self) -> float:
        """The share of transmissions that deliver no block. Only failures are weighted, as for the FER."""
        return min((self._sums["errors"] + self._sums["repeats"]) / (self.frames + self._sums["repeats"]), 1.0)

    @property
    def crc_floor(self) -> float:
        """The FER that false passes alone give: each retransmission follows a wrong block, which an L-bit CRC lets
        through once in 2^L (TS 38.212 6.2.1). Several codewords have two CRCs."""
        curve = self.curve
        if curve.is_limit or curve.codewords != 1:
            return 0.0
        return self._sums["repeats"] / self.frames * 2.0 ** -(16 if curve.block_bits <= 3824 else 24)

    @property
    def effective_errors(self) -> float:
        """How many errors of equal weight would carry as much information."""
        return self._sums["errors"] ** 2 / self._sums["squares"] if self._sums["squares"] else 0.0

    @property
    def few_weights_dominate(self) -> bool:
        few = min(LEAST_ERRORS, self.frame_errors / 10)
        return self._heaviest > self._sums["errors"] / 5 or self.effective_errors < few

    @property
    def is_below_skip(self) -> bool:
        return self.fer < (self.stop.skip_below_fer or 0) or self.ber < (self.stop.skip_below_ber or 0)

    def expected_frames(self, deviations: float = 0.0) -> int:
        """Guess the frame at which the point will stop. A number of standard `deviations` makes the guess high or low.

        It only steers batching and the time left.
        """

        def needed(goal: float, errors: float) -> float:
            likely = max(math.sqrt(errors + 1) - deviations / 2, 0) ** 2
            return self.frames + max(goal - errors, 0) * (self.frames + 1) / max(likely, 1e-12)

        stop = self.stop
        frames = math.inf
        if stop.frame_errors:
            frames = needed(stop.frame_errors, self.frame_errors)
        if stop.relative_width:
            total = self._sums["errors"]
            squares = self._sums["squares"] + float(self._unseen(total, self._heaviest, self.frames)) ** 2
            for_width = needed((4 / stop.relative_width) ** 2, total**2 / (squares or 1))
            for_width *= max(1 - self.fer, 0.1) if self.frames else 1
            for_floor = min(needed(LEAST_ERRORS, total), self._floor_frames)
            frames = min(frames, max(for_width, for_floor, needed(LEAST_ERRORS, self.frame_errors)))
        return math.ceil(min(max(frames, stop.min_frames, 1.02 * self.frames + 1), stop.max_frames))

    def _fer_interval(self) -> Interval:
        sums = self._sums
        return self._interval(self.frame_errors, sums["errors"], sums["squares"], self._heaviest, self.frames)

    def _ber_interval(self) -> Interval:
        """Bit errors come in bursts, so the sample is of frames, each with its share of wrong bits."""
        if not (bits := self.curve.bits):
            return math.nan, math.nan
        if not self._sums["bit_squares"]:
            return 0.0, self._interval(0, 0.0, 0.0, 0.0, self.frames)[1]
        most = math.inf if self._is_weighted else self.frames * bits
        return burst_interval(self._sums["bit_errors"] / bits, self._sums["bit_squares"] / bits**2, self.frames, most)

    def _loss_interval(self) -> Interval:
        """The loss is a ratio of two sums over blocks: their useless transmissions, and all their transmissions."""
        sums = self._sums
        loss = self.loss
        most = self.curve.most_transmissions
        if most == 1 or loss == 1:
            return self._fer_interval()
        if loss == 0:  # A block that has not been seen may use every transmission.
            unseen = float(self._fer_interval()[1])
            return 0.0, most * unseen / (1 + (most - 1) * unseen)
        kept = 1 - loss
        squares = sums["squares"] + 2 * kept * sums["failed_repeats"] + kept**2 * sums["repeat_squares"]
        return ratio_interval(loss, self.frames + sums["repeats"], squares - self.frames * loss**2)

    def _transport_columns(self) -> dict[str, Any]:
        total, squares = self._sums["first_errors"], self._sums["first_squares"]
        interval = self._interval(self._counts["first_error"], total, squares, self._heaviest_first, self.frames)
        return {
            "block_bits": self.curve.block_bits,
            "transmissions": self._counts["transmissions"],
            **_with_interval("first_fer", min(total / self.frames, 1.0), *interval),
            "undetected_errors": self._counts["undetected"],
        }

    def sync_columns(self) -> dict[str, Any]:
        found = self._sums["found"] if self.curve.preamble_samples else 0.0
        return {
            "missed_frames": self._counts["missed"],
            "rms_timing_error_samples": math.sqrt(self._sums["timing_error"] / found) if found else math.nan,
            "rms_frequency_error_hz": math.sqrt(self._sums["frequency_error"] / found) if found else math.nan,
        }

    def record(self) -> dict[str, Any]:
        """Return the point's row of the results table."""
        curve = self.curve
        energy = self._sums["energy"]
        nmse = self._sums["estimate_error"] / energy if energy else 0.0
        ber_low, ber_high = self._ber_interval()
        least_loss, most_loss = self._loss_interval()
        unit = curve.full_throughput
        return {
            "receiver": curve.name,
            "snr_db": self.snr_db,
            "ebn0_db": round(self.snr_db + curve.ebn0_offset_db, 8) + 0.0,
            "frames": self.frames,
            "frame_errors": self.frame_errors,
            **_with_interval("fer", self.fer, *self._fer_interval()),
            "codewords": self.frames * curve.codewords,
            "codeword_errors": self._counts["codeword_errors"],
            "bits": self.frames * curve.bits,
            "bit_errors": self._counts["bit_errors"],
            "ber": self.ber,
            "mean_iterations": self._sums["iterations"] / (self._sums["weights"] or 1.0),
            "seconds": self.seconds,
            "ber_low": float(ber_low),
            "ber_high": float(ber_high),
            "effective_errors": self.effective_errors,
            "nmse": nmse,
            "spectral_efficiency": curve.spectral_efficiency,
            **_with_interval("throughput", unit * (1 - self.loss), unit * (1 - most_loss), unit * (1 - least_loss)),
            "throughput_bps_hz": curve.spectral_efficiency * (1 - self.loss),
            "waveform": curve.waveform,
            "bits_per_sample": curve.spectral_efficiency,
            "channel_nmse_db": 10 * math.log10(nmse) if nmse else math.nan,
        } | (self._transport_columns() if curve.block_bits else {})
