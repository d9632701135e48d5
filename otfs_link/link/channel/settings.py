"""The `[channel]` table of a study."""

from otfs_link.link.channel.built_in import BuiltInChannel
from otfs_link.link.channel.checks.keys import check_keys
from otfs_link.phy.waveform.grid import Grid


class Channel(BuiltInChannel):
    """A fading profile, fixed paths or a file of paths. docs/study-file.md describes the keys."""

    def check(self, grid: Grid) -> None:
        check_keys(self, grid)
