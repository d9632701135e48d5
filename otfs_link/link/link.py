"""A frame format, a channel and a code: all that receivers in one comparison share."""

from typing import Any

from otfs_link.channel.model import ChannelModel
from otfs_link.channel.models.own import spread_of
from otfs_link.coding.settings import Code, frame_code, frame_contents
from otfs_link.errors import StudyError
from otfs_link.link.receiver import Receiver
from otfs_link.link.settings import Frame
from otfs_link.link.transmitter import Transmitter, bit_places, capacity
from otfs_link.waveform.layout import Layout, layout_for
from otfs_link.waveform.qam import constellation


class Link:
    def __init__(self, frame: Frame, channel: ChannelModel, code: Code | None, seed: int) -> None:
        self.grid, self.qam = frame.grid, constellation(frame.qam)
        self.channel, self.code, self.seed = channel, code, seed
        self.spread = spread_of(channel, self.grid)
        if not 0 <= self.spread.last_tap <= self.grid.guard:
            problem = f"its last tap, {self.spread.last_tap}, must lie between 0 and frame.guard = {self.grid.guard}"
            raise StudyError(problem, "channel")
        self._transmitters: dict[Layout, Transmitter] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_transmitters": {}}

    def layout(self, receiver: Receiver) -> Layout:
        pilot_taps = self.spread.last_tap + 1 if receiver.csi == "estimated" else 0
        return layout_for(receiver.waveform, self.grid, pilot_taps)

    def check(self, receiver: Receiver, key: str) -> None:
        """Refuse a receiver that cannot run on this link. `key` is its place in the study."""
        layout = self.layout(receiver)
        if receiver.csi == "estimated":
            self._check_pilots(layout)
        self._contents(receiver)
        try:
            receiver._check(self.grid, self.spread, self.code)
        except StudyError as error:
            raise error.within(key) from None

    def _check_pilots(self, layout: Layout) -> None:
        last_tap, doppler = self.spread
        if self.grid.guard < layout.least_guard:
            problem = (
                f'csi = "estimated" needs a guard of at least {layout.least_guard} for delays up to {last_tap} '
                f"samples, not {self.grid.guard}"
            )
            hint = "; channel.last_tap sets where fractional delays' tails end" if last_tap == self.grid.guard else ""
            raise StudyError(problem + hint, "frame.guard")
        if doppler > (resolved := self.grid.samples / layout.timing.period / 2):
            problem = f'csi = "estimated" resolves Dopplers up to {resolved:.4g} bins, not {doppler:.4g}'
            raise StudyError(problem, "channel")

    def _contents(self, receiver: Receiver) -> tuple[int, int]:
        bits = capacity(self.layout(receiver), self.qam)
        return frame_contents(self.code, None, bits, qam_bits=self.qam.bits, layers=1)

    def codewords(self, receiver: Receiver) -> int:
        return self._contents(receiver)[0]

    def info_bits(self, receiver: Receiver) -> int:
        return self._contents(receiver)[1]

    def energy_per_bit(self, receiver: Receiver) -> float:
        """Eb / Es, counting all that is sent: cyclic prefix, pilots and padding."""
        return self.layout(receiver).energy / self.info_bits(receiver)

    def spectral_efficiency(self, receiver: Receiver) -> float:
        """Information bits per sample, which is bit/s/Hz."""
        return self.info_bits(receiver) / (self.layout(receiver).timing.period * self.grid.doppler_bins)

    def transmitter(self, layout: Layout) -> Transmitter:
        if layout not in self._transmitters:
            places, size = bit_places(layout, self.qam), layout.rows * self.qam.bits * layout.width
            code = self.code and frame_code(self.code, None, places, size, qam_bits=self.qam.bits, layers=1)
            self._transmitters[layout] = Transmitter(layout, self.qam, code)
        return self._transmitters[layout]

    def release(self) -> None:
        """Free the transmitters' memory. They are built again when needed."""
        self._transmitters.clear()
