"""A frame format, a channel, a code and any stages: all that the receivers of one comparison share."""

from collections.abc import Sequence
from dataclasses import replace

from otfs_link.channel.models.base import ChannelModel
from otfs_link.channel.models.custom import spread_of
from otfs_link.channel.models.draws import draw_channels, is_built_in
from otfs_link.channel.models.tilt import Tilt
from otfs_link.channel.propagation.batch import ChannelBatch
from otfs_link.errors import StudyError
from otfs_link.link.assembly import Assembler, check_doppler
from otfs_link.link.chain import Chain
from otfs_link.link.settings import Tables
from otfs_link.receivers.base import Receiver
from otfs_link.streams import CHANNEL, FrameStreams


class Scenario:
    def __init__(self, tables: Tables, channel: ChannelModel, seed: int) -> None:
        self.grid = tables.frame.grid
        self.channel = channel
        self.seed = seed
        self.spread = spread_of(channel, self.grid)
        if not 0 <= self.spread.last_tap <= self.grid.guard:
            problem = f"its last tap, {self.spread.last_tap}, must lie between 0 and frame.guard = {self.grid.guard}"
            raise StudyError(problem, "channel")
        self._assembler = Assembler(tables, self.spread, open_ended=channel.open_ended(self.grid))
        self.tables = self._assembler.tables
        self._chains: list[Chain] = []

    def chain(self, receiver: Receiver) -> Chain:
        if (chain := next((chain for chain in self._chains if chain.receiver is receiver), None)) is None:
            self._chains.append(chain := self._assembler.chain(receiver))
        return chain

    def check(self, receivers: Sequence[Receiver]) -> None:
        """Refuse a study's receivers if one cannot run here."""
        for index, receiver in enumerate(receivers):
            try:
                self.chain(receiver)
            except StudyError as error:
                if error.key.startswith("receiver"):
                    raise StudyError(error.problem, error.key.replace("receiver", f"receiver[{index}]", 1)) from None
                raise StudyError(f"{error.problem} (for {receiver.name!r})", error.key) from None
        check_doppler(self._chains)

    def draw_channels(self, streams: FrameStreams, tilt: Tilt) -> ChannelBatch:
        """The true channels. They end at the spread's last tap, and a retransmission takes a file's next one."""
        rngs = streams.generators(CHANNEL, reused=is_built_in(self.channel))
        numbers = (streams.numbers + streams.transmission).tolist()
        channels = draw_channels(self.channel, self.grid, self.tables.antennas, numbers, rngs, tilt)
        return replace(channels, last_tap=self.spread.last_tap) if self.spread.last_tap < self.grid.guard else channels

    def release(self) -> None:
        """Free the transmitters' memory. They are built again when needed."""
        for _, transmitter in self._assembler.transmitters:
            transmitter.release()
