"""Builds the chain that a study's tables describe, and refuses one that cannot work."""

import math
from dataclasses import replace

from otfs_link.base.limits import MAX_WORK_BYTES
from otfs_link.errors import StudyError, within
from otfs_link.link.doppler import (
    common_shift,
    left_by,
    pilots_bins_with,
    resolved_doppler_bins,
    wander_bins,
    warn_of_long_preamble,
)
from otfs_link.link.memory import check_memory
from otfs_link.link.offsets import offset_doppler_bins, pilots_last_tap, widened
from otfs_link.link.radio import oscillators_of, radios_of, warn_of_units
from otfs_link.link.receiver_keys import estimator_name, pilot_needs, preamble_of, rolloff_of
from otfs_link.link.settings import Tables
from otfs_link.ops.grid import Grid, reaching
from otfs_link.phy.chain import Chain
from otfs_link.phy.channel.spread import Dopplers, Spread
from otfs_link.phy.estimation.estimator import estimator_for
from otfs_link.phy.estimation.estimators import PILOT_ESTIMATORS, CsiEstimator, PerfectCsi
from otfs_link.phy.estimation.pilot_patterns import AnyPilots, matrix_entries, pattern_kind
from otfs_link.phy.radio.pair import Radios
from otfs_link.phy.radio.steps import AddPreamble, PeriodicWindow, Step, UserStages, Whitening
from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.receivers.outage import OutageLimit
from otfs_link.phy.sync.synchroniser import Synchroniser
from otfs_link.phy.transmitter import Transmitter
from otfs_link.phy.waveform.kinds import as_waveform
from otfs_link.phy.waveform.kinds.afdm import ChirpWaveform
from otfs_link.phy.waveform.layout import Layout, layout_for
from otfs_link.phy.waveform.periodic import PeriodicGuard
from otfs_link.phy.waveform.preamble import Preamble

_SPARE_TAPS = 4
_ROLLOFF_TAPS = 0.8  # After so many taps over its roll-off, a raised cosine's tail is below -40 dB.
_MOST_DOPPLER_BINS = 512
_MOST_ENTRIES = MAX_WORK_BYTES // (6 * 16)  # The estimator holds six complex matrices.
_MOST_UNSEEN = 0.05
_BYTES_PER_SAMPLE = 48  # Each antenna pair's spectra take so much.


def perfect_csi_for(receiver: Receiver, transmitter: Transmitter, radios: Radios, dopplers: Dopplers) -> PerfectCsi:
    """The receiver's perfect CSI. It corrects no CFO for the outage limit or a periodic waveform, which need none."""
    corrects_cfo = receiver.correct_cfo and not (isinstance(receiver, OutageLimit) or transmitter.layout.is_periodic)
    error = 0.0 if receiver.csi_error_db is None else 10 ** (receiver.csi_error_db / 10)
    return PerfectCsi(radios, dopplers if corrects_cfo else None, transmitter.coding.gives_llrs, error)


def check_estimator(layout: Layout, spread: Spread) -> None:
    """The estimator's matrices grow with the Doppler range, and for some pilots with the taps as well."""
    remedy = "state a lower highest Doppler or last_tap, or use a shorter frame"
    if spread.max_doppler_bins > _MOST_DOPPLER_BINS:
        problem = f"the estimator takes Dopplers up to {_MOST_DOPPLER_BINS} bins, not {spread.max_doppler_bins:g}"
        raise StudyError(f"{problem}; state a lower highest Doppler, or use a shorter frame", "channel")
    bins = spread.max_doppler_bins
    if pattern_kind(layout, bins) is AnyPilots and matrix_entries(layout, bins) > _MOST_ENTRIES:
        problem = f"estimating the channel from these pilots needs more than {MAX_WORK_BYTES >> 30} GB"
        raise StudyError(f"{problem}; {remedy}", "channel")
    if (
        layout.pilots
        and layout.pilots.pattern == "own"
        and (unseen := estimator_for(layout, bins).unseen) > _MOST_UNSEEN
    ):
        taps, times = layout.layers * layout.pilots.taps, math.floor(2 * bins) + 1
        problem = f"these pilots cannot resolve the channel, and miss {unseen:.0%} of its power at an SNR of 40 dB"
        needs = f"{layout.pilots.taps} taps on each antenna need {taps} pilots evenly spread over the band"
        raise StudyError(
            f"{problem}. {needs}, and a Doppler of {bins:.3g} bins needs that at {times} times", "receiver.pilots"
        )


