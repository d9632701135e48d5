"""Checks that a channel fits the `[antennas]` table, and that the antennas can tell the layers apart."""

from otfs_link.errors import StudyError, warn
from otfs_link.link.channel.antennas import Antennas
from otfs_link.link.channel.keys import ChannelKeys, source_key


def warn_of_idle_correlation(antennas: Antennas) -> None:
    """Warn of a correlation. The caller has checked that the channel is no fading profile."""
    if any(antennas.correlations):
        warn("antennas.correlation has no effect: it applies to fading profiles, and this channel is used as given")


def check_antennas(channel: ChannelKeys, antennas: Antennas) -> None:
    """Refuse paths that name other antennas than these, and warn of a useless array. Errors have whole keys."""
    inseparable = f"cannot tell the {antennas.transmit} layers apart"
    if channel.fades:
        correlated = [c for c, count in zip(antennas.correlations, antennas.shape, strict=True) if c and count > 1]
        if antennas.transmit > 1 and 1 in correlated:
            warn(f"with antennas.correlation = 1 the antennas {inseparable}")
        elif any(antennas.correlations) and not correlated:
            warn("antennas.correlation has no effect on an array of one antenna")
        return
    if channel._table:
        named_rx, named_tx = channel._table.antennas.max(axis=1) + 1  # These are 0 where no path names an antenna.
        for side, column, named in ("receive", "rx_antenna", named_rx), ("transmit", "tx_antenna", named_tx):
            if named not in (0, count := getattr(antennas, side)):
                problem = f"is {count}, but {column} in channel.{source_key(channel)} counts {named}; make them agree"
                remedy = "an antenna that no path reaches needs a path of gain 0"
                raise StudyError(f"{problem} ({remedy})", f"antennas.{side}")
        if antennas.transmit > 1 and (not named_tx or (antennas.receive > 1 and not named_rx)):
            problem = f"this channel is the same for every {'receive' if named_tx else 'transmit'} antenna"
            remedy = "use a fading profile, or paths with rx_antenna and tx_antenna"
            warn(f"{problem}, so the antennas {inseparable}; {remedy}")
    elif antennas.transmit > 1:
        warn(f"a train's paths are the same on every antenna, which {inseparable}")
    warn_of_idle_correlation(antennas)
