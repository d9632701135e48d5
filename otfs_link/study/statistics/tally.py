"""One point's running sums, and the rule that ends it.

Frames are added in order, and sums are taken one frame after another. So the frame at which a point stops,
and every digit of its result, are the same however the frames were batched.
"""

import math
from typing import Any

import numpy as np

from otfs_link.study.keys.stop import Stop
from otfs_link.study.statistics.intervals import binomial_interval, weighted_interval
from otfs_link.study.storage.curves import Curve
from otfs_link.study.storage.frames import Chunk

_LEAST_ERRORS_FOR_WIDTH = 30  # fewer weights than this do not show their own spread
_SUMS = ("errors", "squares", "bit_errors", "bit_squares", "iterations", "weights", "estimate_error", "energy")


class Tally:
    def __init__(self, curve: Curve, snr_db: float) -> None:
        self.curve, self.snr_db, self.stop = curve, snr_db, Stop(**curve.stop)
        self.frames = self.frame_errors = self.codeword_errors = self.bit_errors = 0
        self.seconds, self._heaviest, self.finished = 0.0, 0.0, False
        self._sums = np.zeros(len(_SUMS))

    def _sum(self, name: str) -> float:
        return float(self._sums[_SUMS.index(name)])

    def _interval(self, errors: Any, total: Any, squares: Any, frames: Any) -> tuple[Any, Any]:
        return weighted_interval(total, squares, frames) if self.curve.weighted else binomial_interval(errors, frames)

    def add(self, chunk: Chunk) -> None:
        """Count the next frames, as far as the stopping rule goes."""
        assert chunk.first == self.frames and not self.finished
        offered, stop = chunk.records(), self.stop
        weights = offered["weight"]
        failed, bits = weights * offered["frame_error"], weights * offered["bit_errors"]
        others = (weights * offered[name] for name in ("estimate_error", "channel_energy"))
        terms = np.column_stack([failed, failed**2, bits, bits**2, weights * offered["iterations"], weights, *others])
        sums = np.cumsum(np.vstack([self._sums, terms]), axis=0)[1:]
        frames = self.frames + 1 + np.arange(offered.size)
        errors = self.frame_errors + np.cumsum(offered["frame_error"], dtype=np.int64)
        enough = errors >= (stop.frame_errors or math.inf)
        if stop.relative_width:
            at = np.flatnonzero((errors >= _LEAST_ERRORS_FOR_WIDTH) & ((failed > 0) | (frames == stop.min_frames)))
            low, high = self._interval(errors[at], sums[at, 0], sums[at, 1], frames[at])
            enough[at] |= high - low <= stop.relative_width * sums[at, 0] / frames[at]
        ends = np.flatnonzero((enough & (frames >= stop.min_frames)) | (frames >= stop.max_frames))
        last = ends[0] if ends.size else offered.size - 1
        counted = offered[: last + 1]
        self.finished, self._sums = bool(ends.size), sums[last].copy()
        self.frames, self.frame_errors = int(frames[last]), int(errors[last])
        self.codeword_errors += int(counted["codeword_errors"].sum())
        self.bit_errors += int(counted["bit_errors"].sum())
        self._heaviest = max(self._heaviest, float(failed[: last + 1].max()))
        self.seconds += chunk.seconds * counted.size / offered.size

    @property
    def fer(self) -> float:
        return min(self._sum("errors") / self.frames, 1.0)

    @property
    def ber(self) -> float:
        return self._sum("bit_errors") / (self.frames * self.curve.bits) if self.curve.bits else math.nan

    @property
    def effective_errors(self) -> float:
        """How many errors of equal weight would carry as much information."""
        return self._sum("errors") ** 2 / self._sum("squares") if self._sum("squares") else 0.0

    @property
    def few_weights_dominate(self) -> bool:
        few = min(_LEAST_ERRORS_FOR_WIDTH, self.frame_errors / 10)
        return self._heaviest > self._sum("errors") / 5 or self.effective_errors < few

    @property
    def is_below_skip(self) -> bool:
        return self.fer < (self.stop.skip_below_fer or 0) or self.ber < (self.stop.skip_below_ber or 0)

    def expected_frames(self) -> int:
        """A guess at where the point will stop. It only steers batching and the time left."""
        stop, needed = self.stop, math.inf
        if stop.frame_errors:
            needed = stop.frame_errors * (self.frames + 1) / (self.frame_errors + 1)
        if stop.relative_width:
            goal = (4 / stop.relative_width) ** 2
            needed = min(needed, max(goal * (self.frames + 1) / (self.effective_errors + 1), _LEAST_ERRORS_FOR_WIDTH))
        return math.ceil(min(max(needed, stop.min_frames, 1.02 * self.frames + 1), stop.max_frames))

    def _ber_interval(self) -> tuple[float, float]:
        """Bit errors come in bursts, so the sample is of frames, each with its share of wrong bits."""
        if not (bits := self.curve.bits):
            return math.nan, math.nan
        if not self.bit_errors:
            return 0.0, float(self._interval(0, 0.0, 0.0, self.frames)[1])
        low, high = weighted_interval(self._sum("bit_errors") / bits, self._sum("bit_squares") / bits**2, self.frames)
        return float(low), float(high)

    def record(self) -> dict[str, Any]:
        """The point's row of the results table."""
        curve, energy = self.curve, self._sum("energy")
        low, high = self._interval(self.frame_errors, self._sum("errors"), self._sum("squares"), self.frames)
        ber_low, ber_high = self._ber_interval()
        return {
            "receiver": curve.name,
            "snr_db": self.snr_db,
            "ebn0_db": round(self.snr_db + curve.ebn0_offset_db, 8) + 0.0,
            "frames": self.frames,
            "frame_errors": self.frame_errors,
            "fer": self.fer,
            "fer_low": float(low),
            "fer_high": float(high),
            "codewords": self.frames * curve.codewords,
            "codeword_errors": self.codeword_errors,
            "bits": self.frames * curve.bits,
            "bit_errors": self.bit_errors,
            "ber": self.ber,
            "mean_iterations": self._sum("iterations") / (self._sum("weights") or 1.0),
            "seconds": self.seconds,
            "ber_low": ber_low,
            "ber_high": ber_high,
            "effective_errors": self.effective_errors,
            "nmse": self._sum("estimate_error") / energy if energy else 0.0,
            "spectral_efficiency": curve.spectral_efficiency,
            "throughput": curve.spectral_efficiency * (1 - self.fer),
        }
