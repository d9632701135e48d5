"""The receivers that a study file can name."""

from otfs_link.link.receiver import Receiver
from otfs_link.link.receivers.linear import LmmseReceiver, SingleTapReceiver
from otfs_link.link.receivers.mpa import MpaReceiver
from otfs_link.link.receivers.ofdm import OfdmReceiver
from otfs_link.link.receivers.outage import OutageLimit
from otfs_link.link.receivers.rake import RakeReceiver
from otfs_link.link.receivers.soft_turbo import SoftTurboReceiver
from otfs_link.link.receivers.turbo_rake import TurboRakeReceiver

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