class Assembler:
    """Chains with the same frames share a transmitter. `open_ended` says that only the guard bounds the delays."""

    def __init__(self, tables: Tables, spread: Spread, *, open_ended: bool, carrier_hz: float | None = None) -> None:
        self.tables = Tables(**{name: getattr(tables, name) for name in Tables.model_fields})
        self.grid = grid = reaching(tables.frame.grid, spread.reach)
        radio = tables.radio
        self._knows_doppler = not open_ended or spread.max_doppler_bins != grid.doppler_bins / 2
        self.spread = widened(spread, radio, grid, tables.antennas.transmit)
        self.synchronised_last_tap = widened(spread, radio.without_timing, grid, tables.antennas.transmit).last_tap
        """The channel's last tap behind a synchroniser."""
        self._channel_spread = spread
        dopplers = spread.dopplers
        self._dopplers = dopplers._replace(width=dopplers.width + offset_doppler_bins(radio.without_frequency, grid))
        self.oscillators = oscillators_of(radio, carrier_hz)
        warn_of_units(radio, self.oscillators, grid)
        self.transmitters: list[tuple[object, Transmitter]] = []  # A user's waveform need not be hashable.

    @property
    def _information_bits(self) -> float:
        """About how many bits a symbol carries. It is known before the frame is, so guards are left out."""
        tables = self.tables
        bits = math.log2(tables.frame.qam or 2)
        if tables.transport and tables.transport.bits_per_sample:
            return min(tables.transport.bits_per_sample / tables.antennas.transmit, bits)
        return bits * (getattr(tables.transport, "code_rate", None) or getattr(tables.code, "rate", None) or 1)

    def _transmitter(self, receiver: Receiver, grid: Grid, spread: Spread, preamble: Preamble | None) -> Transmitter:
        tables = self.tables
        layers = self.tables.antennas.transmit
        needs = pilot_needs(receiver, spread, layers, self._information_bits)
        for keys, transmitter in self.transmitters:
            if keys == (receiver.waveform, grid, needs, preamble):
                return transmitter
        waveform = as_waveform(receiver.waveform)
        try:
            layout = layout_for(waveform, grid, layers, spread.max_doppler_bins, needs, spread.last_tap)
        except StudyError as error:
            raise error.within("receiver") if error.key == "waveform" else error from None
        frame = tables.frame
        assert frame.qam is not None
        transmitter = Transmitter(layout, frame.qam, frame.constellation, tables.code, tables.transport, preamble)
        self.transmitters.append(((receiver.waveform, grid, needs, preamble), transmitter))
        return transmitter

    def _free_last_tap(self, receiver: Receiver) -> int:
        """The last tap up to which this receiver's pilots need no more room."""
        waveform = as_waveform(receiver.waveform)
        layers = self.tables.antennas.transmit
        if receiver.csi == "perfect" or receiver.pilots not in ("comb", "dmrs"):
            return self.grid.guard
        if waveform.kind == "ofdm":  # A comb with no subcarrier to spare is noisy.
            subcarriers = min(receiver.pilot_subcarriers or self.grid.guard, self.grid.guard)
            return 2 * subcarriers // (3 * layers) - 1
        return 0 if isinstance(waveform, ChirpWaveform) else pilots_last_tap(self.grid, layers)

    def _with_pulse_tails(self, last_tap: int, receiver: Receiver) -> int:
        if self._channel_spread.ends_with_filters and (rolloff := rolloff_of(receiver)):
            return min(last_tap + math.ceil(_ROLLOFF_TAPS / rolloff), self.grid.reach)
        return last_tap

    def _with_spare_taps(self, receiver: Receiver) -> int:
        """The last tap, with spare ones for a synchroniser's error, a faded path and a radio's filters.

        Pilots that must grow for them get fewer.
        """
        last_tap = self._with_pulse_tails(min(self._channel_spread.reach, self.grid.reach), receiver)
        free = min(self._free_last_tap(receiver) - last_tap, _SPARE_TAPS)
        costly = min(self.grid.guard - last_tap, _SPARE_TAPS // 2)
        return last_tap + max(free, costly, 0)

    def _check_periodic(self, layout: Layout, preamble: Preamble | None) -> None:
        """Refuse what a periodic waveform's receiver cannot follow, since it adds up samples that lie a frame apart."""
        radio = self.tables.radio
        phase_noise = "radio.phase_noise" if radio.phase_noise else "radio.linewidth_hz"
        keys = {
            "receiver.sync": preamble,
            phase_noise: self.oscillators,
            "radio.clock_offset_ppm": radio.clock_offset_ppm,
        }
        if layout.is_periodic and (key := next((key for key, value in keys.items() if value), None)):
            raise StudyError(f'does not work with "{layout.waveform.label}"; it does with "oddm" and all others', key)

    def _with_wander(self, bins: float, layout: Layout) -> float:
        if not self.oscillators:
            return bins
        wider = bins + wander_bins(self.oscillators, self.grid)
        return max(bins, min(wider, resolved_doppler_bins(layout), _MOST_DOPPLER_BINS))

    def _steps(
        self, transmitter: Transmitter, radios: Radios, sync: Synchroniser | None
    ) -> tuple[list[Step], list[Step]]:
        """The transmit steps and the receive steps, in the order in which a signal passes them."""
        sending = list(radios.steps["transmitter"])
        receiving = list(radios.steps["receiver"])
        if stages := self.tables.stages:
            sending.insert(0, UserStages(stages, "transmitter"))
            receiving.insert(0, UserStages(stages, "receiver"))
        if sync:
            return [AddPreamble(sync.preamble), *sending], [*receiving, sync]
        if isinstance(guard := transmitter.layout.guard, PeriodicGuard):
            return [PeriodicWindow(guard), *sending], [*receiving, Whitening(guard)]
        return sending, receiving

    def scanning_chain(self, receiver: Receiver, offset_hz: float | None = None) -> Chain:
        """The chain that scans for the same frames, at a CFO up to `offset_hz` or else the radios' highest.

        It searches at least half a subcarrier, since real radios always have some CFO.
        """
        highest = self.tables.radio.highest_offset_hz if offset_hz is None else offset_hz
        return self.chain(receiver, max(highest, self.grid.subcarrier_spacing_hz / 2))

    def chain(self, receiver: Receiver, offset_hz: float = 0.0) -> Chain:
        """The receiver's chain. It allows for a CFO up to `offset_hz` if that is given, and else for the radios'."""
        grid = self.grid
        antennas = self.tables.antennas
        if (needed := _BYTES_PER_SAMPLE * grid.samples * math.prod(antennas.shape)) > MAX_WORK_BYTES:
            raise StudyError(f"need {needed >> 20} MB for this frame, past {MAX_WORK_BYTES >> 20}", "antennas")
        offset = (offset_hz or self.tables.radio.highest_offset_hz) / grid.doppler_bin_hz
        shift, width, origin = self._dopplers
        last_tap, highest = self.spread
        if preamble := preamble_of(receiver, grid):
            # The frames' format is set by the channel alone, so that a receiver may allow for any radio.
            last_tap = self._with_spare_taps(receiver)
            assumed = Spread(last_tap, pilots_bins_with(preamble, self._channel_spread.dopplers.width, grid))
            if receiver.csi == "perfect":
                last_tap = max(last_tap, self.synchronised_last_tap)
        else:
            last_tap = self._with_pulse_tails(last_tap, receiver)
            assumed = Spread(last_tap, highest)
        own_grid = replace(reaching(grid, last_tap), rolloff=rolloff_of(receiver))
        transmitter = self._transmitter(receiver, own_grid, assumed, preamble)
        layout = transmitter.layout
        self._check_periodic(layout, preamble)
        check_memory(transmitter, antennas.receive)
        if layout.pilots and not self._knows_doppler:
            width = min(width, resolved_doppler_bins(layout))
            highest = max(min(highest, resolved_doppler_bins(layout)), offset_doppler_bins(self.tables.radio, grid))
        dopplers = Dopplers(shift + offset, width, "stated" if offset and origin == "paths" else origin)
        sync = None
        if preamble:
            sync = Synchroniser(preamble, layout, antennas.receive, last_tap + 1, dopplers.shift, width)
            warn_of_long_preamble(preamble, width if self._knows_doppler else 0, grid)
            dopplers = left_by(preamble, dopplers, layout)
            highest = dopplers.shift + width
        csi = estimator_name(receiver.csi, transmitter)
        searches = receiver.correct_cfo and csi != "perfect" and not layout.is_periodic
        search = common_shift(dopplers, highest, layout) if searches else None
        if search:
            band, widest = (self._with_wander(bins, layout) for bins in (search.band, search.widest))
            search = replace(search, band=band, widest=widest)
        spread = Spread(last_tap, self._with_wander(highest, layout) if layout.pilots else highest)
        stages = [stage for stage in self.tables.stages if stage.end == "transmitter"]
        radios = radios_of(self.tables.radio, self.oscillators, transmitter, stages)
        sending, receiving = self._steps(transmitter, radios, sync)
        estimator: CsiEstimator = perfect_csi_for(receiver, transmitter, radios, dopplers)
        if csi != "perfect":
            estimator = PILOT_ESTIMATORS[csi](radios, spread, search)
            if csi != "read-off" or radios.distort:
                check_estimator(layout, estimator.modelled_spread)
        with within("receiver"):
            receiver._check(transmitter, antennas.receive, assumed)
        return Chain(transmitter, sending, receiving, estimator, receiver, antennas.receive, radios, spread, dopplers)
