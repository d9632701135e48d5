"""What a receiver is given, and the detectors that it can run on that."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, aligned, for_user
from otfs_link.base.checks import as_array, one_of, variance_array
from otfs_link.ops.arrays import per_frame, public, unpack
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.propagation.exact import check_count, checked_channels
from otfs_link.phy.channel.propagation.responses import impulse_response_of, joint_response
from otfs_link.phy.channel.realisation import Realisation, antenna_shape, copied, on_grid
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.detection.lmmse import lmmse
from otfs_link.phy.detection.rake.delay_time import RakeOptions, Start
from otfs_link.phy.detection.rake.detector import initial_estimate, rake_from, suits_rake
from otfs_link.phy.detection.rake.variance import NpiCalibration, npi_variances
from otfs_link.phy.detection.single_tap import single_tap
from otfs_link.phy.estimation.csi import Csi
from otfs_link.phy.receivers.decisions import BatchEstimate
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.waveform.base import Waveform
from otfs_link.phy.waveform.symbols import Symbols, as_symbols


class ObservedPilots(NamedTuple):
    """Arrays (M, N), with any antennas in front: among the symbols, or for an embedded pilot among the samples."""

    sent: Array
    """Zero where there is no pilot. With several antennas it includes each one's share of the power."""
    received: Array
    heard: Array
    """The mask of where `received` holds the delayed pilots, and none of the data but what Doppler leaks."""


class _Usage(NamedTuple):
    """An observation's `frames` among those of the decisions, whose `log` tells a study which estimate to measure."""

    log: list[tuple[Array, BatchEstimate | None]]
    frames: Array
    estimate: BatchEstimate | None


