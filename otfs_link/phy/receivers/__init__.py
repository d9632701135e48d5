"""The one interface of all receivers, and the kinds that a study file can name."""

from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.receivers.linear import LmmseReceiver, SingleTapReceiver
from otfs_link.phy.receivers.mpa import MpaReceiver
from otfs_link.phy.receivers.ofdm import OfdmReceiver
from otfs_link.phy.receivers.outage import OutageLimit
from otfs_link.phy.receivers.rake import RakeReceiver
from otfs_link.phy.receivers.soft_turbo import SoftTurboReceiver
from otfs_link.phy.receivers.turbo_rake import TurboRakeReceiver

KINDS: dict[str, type[Receiver]] = {
    receiver.kind: receiver
    for receiver in (
        RakeReceiver,
        TurboRakeReceiver,
        OfdmReceiver,
        SingleTapReceiver,
        LmmseReceiver,
        MpaReceiver,
        SoftTurboReceiver,
        OutageLimit,
    )
}
