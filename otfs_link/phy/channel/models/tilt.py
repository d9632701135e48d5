"""Importance sampling of deep fades, by an exponential tilt of the energy that a frame receives.

Given the paths' delays and Dopplers, that energy is E = z^H R z in their white gains z. The density of z times
e^(-t E) is Gaussian again, with the covariance (I + t R)^-1, so a tilted draw shrinks each eigenmode of R
(Bucklew, "Introduction to Rare Event Simulation", chapter 5). Paths that a frame cannot tell apart share their
modes, and the weights spread only as much as the frame has diversity.
"""

import dataclasses
import math

import numpy as np

from otfs_jit import Array

# A frame takes one of nine tilts, from none to t. So a failure outside the deepest fades is drawn by a gentler tilt,
# and the plain draws bound every weight (Hesterberg's defensive mixture).
STEPS = 9
_MOST_TOP_STEP = 0.55  # This bounds the last step in log(1 + t).
_FIRST_SHARES = np.array([2, 0.5, 0.5, 0.5, 1, 3, 5.5, 4.5, 2.5]) / 20
_LATE_SHARES = np.array([12, 1, 1, 1, 1, 1, 1, 1, 1]) / 20
_FIRST_FRAMES = 5000
MOST_WEIGHT = 1 / float(_FIRST_SHARES[0])


@dataclasses.dataclass(frozen=True)
class Tilt:
    """This is the mixture of tilts from which frames are drawn. Its `strength` is t, and 0 is plain sampling."""

    strength: float = 0.0
    shares: Array | None = None
    """These are the probabilities (frames, steps) of the tilts. A retransmission's depend on the channels so far."""
    starts_s: tuple[float, ...] = (0.0,)
    """The transmissions that share a channel begin at these times. The tilt acts on the energy of them all."""

    def for_frames(self, numbers: Array) -> "Tilt":
        """Return the tilt with the shares of these frames.

        The first frames measure the deep fades. What they leave unsure lies elsewhere, so ever more of the later
        frames are plain. The shares depend on a frame's number alone, so every frame's weight is exact.
        """
        if not self.strength or self.shares is not None:
            return self
        early = _FIRST_FRAMES / np.maximum(numbers, _FIRST_FRAMES)[:, None]
        return dataclasses.replace(self, shares=early * _FIRST_SHARES + (1 - early) * _LATE_SHARES)

    def of(self, frames: Array | slice) -> "Tilt":
        """Return the tilt of some of the frames."""
        return self if self.shares is None else dataclasses.replace(self, shares=self.shares[frames])

    @property
    def strengths(self) -> Array:
        """The tilts take equal steps in log(1 + t), unless those are too long near t, where most failures are."""
        level = math.log1p(self.strength)
        bend = max(math.log(level / _MOST_TOP_STEP, STEPS - 1), 1)
        return np.expm1(level * (1 - np.linspace(1, 0, STEPS) ** bend))

    def drawn_strengths(self, uniforms: Array) -> Array:
        """Return each frame's tilt in the mixture, chosen by its uniform variate."""
        bounds = np.cumsum(_FIRST_SHARES if self.shares is None else self.shares, axis=-1)[..., :-1]
        return self.strengths[np.sum(bounds < uniforms[:, None], axis=1)]


PLAIN = Tilt()


def tilted(
    amplitudes: Array, variances: Array, offsets: Array, tilt: Tilt, uniforms: Array
) -> tuple[Array, Array, Array]:
    """Tilt independent `amplitudes` y ~ CN(0, v), (frames, ...), of which a frame receives E = sum |y + m|^2.

    The `offsets` m are a line of sight. A tilted amplitude is CN(-m t v / (1 + t v), v / (1 + t v)), and its density
    over the plain one is (1 + t v) exp(t |m|^2 / (1 + t v) - t |y + m|^2). `uniforms` choose the part of the mixture.
    Return the amplitudes; the weights, each the plain density over the mixture's; and the next `Tilt.shares`.
    """
    shrink = 1 + variances * tilt.drawn_strengths(uniforms)[:, None, None]
    drawn = amplitudes / np.sqrt(shrink) - offsets * (1 - 1 / shrink)

    strengths = tilt.strengths
    growths = 1 + strengths[:, None, None, None] * variances
    normalisers = np.log(growths) + strengths[:, None, None, None] * np.abs(offsets) ** 2 / growths
    energies = np.square(np.abs(drawn + offsets)).reshape(len(drawn), -1).sum(axis=1)
    log_ratios = normalisers.reshape(STEPS, len(drawn), -1).sum(axis=2).T - strengths * energies[:, None]
    with np.errstate(divide="ignore"):
        log_parts = log_ratios + np.log(_FIRST_SHARES if tilt.shares is None else tilt.shares)
    log_mixtures = np.logaddexp.reduce(log_parts, axis=1)
    return drawn, np.exp(np.minimum(-log_mixtures, 700)), np.exp(log_parts - log_mixtures[:, None])
