"""Probe frames, which show whether a curve's code still gives what it gave when the curve's frames were stored.

No digest of source sees an edit to an object or a module that a user's class uses, nor a library that has changed its
random streams. A frame that is simulated again does.
"""

import contextlib
import functools
import importlib.metadata
import platform
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_jit.processor import FEATURES
from otfs_link.base.version import __version__
from otfs_link.link.replayed import Replay
from otfs_link.study.storage.identity import digest

_PACKAGES = ("numpy", "scipy", "numba", "sionna-no-rt", "sionna", "tensorflow", "torch")
_TOLERANCE = 1e-6
_OTHER_PLATFORM_TOLERANCE = 0.02  # Other rounding may give an iterative filter one more step.


@functools.cache
def versions() -> dict[str, str]:
    found = {"otfs-link": __version__, "Python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def platform_digest() -> str:
    """Hash the libraries' versions and the kind of processor, which together decide how numbers are rounded."""
    return digest([versions(), FEATURES])


def _sketch(*arrays: Array) -> list[float]:
    """Reduce each array to a complex projection and the logarithm of its norm. Nearly any change moves them."""
    numbers = []
    for array in arrays:
        values = np.nan_to_num(np.ravel(array).astype(complex), posinf=0, neginf=0)
        norm = np.linalg.norm(values) or 1.0
        projection = values @ np.exp(1j * np.arange(values.size)) / norm
        numbers += [float(projection.real), float(projection.imag), float(np.log(norm))]
    return numbers


class Probe(NamedTuple):
    """What a few frames of a curve gave at two SNRs."""

    snrs_db: list[float]
    platform: str
    before_decoding: list[float]
    """A sketch of the first frame's received samples and first estimates, which rounding hardly moves."""
    everything: list[float]
    """A sketch of every frame's iterations and errors. A failing decoder magnifies any difference in rounding."""
    device: str = "cpu"

    @classmethod
    def of(cls, snrs_db: list[float], frames: list[Replay], device: str) -> "Probe":
        first = _sketch(frames[0].received, *(each.estimates for each in frames[0].iterations[:1]))
        everything = []
        for frame in frames:
            everything += [*_sketch(frame.received), frame.frame_error, frame.bit_errors, frame.weight]
            for each in frame.iterations:
                everything += _sketch(each.estimates, each.variances, each.llrs)
        return cls(snrs_db, platform_digest(), first, everything, device)

    def agrees_with(self, other: "Probe") -> bool:
        if self.device != other.device:  # Their filters differ by more than rounding, so only the samples are compared.
            own, others, tolerance = self.before_decoding[:3], other.before_decoding[:3], _OTHER_PLATFORM_TOLERANCE
        elif self.platform == other.platform and self.device == "cpu":
            own, others, tolerance = self.everything, other.everything, _TOLERANCE
        else:
            own, others, tolerance = self.before_decoding, other.before_decoding, _OTHER_PLATFORM_TOLERANCE
        return len(own) == len(others) and np.allclose(own, others, rtol=0, atol=tolerance, equal_nan=True)
