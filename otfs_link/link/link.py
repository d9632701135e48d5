"""The two ends of the chain, on plain arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, empty, for_user, from_user, is_on_device, running_on, to_device, zeros
from otfs_link.base.checks import as_array, bit_array, finite_array, whole_number
from otfs_link.base.limits import MAX_FRAMES
from otfs_link.errors import warn
from otfs_link.link.arguments import given_channels, given_noise, given_offset, given_source, given_spread
from otfs_link.link.assembly import Assembler
from otfs_link.link.devices import check_room, check_supported, in_batches
from otfs_link.link.doppler import check_doppler
from otfs_link.link.offsets import check_offsets, offsets_taps
from otfs_link.link.scan import Found, Scanner
from otfs_link.link.settings import LinkTables
from otfs_link.ops.arrays import public
from otfs_link.ops.devices import device_name, open_device
from otfs_link.ops.grid import reaching
from otfs_link.ops.streams import FrameStreams
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.propagation.retimed import Retiming, sampled
from otfs_link.phy.channel.realisation import Realisation
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.estimation.estimators import Truth
from otfs_link.phy.radio.draws import RadioDraws
from otfs_link.phy.radio.offsets import OffsetStep
from otfs_link.phy.receivers.decisions import Decisions
from otfs_link.phy.waveform.kinds import as_waveform
from otfs_link.phy.waveform.signal import Signal, Timings


@dataclass(frozen=True, eq=False)
class Reception:
    """`bits` (..., information bits); whether each frame is `solved`, which an uncoded one never is; the last
    `estimates` of its data symbols with their `variances`; and the receiver's `iterations`."""

    bits: Array
    solved: Array
    estimates: Array
    variances: Array
    iterations: Array
    _decisions: list[Decisions] = field(repr=False)


