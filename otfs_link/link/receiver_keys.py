"""What a receiver's keys ask of its frames: their pilots, their preamble, their pulse and their estimator."""

from otfs_link.errors import StudyError, warn
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.transmitter import Transmitter
from otfs_link.phy.waveform.base import USUAL_ROLLOFF
from otfs_link.phy.waveform.kinds import as_waveform
from otfs_link.phy.waveform.pilots import PilotNeeds
from otfs_link.phy.waveform.preamble import Preamble

_KEYS_OF_PILOTS = {
    "pilot_subcarriers": "comb",
    "dmrs_symbols": "dmrs",
    "dmrs_data": "dmrs",
    "pilot_share": "superimposed",
}


def preamble_of(receiver: Receiver, grid: Grid) -> Preamble | None:
    if receiver.sync != "preamble" and receiver.preamble_samples is not None:
        raise StudyError('applies only to sync = "preamble"', "receiver.preamble_samples")
    return Preamble.of(grid, receiver.preamble_samples) if receiver.sync == "preamble" else None


def rolloff_of(receiver: Receiver) -> float:
    """The roll-off of the receiver's root-raised cosine. With 0 the waveform keeps its own pulse."""
    waveform = as_waveform(receiver.waveform)
    if receiver.pulse == "rrc" and waveform._is_periodic and not waveform._takes_rolloff:
        raise StudyError(f'"{waveform.label}" has its own filter; give it filter = "rrc" instead', "receiver.pulse")
    if receiver.pulse == "rrc" or waveform._takes_rolloff:
        return float(receiver.rolloff or USUAL_ROLLOFF)
    if receiver.rolloff:
        warn(f'the rolloff of {receiver.name!r} has no effect without pulse = "rrc"')
    return 0.0


def pilot_needs(receiver: Receiver, spread: Spread, layers: int, bits: float) -> PilotNeeds | None:
    """The pilots to send beside symbols of so many information `bits`, if any.

    Those that a study names are sent with perfect CSI too, so that both carry the same block.
    """
    pattern = receiver.pilots
    if as_waveform(receiver.waveform).kind != "ofdm" and (pattern == "dmrs" or receiver.pilot_subcarriers):
        key = "pilots" if pattern == "dmrs" else "pilot_subcarriers"
        raise StudyError('applies only to waveform = "ofdm"; the others have pilots of their own', f"receiver.{key}")
    for key, needed in _KEYS_OF_PILOTS.items():
        if getattr(receiver, key) is not None and pattern != needed:
            raise StudyError(f'applies only to pilots = "{needed}"', f"receiver.{key}")
    if receiver.pilot_energy and pattern not in ("comb", "dmrs"):
        remedy = "give pilot_share" if pattern == "superimposed" else "scale the values of your own"
        raise StudyError(f"does not apply to these pilots; {remedy}", "receiver.pilot_energy")
    if receiver.csi_error_db is not None and receiver.csi != "perfect":
        raise StudyError('applies only to csi = "perfect"', "receiver.csi_error_db")
    if receiver.csi == "perfect" and pattern == "comb":
        return None
    keys = receiver.pilot_energy, receiver.pilot_subcarriers, receiver.dmrs_symbols, bool(receiver.dmrs_data)
    needs = PilotNeeds(spread.last_tap + 1, spread.max_doppler_bins, layers, pattern, *keys)
    return needs._replace(share=receiver.pilot_share, bits=bits) if pattern == "superimposed" else needs


def estimator_name(csi: str, transmitter: Transmitter) -> str:
    """`"estimated"` is the data-aided estimator, unless a user's code gives it no soft symbols."""
    if csi == "read-off" and not transmitter.layout.embedded:
        problem = '"read-off" takes an embedded pilot, as OTFS and Zak-OTFS have; "estimated" takes all pilots'
        raise StudyError(problem, "receiver.csi")
    if csi != "estimated":
        return csi
    return "data-aided" if transmitter.coding.gives_llrs else "basis-expansion"