class BatchObservation(ReceivedFrames):
    """A batch of received frames, and what `csi` lets a receiver know of their channels. Frames are the first axis."""

    _usage: _Usage | None = None

    def __getitem__(self, frames: Array | slice) -> Self:
        """The observation of the frames that a mask or a slice picks."""
        part = super().__getitem__(frames)
        part._usage = self._usage and self._usage._replace(frames=self._usage.frames[frames])
        return part

    def _logged(self, log: list[tuple[Array, BatchEstimate | None]], frames: Array) -> "BatchObservation":
        """A copy for one receiver, which is taken to use this estimate until it turns to another."""
        own = BatchObservation(self.samples, self.csi, self.layout, self.constellation)
        is_estimate = self.csi.arrived is not None or isinstance(self.csi.error, np.ndarray)
        estimate = BatchEstimate(frames, self.csi.whole_response) if is_estimate else None
        own._usage = _Usage(log, frames, estimate)
        own._log_use()
        return own

    def _log_use(self) -> None:
        if self._usage:
            self._usage.log.append((self._usage.frames, self._usage.estimate))

    def _with_csi(self, blocks: Array, csi: Csi) -> "BatchObservation":
        other = BatchObservation(blocks, csi, self.layout, self.constellation)
        return other._logged(self._usage.log, self._usage.frames) if self._usage else other

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @property
    def qam(self) -> int:
        return 1 << self.constellation.bits

    @property
    def points(self) -> Array:
        """The constellation, as `qam_points` gives it."""
        return self.constellation.points.copy()

    @property
    def needs_log_map(self) -> bool:
        """Max-log LLRs would cost 0.1 dB: on OFDM's faded subcarriers, and where points lie unevenly."""
        return self.layout.on_subcarriers or not self.constellation.is_uniform

    @property
    def waveform(self) -> Waveform:
        """The waveform as it is sent, with what the study has derived, such as AFDM's `c1`.

        `modulate` and `demodulate` take it.
        """
        return self.layout.waveform

    @property
    def received(self) -> Array:
        """The samples (frames, samples) in time order, without prefixes and embedded pilots. Antennas add an axis."""
        blocks = unpack(self.data, self.layout.blocks) * per_frame(self.csi.response.scale)
        return for_user(public(self.layout.guard.in_time_order(blocks)))

    @property
    def channels(self) -> list[Realisation]:
        self._log_use()
        if self.layout.is_periodic:  # The channel then lies between the frame and its whitened form.
            return [impulse_response_of(self.csi.response[frame : frame + 1]) for frame in range(len(self))]
        assert self.csi.channels is not None
        return [on_grid(copied(self.csi.channels(index)), self.grid) for index in self.csi.indices.tolist()]

    @property
    def noise_variances(self) -> Array:
        """Each frame's. They include an estimate's expected error, and the distortion of real radios."""
        return for_user(self.white_noise * self.response.scale**2)

    @property
    def arrived(self) -> Array:
        """The `samples` with all their pilots."""
        return self.samples if self.csi.arrived is None else self.csi.arrived[self.csi.indices]

    @property
    def pilots(self) -> ObservedPilots:
        """What an estimator of your own needs. Its `received` has the frames in front."""
        layout = self.layout
        if layout.pilots is None:
            raise RuntimeError('this frame has no pilots; give the receiver csi = "estimated" or "data-aided"')
        if self._usage:  # The receiver is about to make an estimate of its own.
            self._usage.log.append((self._usage.frames, None))
        if layout.embedded:
            received = unpack(self.arrived, layout.blocks)
        else:
            received = layout.transform.unpack(
                layout.from_blocks(aligned(self.arrived[:, :, : layout.rows], self.arrived.dtype))
            )
        sent = public(layout.pilots.values[None])[0] * (layout.data_gain / layout.layers**0.5)
        arrays = sent, public(received * per_frame(self.response.scale)), layout.pilots.mask.copy()
        return ObservedPilots(*map(for_user, arrays))

    def with_channel(
        self, channels: Sequence[Realisation], noise_variance: ArrayLike | None = None
    ) -> "BatchObservation":
        """The same samples with your own estimate of each frame's channel, whose NMSE a study then shows.

        `noise_variance` is one number, or one for each frame. Without it the noise stays as it was.
        """
        layout, old = self.layout, self.csi
        channels = checked_channels("channels", channels, self.grid)
        check_count("channels", channels, len(self), "frames")
        if antenna_shape(channels[0]) != (antennas := (old.response.receive, old.response.transmit)):
            raise ValueError("channel must be for {} receive and {} transmit antennas".format(*antennas))
        last_tap = layout.pilots.taps - 1 if layout.pilots else layout.geometry.grid.reach
        response = joint_response(channels, layout.geometry, last_tap, old.response.scale)
        csi = Csi(response, old.noise, np.arange(len(self)), channels.__getitem__, self.arrived)
        if noise_variance is None:
            csi = replace(csi, distortion=old.distortion)
        else:
            noise = variance_array(as_array("noise_variance", noise_variance), (len(self),)) * layout.data_gain**2
            csi = replace(csi, noise=response.usable_noise(noise / response.scale**2))
        samples = layout.without_embedded(self.arrived)
        return self._with_csi(aligned(samples, samples.dtype), replace(csi, block_phases=old.block_phases))

    def single_tap(self) -> Symbols:
        """Unbiased estimates from the single-tap MMSE equaliser, which takes each block's channel as static."""
        self._log_use()
        return self.distorted(single_tap(self))

    def lmmse(
        self, prior: Symbols | ArrayLike | None = None, variance: ArrayLike | None = None, *, exact: bool = False
    ) -> Symbols:
        """Cancel the `prior` means, filter by LMMSE, and remove the bias: extrinsic estimates.

        Unless `exact`, OFDM is filtered over a band of subcarriers, and filters that span blocks are shorter.
        """
        self._log_use()
        if prior is None and variance is not None:
            prior = np.zeros((len(self), *self.layout.symbols_shape))
        symbols = None if prior is None else as_symbols("prior", prior, variance, self.layout, len(self))
        return self.distorted(lmmse(self, symbols and self.distorted(symbols), exact=exact))

    def initial_estimate(self, start: Start = "block-mean") -> Symbols:
        """The Rake's first symbols: hard decisions on a single-tap equaliser. "block-start" is the paper's."""
        self._check_rake()
        return Symbols(self.layout, initial_estimate(self, one_of("start", start, get_args(Start))))

    def rake_sweep(
        self, symbols: Symbols | ArrayLike, relaxation: float = 1.0, calibration: NpiCalibration | None = None
    ) -> Symbols:
        """One iteration of Thaj and Viterbo's Algorithm 2 from these `symbols`.

        It gives the combiner's output c, and its post-MRC NPI variance: their (81), or with a `calibration` ours.
        """
        self._check_rake()
        self._log_use()
        options = _rake_options(relaxation)
        start = as_symbols("symbols", symbols, None if isinstance(symbols, Symbols) else 0, self.layout, len(self))
        rake = rake_from(start.packed, self, options)
        rake.sweep()
        if calibration is None:
            return Symbols(self.layout, rake.combined, npi_variances(rake.residual, self.response, self.layout.rows))
        calibration.follow(self, options).sweep()
        return Symbols(self.layout, rake.combined, calibration.variances(rake))

    def _check_rake(self) -> None:
        if not suits_rake(self.layout):
            raise ValueError(f'the Rake takes "otfs" and "otsm", not "{self.waveform.label}"')

    def refined(self, decoder: BatchDecoder) -> "BatchObservation":
        """The observation with the estimate of the channel or the phase noise that the last decoding allows, if any."""
        is_estimate = self.csi.arrived is not None
        if self.csi.refinable is None or not (is_estimate or decoder.estimates is not None):
            return self
        if decoder.frames.size != len(self):
            raise ValueError(f"the decoder has {decoder.frames.size} frames, and the observation {len(self)}")
        return self._with_csi(*self.csi.refinable.refined(self.csi.indices, *decoder.pilot_symbols()))


@functools.lru_cache(maxsize=64)
def _rake_options(relaxation: float) -> RakeOptions:
    return RakeOptions(relaxation=relaxation)


def unsolved_frames(observation: BatchObservation, decoder: BatchDecoder) -> tuple[BatchObservation, BatchDecoder]:
    """Both for the next turbo iteration: without the solved frames, and with any better channel estimate."""
    active = ~decoder.solved
    if not active.any():
        raise ValueError("every frame is solved; end the loop when solved.all()")
    decoder = decoder[active]
    return observation[active].refined(decoder), decoder
