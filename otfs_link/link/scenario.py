"""A frame format, a channel, a code, the radios and any stages: all that the receivers of one comparison share."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from otfs_jit import release
from otfs_link.base.checks import plain
from otfs_link.errors import StudyError, warn
from otfs_link.link.assembly import Assembler
from otfs_link.link.channel.built_in import is_drawn, motion_of, placed
from otfs_link.link.channel.checks.study import statistics_of
from otfs_link.link.channel.custom import spread_of
from otfs_link.link.channel.draws import draw_channels, in_frame_order, is_built_in
from otfs_link.link.channel.model import ChannelModel, has_own_spread
from otfs_link.link.doppler import check_doppler
from otfs_link.link.offsets import check_offsets, warn_of_offsets_cut
from otfs_link.link.radio import Radio
from otfs_link.link.receiver_keys import rolloff_of
from otfs_link.link.settings import Tables
from otfs_link.ops.grid import Grid
from otfs_link.ops.streams import CHANNEL, FrameStreams
from otfs_link.phy.chain import Chain
from otfs_link.phy.channel.models.tilt import Tilt
from otfs_link.phy.channel.propagation.batch import ChannelBatch
from otfs_link.phy.channel.propagation.noise import NoiseBatch
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.propagation import PreamblePropagation, Propagation
from otfs_link.phy.radio.draws import RadioDraws
from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.waveform.kinds import as_waveform


def _spread(tables: Tables, channel: ChannelModel, elapsed_s: float) -> Spread:
    """The bounds on the channel in all transmissions, of which the last begins after `elapsed_s`."""
    grid = tables.frame.grid
    last_tap, highest = stated = spread_of(channel, grid)
    dopplers = stated.dopplers
    if not 0 <= last_tap <= (most := grid.highest_tap):
        raise StudyError(f"its last tap, {last_tap}, must lie between 0 and {most}, below frame.delay_bins", "channel")
    if not is_built_in(channel):
        return Spread(last_tap, highest, dopplers)
    if tables.radio.has_sinc_tails and not has_own_spread(channel):  # as any such tails do
        last_tap = max(last_tap, channel.last_tap or 0)
    growth = motion_of(channel).growth_bins(grid, elapsed_s)
    dopplers = dopplers._replace(shift=dopplers.shift + growth)
    return Spread(last_tap, highest + growth, dopplers, channel.last_tap or 0, stated.ends_with_filters)


def _with_room_for_offsets(channel: ChannelModel, radio: Radio, grid: Grid) -> ChannelModel:
    """A profile with a shorter lead, if the radio's offsets would else move its last path beyond the guard."""
    if not (radio.has_offsets and is_built_in(channel) and is_drawn(channel)) or channel.shift_samples is not None:
        return channel
    statistics = placed(channel, grid).statistics
    latest = statistics.delays.max() + radio.latest_offset_samples + radio.drift_samples(grid.longest_frame)
    excess = float(latest) - max(grid.guard, channel.last_tap or 0)
    lead = float(statistics.delays.min() - statistics.given_delays.min())
    if channel.delays == "rounded" or not 0 < excess <= lead:
        return channel
    return channel.model_copy(update={"shift_samples": max(lead - math.ceil(excess), 0.0)})


def sharpest_grid(grid: Grid, receivers: Sequence[Receiver]) -> Grid:
    """The grid with that receiver's pulse whose tails are cut most.

    Those of an all-pass filter or a periodic waveform are not cut.
    """
    rolloffs = [rolloff_of(receiver) for receiver in receivers if not as_waveform(receiver.waveform)._is_periodic]
    cut = [rolloff for rolloff in rolloffs if rolloff or not grid.is_all_pass]
    return replace(grid, rolloff=min(cut or rolloffs, default=1.0))


@contextlib.contextmanager
def as_receiver(index: int, receiver: Receiver) -> Iterator[None]:
    """Name a study's receiver in the errors of a block."""
    try:
        yield
    except StudyError as error:
        if error.key.startswith("receiver"):
            raise StudyError(error.problem, error.key.replace("receiver", f"receiver[{index}]", 1)) from None
        raise StudyError(f"{error.problem} (for {receiver.name!r})", error.key) from None


