"""The `[channel]` table of a study."""

from otfs_link.channel.checks.keys import check_keys
from otfs_link.channel.models.built_in import BuiltInChannel
from otfs_link.waveform.grid import Grid


class Channel(BuiltInChannel):
    """A fading profile, fixed paths or a file of paths. docs/study-file.md describes the keys."""

    def check(self, grid: Grid) -> None:
        check_keys(self, grid)
