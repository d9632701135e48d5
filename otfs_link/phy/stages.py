"""The base of all stages."""

import reprlib
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array
from otfs_link.base.checks import finite_array
from otfs_link.base.settings import Settings
from otfs_link.ops.arrays import public
from otfs_link.ops.grid import Grid
from otfs_link.phy.waveform.signal import Signal

End = Literal["transmitter", "receiver"]


class Stage(Settings):
    """Subclass this for a step of your own on the time signal: fields are its options, and `apply` does its work.

    `end` is "transmitter", before the channel, or "receiver", after the noise. Receivers are told nothing of a stage.
    """

    end: ClassVar[End]

    def apply(self, signal: Array, grid: Grid, rng: np.random.Generator) -> ArrayLike:
        """One frame, (samples,) complex128 with its prefixes, to the same. Several antennas add an axis in front.

        Take all randomness from `rng`, which depends on the seed, the frame and the transmission alone.
        """
        raise NotImplementedError


def as_stages(given: Any) -> list[Stage]:
    """A list of stages, from one or from a list. A class stands for its stage with the defaults."""
    stages = []
    for index, each in enumerate(given if isinstance(given, list | tuple) else [given]):
        stage = each() if isinstance(each, type) and issubclass(each, Stage) else each
        if not isinstance(stage, Stage):
            raise ValueError(f"must list objects of your subclasses of ol.Stage, in Python, not {reprlib.repr(each)}")
        name = f"stage {index}, {type(stage).__name__},"
        if (end := getattr(stage, "end", None)) not in get_args(End):
            raise ValueError(f'{name} must set end = "transmitter" or "receiver", not {end!r}')
        if type(stage).apply is Stage.apply:
            raise ValueError(f"{name} must define apply(signal, grid, rng)")
        stages.append(stage)
    return stages


def apply_stages(stages: Sequence[Stage], signal: Signal, rngs: Iterable[np.random.Generator]) -> Signal:
    """Each frame passes the stages in their order, and they draw in turn from its generator."""
    samples = signal.samples
    for frame, rng in zip(public(samples), rngs, strict=False):
        for stage in stages:
            name = f"what {type(stage).__name__}.apply returns"
            frame[...] = finite_array(name, stage.apply(frame.copy(), signal.layout.grid, rng), complex, frame.shape)
    return signal.of_samples(signal.layout, samples, signal.scale)