class Scenario:
    def __init__(self, tables: Tables, channel: ChannelModel, seed: int) -> None:
        self.grid = tables.frame.grid
        self._has_own_lead = is_built_in(channel) and is_drawn(channel) and channel.shift_samples in (None, "auto")
        self.channel = channel = _with_room_for_offsets(channel, tables.radio, self.grid)
        self.seed = seed
        self.device = "cpu"
        """The name of the device on which workers run its frames."""
        transport = tables.transport
        self.runs_on = transport is not None and transport.runs_on
        self._round_trip_s = transport.round_trip_ms / 1e3 if transport and transport.runs_on else 0.0
        self.spread = _spread(tables, channel, self._round_trip_s * (transport.transmissions - 1) if transport else 0.0)
        carrier_hz = plain(getattr(channel, "carrier_hz", None))
        self.assembler = Assembler(tables, self.spread, open_ended=channel.open_ended(self.grid), carrier_hz=carrier_hz)
        self.tables = self.assembler.tables
        self._chains: list[Chain] = []

    def chain(self, receiver: Receiver) -> Chain:
        if (chain := next((chain for chain in self._chains if chain.receiver is receiver), None)) is None:
            self._chains.append(chain := self.assembler.chain(receiver))
        return chain

    @property
    def checked_grid(self) -> Grid:
        return sharpest_grid(self.grid, [chain.receiver for chain in self._chains])

    def _check_times(self, receivers: dict[int, Receiver]) -> None:
        """A preamble lies before the frame, and a retransmission after it."""
        radio = self.tables.radio
        synchronised = [index for index, receiver in receivers.items() if receiver.sync == "preamble"]
        transport = self.tables.transport
        is_stated = transport is not None and "round_trip_ms" in transport.model_fields_set
        if is_stated and transport and transport.transmissions == 1:
            warn("transport.round_trip_ms has no effect without transport.transmissions")
        if is_stated and 0 < self._round_trip_s < (frame_s := self.grid.samples / self.grid.sample_rate_hz):
            warn(f"transport.round_trip_ms is shorter than a frame, {frame_s * 1e3:.3g} ms; is it in another unit?")
        if not (radio.has_offsets or self.runs_on or synchronised):
            return
        statistics = statistics_of(self.channel, self.grid)
        longest = float(statistics.delays.max()) if statistics else 0.0
        check_offsets(
            radio.without_timing if len(synchronised) == len(receivers) else radio, self.assembler.grid, longest
        )
        problem = "needs a channel of paths; sampled gains cover only the frame itself"
        if statistics and statistics.is_sampled and synchronised:
            raise StudyError(problem, f"receiver[{synchronised[0]}].sync")
        if statistics and statistics.is_sampled and self._round_trip_s and statistics.max_doppler_bins:
            raise StudyError(f"{problem}. With inf, each transmission draws a new channel", "transport.round_trip_ms")

    def _check_drift(self, chain: Chain, index: int) -> None:
        """Behind a preamble the pilots do not grow with the clock's drift, so the channel's taps must hold it."""
        drift = round(self.tables.radio.drift_samples(self.grid.longest_frame))
        if chain.sync and drift and (statistics := statistics_of(self.channel, self.grid)):
            needed = math.ceil(statistics.delays.max()) + drift
            if needed > chain.spread.last_tap:
                problem = f"moves the last path to tap {needed}, beyond those of receiver[{index}]'s pilots"
                raise StudyError(f"{problem}; set channel.last_tap to at least that", "radio.clock_offset_ppm")

    def check(self, receivers: dict[int, Receiver]) -> None:
        """Refuse a study's receivers, which are given by their indices, if one cannot run here."""
        self._check_times(receivers)
        for index, receiver in receivers.items():
            with as_receiver(index, receiver):
                self.chain(receiver)
        check_doppler(self._chains)
        for index, receiver in receivers.items():
            chain = self.chain(receiver)
            key = "waveform" if chain.layout.is_periodic else "csi_error_db" * (receiver.csi_error_db is not None)
            if key and (statistics := statistics_of(self.channel, self.grid)) and statistics.is_sampled:
                reason = "sampled gains do not cover its window" if key == "waveform" else "this one has sampled gains"
                raise StudyError(f"needs a channel of paths; {reason}", f"receiver[{index}].{key}")
            self._check_drift(chain, index)
        for synchronised, grid in dict.fromkeys((bool(chain.sync), chain.layout.grid) for chain in self._chains):
            last_tap = self.assembler.synchronised_last_tap if synchronised else self.assembler.spread.last_tap
            radio = self.tables.radio.without_timing if synchronised else self.tables.radio
            if radio.has_sinc_tails and (statistics := statistics_of(self.channel, self.grid)):
                warn_of_offsets_cut(radio, grid, statistics, last_tap)

    def draw_channels(self, streams: FrameStreams, tilt: Tilt) -> ChannelBatch:
        """The true channels, without the radios. Unless they run on, a retransmission takes a file's next one."""
        elapsed_s = streams.transmission * self._round_trip_s
        streams = streams._replace(transmission=0) if self.runs_on else streams
        numbers = in_frame_order(self.channel, streams.numbers + streams.transmission, self.seed)
        keys = streams.keys(CHANNEL)
        return draw_channels(self.channel, self.grid, self.tables.antennas, numbers, keys, tilt, elapsed_s)

    def propagation(
        self, chain: Chain, channels: ChannelBatch, noise: NoiseBatch, streams: FrameStreams
    ) -> Propagation:
        draws = self.tables.radio, self.assembler.oscillators, chain.layout.grid, streams
        if (sync := chain.sync) is None:
            return Propagation(channels, RadioDraws(*draws, runs_on=self.runs_on), noise, chain.spread.last_tap)
        samples = PreamblePropagation.listened_samples(sync, self.tables.radio.latest_offset_samples)
        radios = RadioDraws(*draws, runs_on=self.runs_on, lead=sync.preamble.samples, samples=samples)
        last_tap = self.assembler.synchronised_last_tap
        return PreamblePropagation(channels, radios, noise, last_tap, sync, has_own_lead=self._has_own_lead)

    def release(self) -> None:
        """Free the transmitters' memory. They are built again when needed."""
        for _, transmitter in self.assembler.transmitters:
            release(transmitter)
