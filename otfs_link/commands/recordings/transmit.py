"""Writes a study's frames as a SigMF recording, for a radio to send. It adds none of the study's own impairments."""

import functools
import hashlib
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import sigmf

from otfs_jit import Array
from otfs_link.base.text_files import read_bytes
from otfs_link.base.version import __version__
from otfs_link.commands.recordings.contents import FileFrames, RandomFrames
from otfs_link.commands.recordings.station import chain_on_air, oversampling_of
from otfs_link.errors import RunError, StudyError
from otfs_link.io.recording import ARCHIVE, DATA, META
from otfs_link.link.devices import batch_size
from otfs_link.phy.chain import Chain
from otfs_link.report.files import replacing, write_text
from otfs_link.study.keys.study import Study

_USUAL_FRAMES = 20
_PEAK = 0.7  # The samples reach this share of a converter's full scale, since the signal rises higher between them.
_MOST_FILE_BYTES = 64 << 20
_RECORDER = "otfs-link transmit"


def _signals(chain: Chain, bits: Callable[[Array], Array], frames: int) -> Iterator[Array]:
    """Yield the signal in pieces (samples, antennas). Zeros follow each frame, so that its echoes miss the next."""
    transmitter = chain.transmitter
    grid = chain.layout.grid
    assert transmitter.preamble is not None
    for first in range(0, frames, size := batch_size(chain)):
        signal = transmitter.transmit(transmitter.info_of(bits(np.arange(first, min(first + size, frames)))))
        bursts = np.pad(transmitter.preamble.before(signal.serial), [(0, 0), (0, 0), (0, grid.reach)])
        serial = bursts.swapaxes(0, 1).reshape(chain.layout.layers, -1)
        yield (grid.pulse.shaped(serial, oversampling_of(grid)) if grid.rolloff else serial).T


def _is_transmitted(meta: Path, data: Path) -> bool:
    """Tell whether `transmit` wrote these files. A capture may have a copy of its metadata, but not its checksum."""
    if not meta.is_file() or _RECORDER.encode() not in (metadata := meta.read_bytes()):
        return False
    if not data.exists():
        return True
    with data.open("rb") as samples:
        return hashlib.file_digest(samples, "sha512").hexdigest().encode() in metadata


def _check_room(meta: Path, data: Path, size: int) -> None:
    """Check that so many bytes fit on the disk, and that no capture is lost to a slip in the name."""
    try:
        meta.parent.mkdir(parents=True, exist_ok=True)
        if (other := next(filter(Path.exists, (data, meta)), None)) and not _is_transmitted(meta, data):
            raise StudyError(f"{other} exists, and `transmit` did not write it; choose another --out")
        if size > (free := shutil.disk_usage(meta.parent).free):
            raise StudyError(f"these frames take {size >> 20} MB, and {meta.parent} has {free >> 20} MB free")
    except OSError as error:
        raise RunError(f"cannot write {meta}: {error.strerror}") from None


def transmit(study: Study, out: Path, frames: int | None, receiver: str | None, file: Path | None) -> str:
    """Run the command `transmit`, and return what it wrote, in words."""
    chain = chain_on_air(study, receiver)
    grid = chain.layout.grid
    random = RandomFrames(study.seed, chain.transmitter.info_bits)
    bits: Callable[[Array], Array] = random.bits
    if file is not None:
        contents = read_bytes(file, _MOST_FILE_BYTES)
        carrier = FileFrames(random)
        needed = carrier.count(len(contents))
        frames = frames or needed
        if frames < needed:
            raise StudyError(f"{file} needs {needed} frames, not {frames}; leave out --frames")
        bits = functools.partial(carrier.bits, contents, zlib.crc32(contents))
    frames = frames or _USUAL_FRAMES

    if out.name in ("", ".."):
        raise StudyError(f"--out names the recording, such as {out / 'burst'}, not a folder")
    stem = out.with_suffix("") if out.suffix.lower() in (META, DATA, ARCHIVE) else out
    meta, data = (stem.with_name(stem.name + suffix) for suffix in (META, DATA))
    period = (chain.transmitter.samples + grid.reach) * oversampling_of(grid)
    rate_hz = grid.sample_rate_hz * oversampling_of(grid)
    _check_room(meta, data, 8 * frames * period * chain.layout.layers)

    gain = _PEAK / max(float(np.abs(signal).max()) for signal in _signals(chain, bits, frames))
    keys = {
        "core:datatype": "cf32_le",
        "core:sample_rate": rate_hz,
        "core:num_channels": chain.layout.layers,
        "core:recorder": f"{_RECORDER} {__version__}",
        "core:description": f"{frames} frames of {chain.layout.waveform.label}, one in every {period} samples",
    }
    digest = hashlib.sha512()
    with replacing(data) as draft, draft.open("wb") as samples:
        for signal in _signals(chain, bits, frames):
            samples.write(scaled := (signal * gain).astype("<c8").tobytes())
            digest.update(scaled)
    recording = sigmf.SigMFFile(global_info=keys | {"core:sha512": digest.hexdigest()})
    recording.add_capture(0)
    write_text(recording.dumps() + "\n", meta)
    seconds = frames * period / rate_hz
    return f"Wrote {meta} and {data.name}: {keys['core:description']}; {seconds:.4g} s at {rate_hz:.10g} Hz."
