"""The memory that one frame takes, and the memory that there is."""

import contextlib
import math
import os
from pathlib import Path

from otfs_link.errors import StudyError
from otfs_link.phy.transmitter import Transmitter

# These are about three quarters of the measured peaks, so that no frame is refused that would fit.
_PAIR_BYTES = 24  # Each sample takes so much for each pair of antennas.
_CODED_BYTES = 14  # Each coded bit takes so much in the interleaver's tables, the LLRs and the decoder's messages.
_RETRANSMISSION_BYTES = 11  # Each further redundancy version adds this, with its soft buffer.
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def frame_bytes(transmitter: Transmitter, receive: int) -> int:
    layout = transmitter.layout
    coded = _CODED_BYTES + _RETRANSMISSION_BYTES * (min(transmitter.transmissions, 4) - 1)
    per_bit = coded if transmitter.codewords else 2
    return _PAIR_BYTES * layout.grid.samples * layout.layers * receive + per_bit * transmitter.capacity


def machine_bytes() -> float:
    """The memory of this machine, or of the container that it is. It is infinite where the system does not say."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text(encoding="ascii")))
    return min(size for size in sizes if size > 0)


def _process_bytes() -> float:
    """What `ulimit`, or a batch system, leaves one process."""
    try:
        import resource
    except ImportError:  # Windows lacks it.
        return math.inf
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit > 0), default=math.inf)


def check_memory(transmitter: Transmitter, receive: int) -> None:
    needed = frame_bytes(transmitter, receive)
    if needed > 1 << 26 and needed > (there := min(machine_bytes(), _process_bytes())):
        raise StudyError(
            f"one frame needs at least {needed / 2**30:.1f} GB of memory, and there are {there / 2**30:.1f} GB; "
            "use a smaller frame, fewer antennas or transmissions, or a lower QAM order",
            "frame",
        )
