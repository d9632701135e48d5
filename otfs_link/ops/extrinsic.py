"""The part of a decoder's soft symbols that does not repeat their observations, so that they can serve as pilots."""

import numpy as np

from otfs_jit import Array, Operation, aligned, empty, kernel, to_device
from otfs_link.ops.demapper import Soft

_MOST_SHARE = 0.9  # A posterior that follows its observation by more than this share adds little to it.
_CLASS_SHIFT = 22  # It leaves the exponent of a float32 and one more bit, so a class spans half an octave.
_CLASSES = 512
_TRUST = 50.0  # The decoder's calibration counts as a gain that is known to 10 %.


def _classes(variances: Array) -> Array:
    return (variances.astype(np.float32, copy=False).view(np.int32) >> _CLASS_SHIFT) & (_CLASSES - 1)


@Operation
def extrinsic_parts(posterior: Soft, observed: Soft, mask: Array) -> Array:
    """The posterior means x, less the share that follows each symbol's observation y, where the `mask` is 1.

        extrinsic = gain (x - share y) / (1 - share),   share = variance of x / variance of y

    What is left errs independently of the noise in y, as in expectation propagation, so least squares on it has no
    bias. A decoder that fails is too sure of itself, so the gain makes the result agree with the unbiased y. Symbols
    that were observed with about the same variance are a class, with one share and one gain.
    """
    (x, x_variance), (y, y_variance) = posterior, observed
    classes = _classes(y_variance) + _CLASSES * np.arange(len(x) * x.shape[1]).reshape(len(x), -1, 1, 1)
    classes = np.broadcast_to(classes, x.shape)

    def class_sums(values: Array) -> Array:
        weights = np.broadcast_to(to_device(values * mask), x.shape).ravel().astype(float)
        return np.bincount(classes.ravel(), weights)[classes].astype(np.float32)

    noise = class_sums(y_variance) + 1e-30
    share = class_sums(x_variance) / noise
    left = np.where(share < _MOST_SHARE, (x - share * y) / (1 - share), 0)
    trust = _TRUST * noise / np.maximum(class_sums(mask), 1)
    gain = (class_sums((left * y.conj()).real) + trust) / (class_sums(np.abs(left) ** 2) + trust)
    return gain.clip(0, 1 / _MOST_SHARE) * left * mask


@kernel
def _extrinsic(posterior: Soft, observed: Soft, classes: Array, mask: Array, sums: Array, out: Array) -> None:
    """The `extrinsic_parts` of one frame and antenna. A class's six `sums` give way to its two weights."""
    sums[:] = 0.0
    for m, n in np.ndindex(mask.shape):
        if mask[m, n]:
            x = complex(posterior.values[m, 0, n], posterior.values[m, 1, n])
            y = complex(observed.values[m, 0, n], observed.values[m, 1, n])
            own = sums[classes[m, n]]
            own[0] += 1
            own[1] += posterior.variances[m, n]
            own[2] += observed.variances[m, n]
            own[3] += (x * x.conjugate()).real
            own[4] += (x * y.conjugate()).real
            own[5] += (y * y.conjugate()).real
    for own in sums:
        count, x_variance, y_variance, xx, xy, yy = own
        share = x_variance / (y_variance + 1e-30)
        agreed = (xy - share * yy) / (1 - share)
        claimed = (xx - 2 * share * xy + share**2 * yy) / (1 - share) ** 2
        trust = _TRUST * y_variance / max(count, 1) + 1e-30
        gain = min(max((agreed + trust) / (claimed + trust), 0.0), 1 / _MOST_SHARE)
        own[0] = gain / (1 - share) if share < _MOST_SHARE else 0.0
        own[1] = own[0] * share
    for m, n in np.ndindex(mask.shape):
        own = sums[classes[m, n]]
        for part in range(2):
            extrinsic = own[0] * posterior.values[m, part, n] - own[1] * observed.values[m, part, n]
            out[m, part, n] = extrinsic if mask[m, n] else 0.0


@extrinsic_parts.on_cpu
def _(posterior: Soft, observed: Soft, mask: Array) -> Array:
    noise = aligned(np.broadcast_to(observed.variances, posterior.variances.shape))
    classes = _classes(noise)
    out = empty(posterior.values.shape)
    for at in np.ndindex(out.shape[:2]):
        pair = Soft(posterior.values[at], posterior.variances[at]), Soft(observed.values[at], noise[at])
        _extrinsic(*pair, classes[at], mask, np.empty((_CLASSES, 6)), out[at])
    return out
