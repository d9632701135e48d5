"""A study's part of the chain: it draws bits, channels and noise, sends the frames, and counts the errors."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otfs_jit import Array
from otfs_link.link.channel.draws import from_sample
from otfs_link.link.counting import RECORD, count_errors, estimate_energies
from otfs_link.link.scenario import Scenario
from otfs_link.ops.arrays import blank
from otfs_link.ops.streams import FrameStreams
from otfs_link.phy.chain import Chain, Observations
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.phy.channel.propagation.noise import NoiseBatch
from otfs_link.phy.estimation.estimators import Truth
from otfs_link.phy.propagation import Arrival, Propagation, SyncErrors
from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.receivers.decisions import Decisions, Iteration
from otfs_link.phy.waveform.signal import Signal


class TrialPoint(NamedTuple):
    """One receiver at one SNR, and its `row` among a trial's records."""

    chain: Chain
    snr_db: float
    row: int


class Sent(NamedTuple):
    """The information bits, and what arrives of them. Nothing is sent to a limit that needs only the channel."""

    propagation: Propagation
    info: Array | None = None
    arrival: Arrival | None = None


class Received(NamedTuple):
    """The `frames` behind the front end, and their noise variance. Beside them stands what the receiver is not told."""

    frames: Signal
    noise: Array
    info: Array | None
    truth: Truth
    sync_errors: SyncErrors | None = None


def _needs_signal(chain: Chain) -> bool:
    return not chain.is_limit or any(step.affects_limit for step in chain.receive_steps)


def _sharing(points: list[TrialPoint], key: Callable[[Chain, float], Hashable]) -> Iterable[list[TrialPoint]]:
    """The points, in groups of the same key."""
    groups: dict[Hashable, list[TrialPoint]] = {}
    for point in points:
        groups.setdefault(key(point.chain, point.snr_db), []).append(point)
    return groups.values()


def _propagation_key(chain: Chain, _: float) -> Hashable:
    return (chain.transmitter, chain.sync.taps) if chain.sync else chain.layout.grid


def _estimator_key(chain: Chain, _: float) -> Hashable:
    return chain.estimator.name, chain.receiver.csi_error_db, chain.receiver.correct_cfo, chain.is_limit