class Link:
    """A transmitter and its receiver, from a study's tables.

    Leading axes are a batch; several antennas add an axis in front of the samples.
    A receiver that estimates the channel is told its `spread`, which also sets AFDM's default chirp. The `seed` is
    for the random draws of the `radio` and any `stages`. On a `device` such as "cuda", it takes and gives tensors.

    >>> link = Link({"delay_bins": 8, "doppler_bins": 4, "guard": 2, "qam": 4}, receiver={"kind": "ofdm"})
    >>> link.information_bits, link.samples
    (64, 40)
    """

    @running_on(None)
    def __init__(
        self, frame: Any, code: Any = None, receiver: Any = None, *, antennas: Any = None, transport: Any = None,
        radio: Any = None, stages: Any = None, spread: Spread | None = None, seed: int = 1,
        device: Any = "cpu",
    ) -> None:  # fmt: skip
        given = {"code": code, "receiver": receiver, "antennas": antennas, "transport": transport}
        given |= {"radio": radio, "stages": stages}
        tables = LinkTables(frame=frame, seed=seed, **{name: each for name, each in given.items() if each is not None})
        tables = tables._for(tables.receiver)
        known = given_spread(spread, tables.receiver, tables.frame.grid)
        in_paths = tables.radio.without_timing if tables.receiver.sync == "preamble" else tables.radio
        check_offsets(in_paths, reaching(tables.frame.grid, known.reach), 0)
        self._assembler = Assembler(tables, known, open_ended=spread is None)
        self._chain = chain = self._assembler.chain(tables.receiver)
        check_doppler([chain])
        self.device = device_name(device)
        check_supported(self.device, tables, chain)
        check_room(open_device(self.device), chain)
        self._seed = tables.seed
        self._runs_on = tables.transport is not None and tables.transport.runs_on
        self._lead = chain.sync.preamble.samples if chain.sync else 0
        self.grid = chain.layout.grid
        self.antennas = tables.antennas
        self.receiver = chain.receiver
        self.spread = chain.spread
        self.waveform = chain.layout.waveform
        self.points = chain.transmitter.constellation.points.copy()
        self.samples = chain.transmitter.samples + math.ceil(tables.radio.latest_offset_samples) * bool(chain.sync)
        """The samples of a frame with its prefixes. A preamble adds its own, and room for the radio's timing offset."""
        self.information_bits = chain.transmitter.info_bits
        self.codewords = chain.transmitter.codewords
        self.capacity = chain.transmitter.capacity
        self.transmissions = chain.transmitter.transmissions
        self.energy_per_bit = chain.transmitter.energy_per_bit
        """Eb / Es, counting the preamble, prefixes and pilots. The share of the frame that filler takes is left out."""
        self.bits_per_sample = chain.transmitter.bits_per_sample
        """Information bits for each sample sent, with a pulse's roll-off: bit/s/Hz."""
        self.amplifier = chain.radios.amplifier.point
        """The operating point of the `radio`'s amplifier: `.backoff_db`, `.aclr_db`, `.evm_percent` and
        `.spectrum_db`."""
        is_fitted = self.waveform != as_waveform(self.receiver.waveform)
        self._guesses_chirp = spread is None and self.waveform.kind == "afdm" and is_fitted
        if tables.radio.has_offsets:
            last_tap = offsets_taps(in_paths, tables.frame.grid, chain.spread.last_tap - known.last_tap)
            offsets = OffsetStep(last_tap, self.samples, bool(chain.sync))
            self._chain = replace(chain, transmit_steps=[*chain.transmit_steps, offsets])

    def _draws(self, first_frame: int, batch: slice, transmission: int) -> RadioDraws:
        first = whole_number("first_frame", first_frame, 0, MAX_FRAMES)
        streams = FrameStreams(self._seed, first + np.arange(batch.start, batch.stop), transmission)
        radios = self._chain.radios.offsets, self._chain.radios.oscillators
        samples = self.samples + self.grid.longest_frame - self._chain.layout.guard.samples
        return RadioDraws(*radios, self.grid, streams, runs_on=self._runs_on, lead=self._lead, samples=samples)

    def _truth(self, channels: list[Realisation], draws: RadioDraws, timings: Timings | None) -> Truth:
        """What the frames have met: the steps, the user's `channels`, and a synchroniser's `timings`."""
        truth = self._chain.effective(Truth(ChannelBatch.of(channels), draws))
        if timings is None:
            return truth
        origins = self._lead + np.rint(draws.timings).astype(int)
        retiming = Retiming(timings.starts - draws.timings, -timings.corrections, -timings.corrections * origins)
        size = self.grid, self.spread.last_tap + 1, self._chain.layout.guard.samples
        channels = [sampled(each, retiming.of(i), *size, origins[i]) for i, each in enumerate(truth.channels)]
        return Truth(ChannelBatch.of(channels), draws)

    def transmit(self, bits: ArrayLike, transmission: int = 0, *, first_frame: int = 0) -> Array:
        """Bits (..., `information_bits`) to signals (..., `samples`) complex128, with prefixes and pilots.

        With HARQ, `transmission` counts from 0. Frames count from `first_frame`, on which all random draws depend.
        """
        chain = self._chain
        with running_on(open_device(self.device)):
            checked = bit_array("bits", from_user(bits), self.information_bits)
            transmission = whole_number("transmission", transmission, 0, self.transmissions - 1)
            flat = checked.reshape(-1, self.information_bits)
            signals = empty((len(flat), self.antennas.transmit, self.samples), complex)

            def send(batch: slice) -> None:
                draws = self._draws(first_frame, batch, transmission)
                signals[batch] = chain.transmit(chain.transmitter.info_of(flat[batch]), draws).samples

            in_batches(chain, len(flat), send)
            return for_user(public(signals).reshape(*checked.shape[:-1], *public(signals).shape[1:]))

    def _earlier_decisions(self, frames: int, previous: Reception) -> list[Decisions]:
        """The decisions of each batch of the `previous` transmission."""
        earlier = previous._decisions if isinstance(previous, Reception) else []
        formats = {(each.transmitter.info_bits, is_on_device(each.info)) for each in earlier}
        is_own = formats <= {(self.information_bits, self.device != "cpu")}
        if not is_own or sum(each.solved.size for each in earlier) != frames:
            raise ValueError("previous must be what this link's receive gave for the same frames")
        if any(each.transmission + 1 >= self.transmissions for each in earlier):
            raise ValueError(f"previous has used all {self.transmissions} of transport.transmissions")
        return earlier

    def _warn_of_a_studys_frames(self) -> None:
        if self._guesses_chirp:
            warn(
                "these frames have no prefixes, as a study's, but a study derives AFDM's c1 from its highest Doppler, "
                "which this link does not know; give it spread=study.channel.spread(study.frame.grid)"
            )
        stages = [stage for stage in self._assembler.tables.stages if stage.end == "receiver"]
        if stages or self._chain.radios.steps["receiver"]:
            warn(
                "these frames have no prefixes, as a study's, which have passed the receiver's stages and its radio; "
                "leave those out"
            )

    def _given_signals(self, received: ArrayLike) -> Array:
        """(..., samples) with prefixes, and with the preamble if they came with it."""
        shape = as_array("received", received).shape
        whole = (self.antennas.receive,) * (self.antennas.receive > 1) + (self.samples,)
        if self._chain.sync and shape[-len(whole) :] == whole:
            return finite_array("received", received, np.complex128)
        guard = self._chain.layout.guard
        if self._chain.sync and shape[-1:] not in [(guard.samples,), (guard.received_samples,)]:
            problem = f"received must have shape {whole}, or a batch of those, not {shape}"
            raise ValueError(f"{problem}; scan takes any length")
        signals = guard.given_signal("received", received, self.antennas.receive)
        if shape != signals.shape:
            self._warn_of_a_studys_frames()
        return signals

    def receive(
        self, received: ArrayLike, noise_variance: ArrayLike | None = None,
        channel: Realisation | Sequence[Realisation] | None = None, *,
        previous: Reception | None = None, first_frame: int = 0,
    ) -> Reception:  # fmt: skip
        """Signals (..., `samples`) to bits. `channel` is one for all frames, or a list with one for each.

        Signals may also come without prefixes, as `draw_frames` and `replay` give them.
        With HARQ, pass the result for the transmission before as `previous`, and the two are combined.
        """
        with running_on(open_device(self.device)):
            return self._receive(
                self._given_signals(from_user(received)), noise_variance, channel, previous, first_frame
            )

    def _receive(
        self,
        signals: Array,
        noise_variance: ArrayLike | None,
        channel: Any,
        previous: Reception | None,
        first_frame: int,
    ) -> Reception:
        chain = self._chain
        shape = signals.shape[: -2 if self.antennas.receive > 1 else -1]
        signals = to_device(signals).reshape(-1, self.antennas.receive, signals.shape[-1])
        frames = len(signals)
        noise = given_noise(noise_variance, shape, self.receiver)
        channels = given_channels(channel, frames, chain)
        bits = empty((frames, self.information_bits), np.int8)
        solved, iterations = np.empty(frames, bool), np.empty(frames, int)
        estimates = zeros((frames, *chain.layout.symbols_shape), complex)
        variances = zeros(estimates.shape, float) + np.inf  # A missed frame keeps this.

        def decode(decisions: Decisions, first: int, part: slice) -> None:
            """Decode a `part` of the frames of `decisions`, which begin at the `first` of all."""
            batch = slice(first + part.start, first + part.stop)
            draws = self._draws(first_frame, batch, decisions.transmission)
            signal = chain.front_end(Signal.of_samples(chain.layout, signals[batch]), draws)
            truth = self._truth(channels[batch], draws, signal.timings) if channels else None
            decisions.symbol_estimates = []
            chain.receive(chain.observe(signal, noise[batch], truth), decisions, np.r_[part], signal.timings)
            bits[batch] = chain.transmitter.bits_of(decisions.info[part])
            solved[batch], iterations[batch] = decisions.solved[part], decisions.iterations[part]
            for own, symbols in decisions.symbol_estimates:
                estimates[first + own], variances[first + own] = symbols.values, symbols.variances
            decisions.symbol_estimates, decisions.channel_estimates = [], []

        kept: list[Decisions] = []

        def begin(batch: slice) -> None:
            decode(
                decisions := Decisions(chain.transmitter, batch.stop - batch.start),
                batch.start,
                slice(0, decisions.solved.size),
            )
            kept.extend([decisions] * (self.transmissions > 1))

        def go_on(part: slice) -> None:
            decisions = kept[-1].copy()  # A part that runs out of memory must leave no trace.
            if not part.start:
                decisions.retransmit(np.arange(decisions.solved.size))
            decode(decisions, sum(each.solved.size for each in kept[:-1]), part)
            kept[-1] = decisions

        if previous is None:
            in_batches(chain, frames, begin)
        for earlier in [] if previous is None else self._earlier_decisions(frames, previous):
            kept.append(earlier)
            in_batches(chain, earlier.solved.size, go_on)
        by_frame = bits, solved, estimates, variances, iterations
        bits, solved, estimates, variances, iterations = (
            for_user(each.reshape(shape + each.shape[1:])[()]) for each in by_frame
        )
        return Reception(bits, solved, estimates, variances, iterations, kept)

    @running_on(None)
    def scan(self, samples: ArrayLike, max_frequency_offset_hz: float | None = None) -> list[Found]:
        """Find and decode every whole frame in `samples` of any length and scale, (samples,) or (antennas, samples).

        Offsets are searched up to the radio's highest, unless one is given, and at least to half a subcarrier.

        >>> frame = {"delay_bins": 32, "doppler_bins": 8, "guard": 3, "qam": 4}
        >>> receiver = {"kind": "lmmse", "csi": "data-aided", "sync": "preamble"}
        >>> link = Link(frame, receiver=receiver, spread=Spread(1, 0.5))
        >>> [found.start for found in link.scan(np.pad(link.transmit(np.ones(link.information_bits)), 100))]
        [100]
        """
        chain = self._assembler.scanning_chain(self.receiver, given_offset(max_frequency_offset_hz, self._chain))
        source = given_source(samples, self.antennas.receive)
        return list(Scanner(chain, source, chain.radios.offsets.clock_offset_ppm).frames())
