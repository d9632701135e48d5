"""A study's part of the chain: it draws bits, channels and noise, sends the frames, and counts the errors."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from otfs_jit import Array, zeros
from otfs_link.channel.models.draws import from_sample
from otfs_link.channel.models.tilt import PLAIN, Tilt
from otfs_link.channel.propagation.batch import ChannelBatch
from otfs_link.channel.propagation.noise import NoiseBatch
from otfs_link.channel.propagation.response import Response, error_energies
from otfs_link.estimation.distortion import block_gains
from otfs_link.link.chain import Chain, Heard, Observations
from otfs_link.link.scenario import Scenario
from otfs_link.radio.pair import Digitised
from otfs_link.receivers.base import Receiver
from otfs_link.receivers.decisions import Decisions, Iteration
from otfs_link.streams import FrameStreams
from otfs_link.transmitter import Transmitter
from otfs_link.waveform.signal import Signal

# What is counted of a frame. The store keeps it as it is, so a new field needs a new format.
RECORD = np.dtype([
    ("frame_error", "u1"), ("codeword_errors", "<u4"), ("bit_errors", "<u4"), ("iterations", "<u4"),
    # Per sample, where the channel was estimated. The NMSE is the ratio of the two sums over frames.
    ("estimate_error", "<f8"), ("channel_energy", "<f8"),
    ("weight", "<f8"), ("transmissions", "u1"), ("first_error", "u1"), ("undetected", "u1"),
    # Of the synchroniser, summed over the transmissions: squared errors, in samples and in hertz.
    ("missed", "u1"), ("timing_error", "<f8"), ("frequency_error", "<f8"),
])  # fmt: skip


def _needs_signal(chain: Chain) -> bool:
    return not chain.is_limit or bool(chain.sync or chain.radios.keys.adc_bits)


def _observation_key(chain: Chain, snr_db: float) -> tuple[Any, ...]:
    return chain.transmitter, snr_db, chain.csi, chain.receiver.correct_cfo, chain.is_limit


class Trial:
    """One transmission of some frames. All receivers and SNRs share what it draws and sends.

    The first methods follow a frame: its `info` bits, the `received` signal, what a receiver may `observe`, and `run`.
    """

    def __init__(self, scenario: Scenario, frames: Array, tilt: Tilt = PLAIN, transmission: int = 0) -> None:
        self._scenario = scenario
        if (transport := scenario.tables.transport) and scenario.runs_on:
            tilt = replace(tilt, starts_s=tuple(np.arange(transport.transmissions) * transport.round_trip_ms / 1e3))
        self._tilt = tilt.for_frames(frames)
        self._streams = FrameStreams(scenario.seed, frames, transmission)
        self._channels = scenario.draw_channels(self._streams, self._tilt)
        self.weights = self._channels.weights
        self._noise = NoiseBatch(self._streams, scenario.tables.antennas.receive)
        self._media: dict[Any, Any] = {}
        self._infos: dict[Transmitter, Array] = {}
        self._arrivals: dict[Transmitter, Any] = {}
        self._received: dict[tuple[Transmitter, float], tuple[Heard, ChannelBatch]] = {}
        self._observed: dict[tuple[Any, ...], Observations] = {}

    def _medium(self, chain: Chain) -> Any:
        """A `Medium`, which all receivers of one pulse share, or a `BurstMedium`."""
        if (key := chain.transmitter if chain.sync else chain.layout.grid) not in self._media:
            channels = self._channels
            if self._tilt.strength and (window := chain.layout.geometry.window):
                # A tilt deepens the fade from time 0 on, and this frame has its middle there.
                channels = from_sample(channels, self._scenario.grid, window.middle)
            self._media[key] = self._scenario.medium(chain, channels, self._noise, self._streams)
        return self._media[key]

    def info(self, transmitter: Transmitter) -> Array:
        if transmitter not in self._infos:
            self._infos[transmitter] = transmitter.random_info(self._streams)
        return self._infos[transmitter]

    def _arrival(self, chain: Chain) -> Any:
        if chain.transmitter not in self._arrivals:
            self._arrivals[chain.transmitter] = self._medium(chain).arrival(chain, self.info(chain.transmitter))
        return self._arrivals[chain.transmitter]

    def received(self, chain: Chain, snr_db: float) -> tuple[Heard, ChannelBatch]:
        """Through the transmitter, the medium and the front end; and the true channels. The latest SNR's is kept."""
        transmitter = chain.transmitter
        medium = self._medium(chain)
        if (transmitter, snr_db) not in self._received:
            heard = chain.front_end(medium.noisy(self._arrival(chain), 10 ** (-snr_db / 10)), medium.radios)
            self._received = {(transmitter, snr_db): (heard, medium.channels(heard))}
        return self._received[transmitter, snr_db]

    def observe(self, chain: Chain, snr_db: float) -> Observations:
        noise = np.full(self.weights.size, 10 ** (-snr_db / 10))
        medium = self._medium(chain)
        if not _needs_signal(chain):  # it gets a signal of no antennas
            nothing = Heard(Digitised(Signal(chain.layout, zeros((noise.size, 0, 1, 2, 1)), np.ones(noise.size))))
            return chain.observe(nothing.frames, noise, medium.channels(nothing), medium.radios)
        if (key := _observation_key(chain, snr_db)) not in self._observed:
            heard, channels = self.received(chain, snr_db)
            if chain.sync and chain.csi == "perfect":
                noise += medium.unexplained(heard.timings, channels)
            self._observed = {key: chain.observe(heard.frames, noise, channels, medium.radios)}
        return self._observed[key]

    def shared_steps(self, chain: Chain, snr_db: float) -> Iterator[Hashable]:
        """Take the steps before the receiver one at a time. Each yields a key, which all points that share it have."""
        yield self._medium(chain)
        if _needs_signal(chain):
            self._arrival(chain)
            yield chain.transmitter
            self.received(chain, snr_db)
            yield chain.transmitter, snr_db
            self.observe(chain, snr_db)
            yield _observation_key(chain, snr_db)

    def _send(self, chain: Chain, snr_db: float, decisions: Decisions, frames: Array, outcomes: Array) -> None:
        """This trial's frames are these `frames` of the `decisions` and the `outcomes`."""
        observations = self.observe(chain, snr_db)
        timings = self.received(chain, snr_db)[0].timings if chain.sync else None
        chain.receive(observations, decisions, frames, timings)
        if not (self._streams.transmission and self._scenario.runs_on):
            outcomes["weight"][frames] *= self.weights
        outcomes["transmissions"][frames] += 1
        if timings is not None:
            outcomes["missed"][frames] += ~timings.found
            for name, errors in zip(
                ("timing_error", "frequency_error"), self._medium(chain).errors(timings), strict=True
            ):
                outcomes[name][frames] += errors**2
        if any(estimate for _, estimate in decisions.channel_estimates):
            errors, energies = self._estimate_energies(chain, snr_db, decisions, frames).T
            outcomes["estimate_error"][frames] += errors
            outcomes["channel_energy"][frames] += energies

    def run(self, receiver: Receiver, snr_db: float, trace: list[Iteration] | None = None) -> Array:
        """The frames' records. With HARQ, those that fail are sent again."""
        return self.run_chain(self._scenario.chain(receiver), snr_db, trace)

    def run_chain(self, chain: Chain, snr_db: float, trace: list[Iteration] | None = None) -> Array:
        frames = np.arange(self.weights.size)
        outcomes = np.zeros(frames.size, RECORD)
        outcomes["weight"] = 1
        decisions = Decisions(chain.transmitter, frames.size, is_limit=chain.is_limit)
        decisions.trace = trace
        self._send(chain, snr_db, decisions, frames, outcomes)
        self._count_errors(decisions, outcomes)
        outcomes["first_error"] = outcomes["frame_error"]
        trial = self
        while (
            decisions.transmission + 1 < chain.transmitter.transmissions and (failed := ~decisions.solved[frames]).any()
        ):
            frames = frames[failed]
            decisions.retransmit(frames)
            trial = trial._retransmission(failed)
            trial._send(chain, snr_db, decisions, frames, outcomes)
        if decisions.transmission:
            self._count_errors(decisions, outcomes)
        outcomes["iterations"] = decisions.iterations
        return outcomes

    def _retransmission(self, failed: Array) -> "Trial":
        stacked = self._channels.stacked
        tilt = self._tilt if self._scenario.runs_on else replace(self._tilt, shares=stacked and stacked.shares)
        return Trial(self._scenario, self._streams.numbers[failed], tilt.of(failed), self._streams.transmission + 1)

    def _count_errors(self, decisions: Decisions, outcomes: Array) -> None:
        transmitter = decisions.format
        if decisions.mutual_information is not None:
            outcomes["frame_error"] = ~decisions.solved
            return
        is_missed = outcomes["missed"] == outcomes["transmissions"]
        outcomes["bit_errors"] = errors = transmitter.bit_errors(decisions.info, self.info(transmitter))
        outcomes["frame_error"] = (errors > 0) | (transmitter.has_crc & ~decisions.solved) | is_missed
        outcomes["undetected"] = (errors > 0) & transmitter.has_crc & decisions.solved
        outcomes["codeword_errors"] = 0
        if decisions.code is not None and decisions.state is not None and errors.any():
            outcomes["codeword_errors"] = decisions.code.codeword_errors(decisions.state, self.info(transmitter))

    def _true_responses(self, chain: Chain, snr_db: float) -> list[tuple[slice, Response]]:
        """The true channels, as they act on the signal that the receiver is given."""
        if chain.csi == "perfect":
            return [(run, observation.response) for run, observation in self.observe(chain, snr_db)]
        channels = self.received(chain, snr_db)[1]
        runs = [(run, spectra.response) for run, spectra in channels.runs(chain.layout.geometry)]
        if chain.radios.distort:
            gains = block_gains(chain.radios, self._medium(chain).radios, chain.layout)
            runs = [(run, response.turned(gains[run])) for run, response in runs]
        if chain.shift:
            of_runs: Any = [observation.csi.shifts for _, observation in self.observe(chain, snr_db)]
            shifts = np.hstack(of_runs)
            runs = [(run, response.shifted(-shifts[run])) for run, response in runs]
        return runs

    def _estimate_energies(self, chain: Chain, snr_db: float, decisions: Decisions, frames: Array) -> Array:
        """(frames, 2): those of the error of the channel estimate that each frame used last, and of its channel."""
        runs = self._true_responses(chain, snr_db)
        whole = self.received(chain, snr_db)[1].runs(chain.layout.geometry)
        beyond_taps = np.concatenate([each.response.unmodelled * each.response.scale**2 for _, each in whole])
        used = np.full(decisions.solved.size, None)
        for own, estimate in decisions.channel_estimates:
            used[own] = estimate
        energies = np.zeros((frames.size, 2))
        for estimate in filter(None, set(used)):
            own = np.searchsorted(frames, estimate.frames)
            is_used = used[estimate.frames] == estimate
            for run, truth in runs:
                if (last := is_used & (run.start <= own) & (own < run.stop)).any():
                    energies[own[last]] = error_energies(estimate.response[last], truth[own[last] - run.start])
            energies[own[is_used]] += beyond_taps[own[is_used], None]
        return energies