class Trial:
    """One transmission of some frames, which pass `send`, `noisy_frames`, `Chain.observe` and `decode` in turn."""

    def __init__(self, scenario: Scenario, frames: Array, tilt: Tilt = PLAIN, transmission: int = 0) -> None:
        self._scenario = scenario
        if (transport := scenario.tables.transport) and scenario.runs_on:
            tilt = replace(tilt, starts_s=tuple(np.arange(transport.transmissions) * transport.round_trip_ms / 1e3))
        self._tilt = tilt.for_frames(frames) if tilt.strength else tilt
        self._streams = FrameStreams(scenario.seed, frames, transmission)
        self._channels = scenario.draw_channels(self._streams, self._tilt)
        self.weights = self._channels.weights
        self._noise = NoiseBatch(self._streams, scenario.tables.antennas.receive)

    def propagation(self, chain: Chain) -> Propagation:
        channels = self._channels
        if self._tilt.strength and (window := chain.layout.geometry.window):
            # A tilt deepens the fade from time 0 on, and this frame has its middle there.
            channels = from_sample(channels, self._scenario.grid, window.middle)
        return self._scenario.propagation(chain, channels, self._noise, self._streams)

    def send(self, chain: Chain, propagation: Propagation) -> Sent:
        info = chain.transmitter.random_info(self._streams)
        return Sent(propagation, info, propagation.arrival(chain, chain.transmit(info, propagation.draws)))

    def noisy_frames(self, chain: Chain, sent: Sent, snr_db: float) -> Received:
        """Add the noise of one SNR, and run the front end."""
        propagation, info, arrival = sent
        variance = 10 ** (-snr_db / 10)
        noise = np.full(self.weights.size, variance)
        if arrival is None:
            no_antennas = Signal(chain.layout, blank((noise.size, 0, 1, 1)), np.ones(noise.size))
            return Received(no_antennas, noise, None, chain.effective(Truth(propagation.channels, propagation.draws)))
        sampling = propagation.sampled(arrival, variance)
        frames = chain.front_end(sampling.signal, propagation.draws)
        truth, sync_errors = propagation.truth(sampling, frames)
        return Received(frames, noise, info, chain.effective(truth), sync_errors)

    def decode(self, chain: Chain, received: Received, observations: Observations, snr_db: float,
               trace: list[Iteration] | None = None) -> Array:  # fmt: skip
        """The frames' records. With HARQ, those that fail are sent again."""
        frames = np.arange(self.weights.size)
        records = np.zeros(frames.size, RECORD)
        records["weight"] = self.weights
        decisions = Decisions(chain.transmitter, frames.size, is_limit=chain.is_limit)
        decisions.trace = trace
        _run_receiver(chain, received, observations, decisions, frames, records)
        count_errors(decisions, received.info, records)
        records["first_error"] = records["frame_error"]
        trial = self
        for _ in range(1, chain.transmitter.transmissions):
            if not (failed := ~decisions.solved[frames]).any():
                break
            frames = frames[failed]
            decisions.retransmit(frames)
            trial = trial._retransmission(failed)
            _run_receiver(chain, *trial.observed(chain, snr_db), decisions, frames, records)
            if not self._scenario.runs_on:
                records["weight"][frames] *= trial.weights
        if decisions.transmission:
            count_errors(decisions, received.info, records)
        records["iterations"] = decisions.iterations
        return records

    def run_points(self, points: list[TrialPoint], on_step: Callable[[list[TrialPoint]], None]) -> Array:
        """The records of these points, (points, frames). They share all work that they can, by the order of the loops.

        After each step, `on_step` gets the points that use its result.
        """
        records = np.zeros((len(points), self.weights.size), RECORD)
        for same_pulse in _sharing(points, _propagation_key):
            propagation = self.propagation(same_pulse[0].chain)
            on_step(same_pulse)
            for same_frames in _sharing(same_pulse, lambda chain, _: (chain.transmitter, _needs_signal(chain))):
                sender = same_frames[0].chain
                sent = self.send(sender, propagation) if _needs_signal(sender) else Sent(propagation)
                on_step(same_frames)
                for same_snr in _sharing(same_frames, lambda _, snr_db: snr_db):
                    received = self.noisy_frames(sender, sent, same_snr[0].snr_db)
                    on_step(same_snr)
                    for same_csi in _sharing(same_snr, _estimator_key):
                        observations = same_csi[0].chain.observe(received.frames, received.noise, received.truth)
                        on_step(same_csi)
                        for point in same_csi:
                            records[point.row] = self.decode(point.chain, received, observations, point.snr_db)
                            on_step([point])
        return records

    def observed(self, chain: Chain, snr_db: float) -> tuple[Received, Observations]:
        received = self.noisy_frames(chain, self.send(chain, self.propagation(chain)), snr_db)
        return received, chain.observe(received.frames, received.noise, received.truth)

    def run_chain(self, chain: Chain, snr_db: float) -> Array:
        """The records of one point."""
        return self.decode(chain, *self.observed(chain, snr_db), snr_db)

    def run(self, receiver: Receiver, snr_db: float) -> Array:
        return self.run_chain(self._scenario.chain(receiver), snr_db)

    def _retransmission(self, failed: Array) -> "Trial":
        stacked = self._channels.stacked
        tilt = self._tilt if self._scenario.runs_on else replace(self._tilt, shares=stacked and stacked.shares)
        return Trial(self._scenario, self._streams.numbers[failed], tilt.of(failed), self._streams.transmission + 1)


def _run_receiver(
    chain: Chain, received: Received, observations: Observations, decisions: Decisions, frames: Array, records: Array
) -> None:
    """Run the receiver on one transmission of these `frames` of the `decisions` and the `records`."""
    chain.receive(observations, decisions, frames, received.frames.timings)
    records["transmissions"][frames] += 1
    if (errors := received.sync_errors) is not None:
        records["missed"][frames] += errors.is_missed
        records["timing_error"][frames] += errors.samples**2
        records["frequency_error"][frames] += errors.hertz**2
    if any(estimate for _, estimate in decisions.channel_estimates):
        energies = estimate_energies(chain, received.truth, observations, decisions, frames)
        records["estimate_error"][frames] += energies[:, 0]
        records["channel_energy"][frames] += energies[:, 1]
