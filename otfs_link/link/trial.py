"""One frame: its bits, channel and noise are made once, and shared by every receiver and SNR."""

from functools import cached_property

import numpy as np

from otfs_jit.memory import Array
from otfs_link.channel.antennas import Antennas
from otfs_link.channel.draws import draw_channels
from otfs_link.channel.noise import add_noise, unit_noise
from otfs_link.channel.response import MOST_NOISE, Response
from otfs_link.channel.terms import channel_terms
from otfs_link.link.decoding import FrameDecoder
from otfs_link.link.front_end import Seen, estimate_energies, with_estimated_channel
from otfs_link.link.link import Link
from otfs_link.link.outcome import Iteration, Outcome, Replay
from otfs_link.link.receiver import Receiver
from otfs_link.link.receivers.outage import OutageLimit
from otfs_link.link.transmitter import Sent, bit_places
from otfs_link.waveform.layout import Layout, Timing
from otfs_link.waveform.planes import from_planes
from otfs_link.waveform.qam import map_bits
from otfs_link.waveform.row_fft import row_width

_CHANNEL, _BITS, _NOISE = range(3)
_ONE_ANTENNA = Antennas()


class Trial:
    """Frame `index` depends on the link's seed and the index alone, and on the `tilt` of importance sampling."""

    def __init__(self, link: Link, index: int, tilt: float = 0.0) -> None:
        self._link, self._index = link, index
        draws = draw_channels(link.channel, link.grid, _ONE_ANTENNA, [index], [self._rng(_CHANNEL)], tilt)
        self.channel, self.weight = draws[0], float(draws.weights[0])
        self._responses: dict[Timing, Response] = {}
        self._signals: dict[Layout, tuple[Sent, Array]] = {}
        self._last_seen: tuple[tuple[Layout, float], Seen] | None = None

    def _rng(self, purpose: int) -> np.random.Generator:
        seeds = np.random.SeedSequence(self._link.seed, spawn_key=(purpose, self._index))
        return np.random.Generator(np.random.SFC64(seeds))

    @cached_property
    def _noise(self) -> Array:
        grid = self._link.grid
        return unit_noise(self._rng(_NOISE), grid.delay_bins, grid.doppler_bins, row_width(grid.doppler_bins))

    def _response(self, layout: Layout) -> Response:
        if layout.timing not in self._responses:
            terms = channel_terms(self.channel, layout.grid, layout.timing, self._link.spread.last_tap)
            self._responses[layout.timing] = Response(terms)
        return self._responses[layout.timing]

    def _signal(self, layout: Layout) -> tuple[Sent, Array]:
        """What is sent, and what arrives before noise."""
        if layout not in self._signals:
            sent = self._link.transmitter(layout).send(self._rng(_BITS))
            self._signals[layout] = sent, self._response(layout).apply(sent.blocks)
        return self._signals[layout]

    def _noise_variance(self, layout: Layout, snr_db: float) -> float:
        return min(10 ** (-snr_db / 10) / self._response(layout).scale ** 2, MOST_NOISE)

    def _received(self, layout: Layout, snr_db: float) -> Array:
        return add_noise(self._signal(layout)[1], self._noise, self._noise_variance(layout, snr_db))

    def _see(self, layout: Layout, snr_db: float) -> Seen:
        if self._last_seen is None or self._last_seen[0] != (layout, snr_db):
            link, response, received = self._link, self._response(layout), self._received(layout, snr_db)
            noise = response.usable_noise(self._noise_variance(layout, snr_db))
            if layout.pilot_taps:
                doppler = link.spread.max_doppler_bins
                seen = with_estimated_channel(received, noise, layout, link.qam, doppler, response.scale)
            else:
                seen = Seen(received, response, noise, layout, link.qam, self.channel, response.scale)
            self._last_seen = (layout, snr_db), seen
        return self._last_seen[1]

    def run(self, receiver: Receiver, snr_db: float, trace: list[Iteration] | None = None) -> Outcome:
        link, layout = self._link, self._link.layout(receiver)
        response = self._response(layout)
        if isinstance(receiver, OutageLimit):
            noise = response.usable_noise(self._noise_variance(layout, snr_db))
            return Outcome(receiver.fails(response, layout.rows, noise, link.info_bits(receiver)), 0, 0, 0)
        seen, decoder = self._see(layout, snr_db), FrameDecoder(link.transmitter(layout), trace)
        iterations = receiver._run(seen, decoder)
        wrong = decoder.decisions() != self._signal(layout)[0].info
        bit_errors = int(np.count_nonzero(wrong if decoder.coded else wrong[..., : link.grid.doppler_bins]))
        codeword_errors = (
            int(wrong.reshape(link.codewords(receiver), -1).any(axis=1).sum()) if decoder.coded and bit_errors else 0
        )
        energies = estimate_energies(seen.response, response) if layout.pilot_taps else (0.0, 0.0)
        return Outcome(
            bit_errors > 0, codeword_errors, bit_errors, iterations, *(e * response.scale**2 for e in energies)
        )

    def replay(self, receiver: Receiver, snr_db: float) -> Replay:
        link, layout = self._link, self._link.layout(receiver)
        trace: list[Iteration] = []
        outcome, bits = self.run(receiver, snr_db, trace), self._signal(layout)[0].bits
        received = from_planes(self._received(layout, snr_db), link.grid.doppler_bins) * self._response(layout).scale
        return Replay(
            channel=self.channel,
            symbols=layout.symbol_matrix(map_bits(bits, link.qam)),
            bits=(bits.ravel()[bit_places(layout, link.qam)] < 0).astype(np.uint8),
            received=received.ravel(order="F"),
            iterations=trace,
            frame_error=outcome.frame_error,
            codeword_errors=outcome.codeword_errors,
            bit_errors=outcome.bit_errors,
            weight=self.weight,
        )
