"""What a device refuses to run, and how many frames it takes at once."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeVar

from otfs_jit import current_device
from otfs_link.errors import RunError, StudyError
from otfs_link.link.memory import frame_bytes
from otfs_link.link.settings import Tables
from otfs_link.ops.arrays import packed_shape
from otfs_link.phy.chain import Chain
from otfs_link.phy.coding.own_code import Code
from otfs_link.phy.receivers.base import takes_one_frame
from otfs_link.phy.receivers.mpa import MpaReceiver
from otfs_link.phy.receivers.rake import RakeReceiver

if TYPE_CHECKING:
    from otfs_jit.tensors import Device

_CPU_SAMPLES = 1 << 18  # A batch of so many fits the processor's caches, and hides Python's cost.
_MOST_DEVICE_SAMPLES = 1 << 27
_DEVICE_BYTES = 3  # times `frame_bytes`. The arrays of a frame on a PyTorch device take 0.8 to 1.9 times those.

Result = TypeVar("Result")


def _unsupported(tables: Tables, chain: Chain) -> Iterator[tuple[str, str]]:
    """The keys of a chain that only the CPU runs, each with what a device takes in its place."""
    receiver = chain.receiver
    for key in tables.radio.model_dump(exclude_defaults=True):
        yield f"radio.{key}", "ideal radios"
    if tables.stages:
        yield "stages", "no stages"
    if isinstance(tables.code, Code) or getattr(tables.code, "backend", "") == "sionna":
        yield "code" if isinstance(tables.code, Code) else "code.backend", "the built-in LDPC code"
    if receiver.csi == "read-off":
        yield "receiver.csi", 'every csi but "read-off"'
    if chain.sync:
        yield "receiver.sync", '"none"'
    if chain.layout.is_periodic or not type(chain.layout.waveform).__module__.startswith("otfs_link."):
        yield "receiver.waveform", 'every built-in waveform but "zak-otfs"'
    if chain.layout.grid.last_tap:
        yield "channel.last_tap", "delays within frame.guard"
    if isinstance(receiver, MpaReceiver) or takes_one_frame(receiver):
        yield "receiver.kind", 'every built-in receiver but "mpa", and those of your own that define receive_batch'
    if isinstance(receiver, RakeReceiver) and receiver.domain != "delay-time":
        yield "receiver.domain", '"delay-time"'


def check_supported(name: str, tables: Tables, chain: Chain) -> None:
    for key, takes in _unsupported(tables, chain) if name != "cpu" else ():
        raise StudyError(f'device "{name}" takes {takes}; run {chain.receiver.name!r} on "cpu"', key)


def check_room(device: "Device | None", chain: Chain) -> None:
    """Refuse a frame that the card cannot hold even alone."""
    needed = frame_bytes(chain.transmitter, chain.receive_antennas)
    if device and device.is_gpu and needed > (free := device.free_bytes()):
        problem = (
            f'one frame needs at least {needed / 2**30:.1f} GB, and "{device.name}" has {free / 2**30:.1f} GB free'
        )
        raise StudyError(f"{problem}; use a smaller frame or fewer antennas, or the CPU", "frame")


def batch_size(chain: Chain) -> int:
    """The number of frames that suits the processor's caches, or the card's free memory."""
    layout = chain.layout
    shape = max(layout.layers, chain.receive_antennas), layout.grid.delay_bins, layout.blocks
    samples = math.prod(packed_shape(shape, 1))
    if (device := current_device()) is None:
        return max(_CPU_SAMPLES // samples, 1)
    fitting = device.free_bytes() // (_DEVICE_BYTES * frame_bytes(chain.transmitter, chain.receive_antennas))
    return max(min(fitting, _MOST_DEVICE_SAMPLES // samples), 1)


def in_batches(chain: Chain, frames: int, work: Callable[[slice], Result]) -> list[Result]:
    """Do the `work` on one batch of the frames after another. A batch that runs out of memory is halved."""
    out_of_memory = device.out_of_memory if (device := current_device()) else ()
    size, first, results = batch_size(chain), 0, []
    while first < frames:
        batch = slice(first, min(first + size, frames))
        try:
            results.append(work(batch))
            first = batch.stop
        except out_of_memory as error:
            if not (size := (batch.stop - first) // 2):
                raise RunError(
                    "one frame does not fit the card's free memory; use a smaller frame, or the CPU"
                ) from error
    return results
