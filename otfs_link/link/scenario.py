"""A frame format, a channel and a code: all that the receivers of one comparison share."""

from collections.abc import Sequence

from otfs_link.channel.models.base import ChannelModel
from otfs_link.channel.models.custom import spread_of
from otfs_link.errors import StudyError
from otfs_link.link.link import Link, Senders
from otfs_link.link.pilot_keys import check_doppler
from otfs_link.link.settings import Tables
from otfs_link.receivers.base import Receiver


class Scenario:
    def __init__(self, tables: Tables, channel: ChannelModel, seed: int) -> None:
        self._tables = Tables(**{name: getattr(tables, name) for name in Tables.model_fields})
        self.grid, self.channel, self.seed = tables.frame.grid, channel, seed
        self.code, self.transport, self.antennas = tables.code, tables.transport, tables.antennas
        self.spread = spread_of(channel, self.grid)
        if not 0 <= self.spread.last_tap <= self.grid.guard:
            problem = f"its last tap, {self.spread.last_tap}, must lie between 0 and frame.guard = {self.grid.guard}"
            raise StudyError(problem, "channel")
        self._links: list[Link] = []
        self._senders: Senders = []

    def link(self, receiver: Receiver) -> Link:
        if (link := next((link for link in self._links if link.receiver is receiver), None)) is None:
            link = Link.__new__(Link)
            link._assemble(self._tables, receiver, self.spread, self.channel.open_ended(self.grid), self._senders)
            self._links.append(link)
        return link

    def check(self, receivers: Sequence[Receiver]) -> None:
        """Refuse a study's receivers if one cannot run here."""
        links = []
        for index, receiver in enumerate(receivers):
            try:
                links.append(self.link(receiver))
            except StudyError as error:
                if error.key.startswith("receiver"):
                    raise StudyError(error.problem, error.key.replace("receiver", f"receiver[{index}]", 1)) from None
                raise StudyError(f"{error.problem} (for {receiver.name!r})", error.key) from None
        check_doppler((link.receiver, link._layout, link.spread) for link in links)

    def release(self) -> None:
        """Free the transmitters' memory. They are built again when needed."""
        for _, sender in self._senders:
            sender.release()
