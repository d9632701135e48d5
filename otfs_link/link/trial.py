"""A batch of frames: their bits, channels and noise are made once, and shared by every receiver and SNR."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from otfs_jit.memory import Array, zeros
from otfs_link import streams
from otfs_link.channel.models.draws import draw_channels, is_built_in
from otfs_link.channel.models.tilt import PLAIN, Tilt
from otfs_link.channel.propagation.expansion import paths_response, responses_of
from otfs_link.channel.propagation.noise import add_noise, unit_noise
from otfs_link.channel.propagation.response import MOST_NOISE, error_energies
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.detection.frames import Given, Seen
from otfs_link.dsp.row_fft import row_width
from otfs_link.link.link import Link
from otfs_link.link.outcome import OUTCOME, Frames, Iteration, Replay, public
from otfs_link.link.scenario import Scenario
from otfs_link.modulation.qam import map_bits
from otfs_link.receivers.base import Receiver
from otfs_link.receivers.decoder import Decisions, FrameDecoder
from otfs_link.transmitter import Transmitter
from otfs_link.waveform.layout import Layout

Runs = list[tuple[slice, Spectra]]


class Trial:
    """One transmission of the `frames`. Each depends on the seed and its number alone, and on the `tilt`."""

    def __init__(self, scenario: Scenario, frames: Array, tilt: Tilt = PLAIN, transmission: int = 0) -> None:
        self._scenario, self._frames, self._tilt, self._transmission = scenario, frames, tilt, transmission
        generators = streams.generators if is_built_in(scenario.channel) else streams.own_generators
        rngs = generators(scenario.seed, self._stream(streams.CHANNEL), frames)
        # A retransmission takes a file's next channel.
        numbers = (frames + transmission).tolist()
        self._draws = draw_channels(scenario.channel, scenario.grid, scenario.antennas, numbers, rngs, tilt)
        if scenario.spread.last_tap < scenario.grid.guard:
            self._draws = dataclasses.replace(self._draws, last_tap=scenario.spread.last_tap)
        self._runs: dict[Layout, Runs] = {}
        self._infos: dict[Transmitter, Array] = {}
        self._arrivals: dict[Transmitter, list[Array]] = {}
        self._last_seen: tuple[object, list[tuple[slice, Seen]]] = None, []

    def _stream(self, purpose: int) -> int:
        return purpose + streams.PURPOSES * self._transmission

    def _unit_noise(self, purpose: int, rows: int) -> Array:
        scenario, columns = self._scenario, self._scenario.grid.doppler_bins
        shape = scenario.antennas.receive, rows, row_width(columns)
        words = streams.random_words(scenario.seed, self._stream(purpose), self._frames, shape[0] * shape[1] * shape[2])
        return unit_noise(words.reshape(-1, *shape), columns)

    @cached_property
    def _block_noise(self) -> Array:
        return self._unit_noise(streams.NOISE, self._scenario.grid.delay_bins)

    def _noise(self, layout: Layout) -> Array:
        if not layout.seam.tail:
            return self._block_noise
        tail = self._unit_noise(streams.TAIL_NOISE, layout.seam.tail)
        tail[..., : layout.blocks - 1] = 0
        return np.concatenate([self._block_noise, tail], axis=2)

    def _channels(self, layout: Layout) -> Runs:
        """The true responses, in runs of frames that have the same form."""
        if layout not in self._runs:
            draws, last_tap = self._draws, self._scenario.spread.last_tap
            if draws.stacked is None:
                responses = list(responses_of([draws[i] for i in range(len(draws))], layout, last_tap))
            else:
                responses = [(slice(None), paths_response(*draws.stacked, layout, last_tap, draws.max_doppler_bins))]
            self._runs[layout] = [(own, Spectra(response)) for own, response in responses]
        return self._runs[layout]

    def _info(self, sender: Transmitter) -> Array:
        if sender not in self._infos:
            self._infos[sender] = sender.random_info(self._scenario.seed, self._frames)
        return self._infos[sender]

    def _received(self, sender: Transmitter, snr_db: float) -> Iterator[tuple[slice, Spectra, Array, Array]]:
        """Each run with its received signal and its noise variances."""
        runs, noise = self._channels(sender.layout), self._noise(sender.layout)
        if sender not in self._arrivals:
            blocks = sender.blocks(self._info(sender), self._transmission)
            self._arrivals[sender] = [spectra.response.apply(blocks[own]) for own, spectra in runs]
        for (own, spectra), arrival in zip(runs, self._arrivals[sender], strict=True):
            variances = self._variances(spectra, snr_db)
            yield own, spectra, add_noise(arrival, noise[own], variances), variances

    @staticmethod
    def _variances(spectra: Spectra, snr_db: float) -> Array:
        return np.minimum(10 ** (-snr_db / 10) / spectra.response.scale**2, MOST_NOISE)

    def _see(self, link: Link, snr_db: float) -> Iterator[tuple[slice, Seen]]:
        sender, indices = link._sender, np.arange(self._frames.size)
        if link.receiver._needs_signal:
            runs = self._received(sender, snr_db)
        else:
            nothing = zeros((indices.size, 0))
            runs = ((own, s, nothing[own], self._variances(s, snr_db)) for own, s in self._channels(sender.layout))
        for own, spectra, received, variances in runs:
            noise = spectra.response.usable_noise(variances)
            if link.receiver.csi == "perfect":
                yield own, Seen(received, spectra, noise, sender.layout, sender.qam, Given(self._draws, indices[own]))
                continue
            for part, seen in link._estimated(received, noise, spectra.response.scale):
                frames = range(indices.size)[own][part]
                yield slice(frames.start, frames.stop), seen

    def _estimate_energies(self, layout: Layout, decoder: FrameDecoder) -> Array:
        """(frames, 2), for each frame's last estimate."""
        energies, pending = np.zeros((self._frames.size, 2)), np.ones(self._frames.size, bool)
        for chosen, estimate in reversed(decoder.decisions.responses):
            frames = np.searchsorted(decoder.chosen, chosen)
            if not (last := pending[frames]).any():
                continue
            for own, spectra in self._channels(layout):
                if frames[0] in (run := range(self._frames.size)[own]):
                    truth = spectra.response.of(frames[last] - run.start)
                    energies[frames[last]] = error_energies(estimate.of(last), truth)
            pending[frames] = False
        return energies

    def _transmit(self, link: Link, snr_db: float, decoder: FrameDecoder, outcomes: Array) -> None:
        key = link._sender, snr_db, link.receiver.csi, link.receiver._needs_signal
        if self._last_seen[0] != key:
            self._last_seen = key, list(self._see(link, snr_db))
        link._detect(self._last_seen[1], decoder)
        outcomes["weight"][decoder.chosen] *= self._draws.weights
        outcomes["transmissions"][decoder.chosen] += 1
        if decoder.decisions.responses:
            errors, energies = self._estimate_energies(link._layout, decoder).T
            outcomes["estimate_error"][decoder.chosen] += errors
            outcomes["channel_energy"][decoder.chosen] += energies

    def _count_errors(self, decisions: Decisions, outcomes: Array) -> None:
        sender = decisions.format
        if decisions.information is not None:
            outcomes["frame_error"] = ~decisions.checked
            return
        outcomes["bit_errors"] = errors = sender.bit_errors(decisions.info, self._info(sender))
        outcomes["frame_error"] = (errors > 0) | (sender.has_crc & ~decisions.checked)
        outcomes["undetected"] = (errors > 0) & sender.has_crc & decisions.checked
        outcomes["codeword_errors"] = 0
        if sender.code is not None and decisions.state is not None and errors.any():
            outcomes["codeword_errors"] = sender.code.codeword_errors(decisions.state, self._info(sender))

    def _retransmission(self, failed: Array) -> "Trial":
        tilt = dataclasses.replace(self._tilt, shares=self._draws.shares).of(failed)
        return Trial(self._scenario, self._frames[failed], tilt, self._transmission + 1)

    def run(self, receiver: Receiver, snr_db: float, trace: list[Iteration] | None = None) -> Array:
        """The frames' outcomes, after all the transmissions that each needs."""
        link, outcomes = self._scenario.link(receiver), np.zeros(self._frames.size, OUTCOME)
        decisions = Decisions(link._sender, self._frames.size, is_limit=not receiver._needs_signal)
        decisions.trace, outcomes["weight"] = trace, 1
        self._transmit(link, snr_db, decoder := FrameDecoder(decisions), outcomes)
        self._count_errors(decisions, outcomes)
        outcomes["first_error"] = outcomes["frame_error"]
        last = self
        for _ in range(1, link.transmissions):
            if (arrived := decisions.checked[decoder.chosen]).all():
                break
            decoder = decoder.retransmission(~arrived)
            last = last._retransmission(~arrived)
            last._transmit(link, snr_db, decoder, outcomes)
        if decisions.transmission:
            self._count_errors(decisions, outcomes)
        outcomes["iterations"] = decisions.iterations
        return outcomes

    def frames(self, receiver: Receiver, snr_db: float) -> Frames:
        sender = self._scenario.link(receiver)._sender
        layout, bits = sender.layout, sender.bit_planes(self._info(sender))
        received = [
            layout.received_signal(planes) * spectra.response.scale[:, None, None]
            for _, spectra, planes, _ in self._received(sender, snr_db)
        ]
        return Frames(
            bits=(sender.in_symbol_order(bits) < 0).astype(np.uint8),
            symbols=public(layout.symbol_matrix(map_bits(bits, sender.qam))),
            received=public(np.concatenate(received)),
            channels=[self._draws[i] for i in range(self._frames.size)],
            weights=self._draws.weights,
        )

    def replay(self, receiver: Receiver, snr_db: float) -> Replay:
        """Of a trial of one frame."""
        trace: list[Iteration] = []
        (outcome,), sent = self.run(receiver, snr_db, trace), self.frames(receiver, snr_db)
        names = "frame_error", "codeword_errors", "bit_errors", "weight", "transmissions"
        counts = {name: outcome[name].item() for name in names}
        return Replay(sent.channels[0], sent.symbols[0], sent.bits[0], sent.received[0], trace, **counts)
