"""A transmitter and a receiver, on plain arrays. A study is a loop over them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit.memory import Array
from otfs_link.channel.models.base import Spread
from otfs_link.channel.propagation.expansion import responses_of
from otfs_link.channel.propagation.spectra import Spectra
from otfs_link.channel.realisation import Realisation
from otfs_link.checks import as_array, bit_array, whole_number
from otfs_link.detection.frames import Given, Seen
from otfs_link.dsp.planes import from_planes, to_planes
from otfs_link.errors import StudyError, warn
from otfs_link.estimation.csi import finds_tones, with_estimated_channels
from otfs_link.limits import MAX_WORK_BYTES
from otfs_link.link.arguments import given_channels, given_noise, given_spread
from otfs_link.link.memory import check_memory
from otfs_link.link.outcome import public
from otfs_link.link.pilot_keys import check_doppler, check_estimator_size, pilot_needs, resolved_doppler_bins
from otfs_link.link.settings import LinkTables, Tables
from otfs_link.modulation.qam import constellation
from otfs_link.receivers.base import Receiver
from otfs_link.receivers.decoder import Decisions, FrameDecoder
from otfs_link.transmitter import Transmitter
from otfs_link.waveform.kinds import as_waveform
from otfs_link.waveform.layout import layout_for

_BATCH_SAMPLES = 1 << 17  # few enough for the processor's caches, and enough to hide Python's cost
_FEW_FRAMES = 4  # large frames push Python itself out of those caches, so they share its cost too
_BYTES_PER_SAMPLE = 48  # of each antenna pair's spectra

Senders = list[tuple[Any, Transmitter]]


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
    """Takes a study's tables. Leading axes are a batch; several antennas add an axis in front of the samples.

    A receiver that estimates the channel is told its `spread`, which also sets AFDM's default chirp.

    >>> link = Link({"delay_bins": 8, "doppler_bins": 4, "guard": 2, "qam": 4}, receiver={"kind": "ofdm"})
    >>> link.information_bits, link.samples
    (64, 40)
    """

    _guesses_chirp = False

    def __init__(
        self, frame: Any, code: Any = None, receiver: Any = None, *,
        antennas: Any = None, transport: Any = None, spread: Spread | None = None,
    ) -> None:  # fmt: skip
        given = {"frame": frame, "code": code, "receiver": receiver, "antennas": antennas, "transport": transport}
        tables = LinkTables(**{name: table for name, table in given.items() if table is not None})
        known = given_spread(spread, tables.receiver, tables.frame.grid)
        self._assemble(tables, tables.receiver, known, spread is None, [])
        self._guesses_chirp = spread is None and self.waveform != as_waveform(self.receiver.waveform)
        check_doppler([(self.receiver, self._layout, self.spread)])

    def _assemble(self, tables: Tables, receiver: Receiver, spread: Spread, open_ended: bool, senders: Senders) -> None:
        """Links with the same frames share a transmitter from `senders`."""
        self.grid, self.antennas, self.receiver, self.spread = tables.frame.grid, tables.antennas, receiver, spread
        transmit, receive = self.antennas.transmit, self.antennas.receive
        if (needed := _BYTES_PER_SAMPLE * self.grid.samples * transmit * receive) > MAX_WORK_BYTES:
            raise StudyError(f"need {needed >> 20} MB for this frame, past {MAX_WORK_BYTES >> 20}", "antennas")
        needs = pilot_needs(receiver, spread, transmit, open_ended or tables.transport is not None)
        if (sender := next((made for keys, made in senders if keys == (receiver.waveform, needs)), None)) is None:
            try:
                layout = layout_for(as_waveform(receiver.waveform), self.grid, transmit, spread.max_doppler_bins, needs)
            except StudyError as error:
                raise error.within("receiver") if error.key == "waveform" else error from None
            sender = Transmitter(layout, constellation(tables.frame.qam), tables.code, tables.transport)
            senders.append(((receiver.waveform, needs), sender))
        check_memory(sender, receive)
        self._sender, self._layout, self.waveform = sender, sender.layout, sender.layout.waveform
        if needs is not None and open_ended and spread.max_doppler_bins == self.grid.doppler_bins / 2:  # unknown
            self.spread = Spread(spread.last_tap, min(spread.max_doppler_bins, resolved_doppler_bins(self._layout)))
        aided = receiver.csi == "data-aided"
        if receiver.csi != "perfect" and not finds_tones(self._layout, receive, data_aided=aided):
            check_estimator_size(self._layout, self.spread)
        self.information_bits, self.codewords, self.capacity = sender.info_bits, sender.codewords, sender.capacity
        self.samples, self.transmissions = self._layout.guard.samples, sender.transmissions
        size = self.grid.delay_bins * self._layout.width * max(transmit, receive)
        self._batch = max(1, _BATCH_SAMPLES // size, min(_FEW_FRAMES, 2 * _BATCH_SAMPLES // size))
        try:
            receiver._check(sender, receive, spread)
        except StudyError as error:
            raise error.within("receiver") from None

    @property
    def energy_per_bit(self) -> float:
        """Eb / Es, counting all that is sent: prefixes, pilots and padding."""
        return self._layout.energy / self.information_bits

    @property
    def bits_per_sample(self) -> float:
        """Information bits for each sample sent, which is bit/s/Hz."""
        return self.information_bits / self.samples

    def _batches(self, frames: int) -> list[slice]:
        return [slice(first, first + self._batch) for first in range(0, frames, self._batch)]

    def transmit(self, bits: ArrayLike, transmission: int = 0) -> Array:
        """Bits (..., `information_bits`) to signals (..., `samples`) complex128, with their prefixes and pilots.

        With HARQ, `transmission` counts from 0.
        """
        checked, layout = bit_array("bits", bits, self.information_bits), self._layout
        transmission = whole_number("transmission", transmission, 0, self.transmissions - 1)
        flat = checked.reshape(-1, self.information_bits)
        signals = np.empty((len(flat), layout.transmit, self.samples), complex)
        for own in self._batches(len(flat)):
            blocks = self._sender.blocks(self._sender.info_of(flat[own]), transmission)
            signals[own] = layout.guard.add(from_planes(blocks, layout.blocks))
        if layout.transmit > 1:
            signals /= np.sqrt(layout.transmit)
        return public(signals).reshape(*checked.shape[:-1], *public(signals).shape[1:])

    def _detect(self, runs: Iterable[tuple[slice, Seen]], decoder: FrameDecoder) -> None:
        for own, seen in runs:
            part = decoder.of(own)
            if self.receiver.csi != "perfect":
                part.note_estimate(seen.response)
            self.receiver._receive_batch(seen, part)

    def _estimated(self, received: Array, noise: Array, scale: Array) -> Iterable[tuple[slice, Seen]]:
        aided = self.receiver.csi == "data-aided"
        return with_estimated_channels(
            received, noise, scale, self._layout, self._sender.qam, self.spread, data_aided=aided
        )

    def _seen(self, signals: Array, noise: Array, channels: list[Realisation] | None) -> Iterable[tuple[slice, Seen]]:
        layout = self._layout
        blocks = layout.guard.remove(signals)[:, :, : layout.timing.rows]
        if channels is None:
            powers = np.mean(np.abs(signals) ** 2, axis=(1, 2))
            scale = np.exp2(np.rint(np.log2(np.where(powers > 0, powers, 1)) / 2))
            planes = to_planes(blocks / scale[:, None, None, None], layout.width)
            yield from self._estimated(planes, np.clip(noise / scale**2, 1e-10, 1e12), scale)
            return
        for own, response in responses_of(channels, layout, self.grid.guard):
            planes = to_planes(blocks[own] / response.scale[:, None, None, None], layout.width)
            usable = response.usable_noise(noise[own] / response.scale**2)
            known = Given(channels, np.arange(len(channels))[own])
            yield own, Seen(planes, Spectra(response), usable, layout, self._sender.qam, known)

    def _decoders(self, frames: int, previous: Reception | None) -> list[FrameDecoder]:
        sizes = [len(range(frames)[own]) for own in self._batches(frames)]
        if previous is None:
            return [FrameDecoder(Decisions(self._sender, size, keeps_estimates=True)) for size in sizes]
        earlier = previous._decisions if isinstance(previous, Reception) else []
        shapes = [(each.format.info_bits, each.checked.size) for each in earlier]
        if shapes != [(self.information_bits, size) for size in sizes]:
            raise ValueError("previous must be what this link's receive gave for the same frames")
        if any(each.transmission + 1 >= self.transmissions for each in earlier):
            raise ValueError(f"previous has used all {self.transmissions} of transport.transmissions")
        return [FrameDecoder(each.copy()).retransmission(np.ones(each.checked.size, bool)) for each in earlier]

    def receive(
        self, received: ArrayLike, noise_variance: ArrayLike | None = None,
        channel: Realisation | Sequence[Realisation] | None = None, *, previous: Reception | None = None,
    ) -> Reception:  # fmt: skip
        """Signals (..., `samples`) to bits. `channel` is one for all frames, or a list with one for each.

        Signals may also come without prefixes, as `draw_frames` and `replay` give them.
        With HARQ, pass the result for the transmission before as `previous`, and the two are combined.
        """
        layout, antennas = self._layout, (self.antennas.receive,) * (self.antennas.receive > 1)
        signals = layout.given_signal("received", received, self.antennas.receive)
        if self._guesses_chirp and as_array("received", received).shape != signals.shape:
            warn(
                "these frames have no prefixes, as a study's, but a study derives AFDM's c1 from its highest Doppler, "
                "which this link does not know; give it spread=study.channel.spread(study.frame.grid)"
            )
        batch = signals.shape[: -1 - len(antennas)]
        signals = signals.reshape(-1, self.antennas.receive, self.samples)
        frames, noise = len(signals), given_noise(noise_variance, batch, self.receiver)
        channels = given_channels(channel, frames, self.receiver, self.grid, self.antennas)
        found = Reception(
            np.empty((frames, self.information_bits), np.int8), np.empty(frames, bool),
            np.empty((frames, *layout.symbols_shape), complex), np.empty((frames, *layout.symbols_shape)),
            np.empty(frames, int), [],
        )  # fmt: skip
        for own, decoder in zip(self._batches(frames), self._decoders(frames, previous), strict=True):
            self._detect(self._seen(signals[own], noise[own], channels and channels[own]), decoder)
            made = decoder.decisions
            found.bits[own], found.solved[own] = self._sender.bits_of(made.info), made.checked
            found.iterations[own] = made.iterations
            for chosen, soft in made.symbols or ():
                found.estimates[own][chosen] = public(layout.symbol_matrix(soft.values))
                found.variances[own][chosen] = public(layout.variance_matrix(soft.variances))
            if self.transmissions > 1:
                made.symbols, made.responses = [], []
                found._decisions.append(made)
        arrays = {name: each for name, each in vars(found).items() if isinstance(each, np.ndarray)}
        shaped: dict[str, Any] = {name: each.reshape((*batch, *each.shape[1:]))[()] for name, each in arrays.items()}
        return replace(found, **shaped)
