"""Opens a recording: SigMF, as two files or an archive; WAV; or bare samples."""

import contextlib
import functools
import hashlib
import json
import re
import reprlib
import struct
import tarfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import wavfile

from otfs_jit import Array
from otfs_link.base.text_files import decode, read_bytes
from otfs_link.errors import StudyError, warn

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
# Other tools have these names for SigMF's types. Each serves as a file's suffix and as --format.
_ALIASES = {
    "cf32": ("fc32", "cfile", "complex"),
    "cf64": ("fc64",),
    "ci32": ("cs32", "sc32"),
    "ci16": ("cs16", "sc16", "c16", "complex32s"),
    "ci8": ("cs8", "sc8", "c8", "complex16s"),
    "cu8": ("uc8", "complex16u"),
}
_TYPES = {alias: name for name, aliases in _ALIASES.items() for alias in (name, *aliases)}
_USUAL_TYPES = "cf32 (GNU Radio), ci16 (USRP, Pluto), ci8 (HackRF), cu8 (RTL-SDR) or another of SigMF's"
_MOST_META_BYTES = 64 << 20
_HASHED_BYTES = 1 << 22  # A checksum is computed from so many bytes at a time.
_FIRST_SAMPLES = 4096  # A quick check looks at so many.


class _Bytes(NamedTuple):
    """A part of a file."""

    file: Path
    first: int
    size: int


def _whole(file: Path) -> _Bytes:
    """Return all of a file, if it can be read. Opening a pipe would block, so only regular files are tried."""
    if not file.is_file():
        raise StudyError(f"cannot read {file}: {'it is not a file' if file.exists() else 'there is no such file'}")
    file.open("rb").close()
    return _Bytes(file, 0, file.stat().st_size)


def _scaled(values: Array) -> Array:
    """Return the values as float32, in which an integer type's full scale runs from -1 to 1."""
    with np.errstate(over="ignore", invalid="ignore"):
        floats = np.asarray(values, np.float32)
    if values.dtype.kind == "f":
        return floats
    floats *= 2.0 ** (1 - 8 * values.itemsize)
    return floats - 1 if values.dtype.kind == "u" else floats


@dataclass(frozen=True, eq=False)
class Recording:
    """So many samples of each antenna. `stored(first, stop)` reads a range as the file has it, with I and Q in turn."""

    name: Path
    datatype: str
    antennas: int
    count: int
    stored: Callable[[int, int], Array]
    sample_rate_hz: float | None
    is_bare: bool = False
    description: str = ""
    checksum: tuple[_Bytes, str] | None = None

    def read(self, first: int, stop: int) -> Array:
        """Return these samples as complex64 (antennas, samples), if they are finite and have a Q part."""
        samples = _scaled(self.stored(first, stop)).reshape(-1, 2 * self.antennas).view(np.complex64)
        if not np.isfinite(samples.view(np.float32)).all():
            at = first + int(np.argmin(np.isfinite(samples).all(axis=1)))
            problem = f"{self.name} has a NaN or an infinity at sample {at}; is its type really {self.datatype}?"
            advice = " NumPy's complex128 is --format cf64" if self.is_bare and self.datatype == "cf32" else ""
            raise StudyError(problem + advice)
        if all(not part.imag.any() and np.ptp(part.real) > 0 for part in (samples[:_FIRST_SAMPLES], samples)):
            raise StudyError(f"{self.name} is real-valued: Q is 0 from sample {first} to {stop}; record I and Q")
        return samples.T

    def verify(self, on_progress: Callable[[float], None]) -> None:
        """Check the recording's checksum, if it has one. `on_progress` gets the share that is done."""
        if self.checksum is None:
            return
        (file, first, size), stated = self.checksum
        digest = hashlib.sha512()
        for done in range(0, size, _HASHED_BYTES):
            digest.update(np.fromfile(file, np.uint8, min(_HASHED_BYTES, size - done), offset=first + done).data)
            on_progress(done / size)
        if digest.hexdigest() != stated.strip().lower():
            problem = f"{self.name} fails its checksum, core:sha512: the data were cut short or changed"
            raise StudyError(f"{problem}; copy them again, or remove that key if they were changed on purpose")


def _metadata(text: bytes, name: Path) -> dict[str, Any]:
    try:
        metadata = json.loads(decode(text, name).content, strict=False)
    except (json.JSONDecodeError, RecursionError) as error:
        raise StudyError(f"{name} is not valid JSON, as SigMF's metadata must be: {error}") from None
    if not (isinstance(metadata, dict) and isinstance(metadata.get("global"), dict)):
        raise StudyError(f'{name} is not SigMF\'s metadata: it has no "global" object')
    return metadata


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else []


def _number(name: Path, keys: object, key: str, least: int = 0) -> float:
    """Read a number of the metadata, which some tools write as text. One that is not given is the `least`."""
    if not isinstance(keys, dict) or (given := keys.get(key)) is None:
        return least
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not isinstance(given, bool) and least <= float(given) < 1e18:
            return float(given)
    raise StudyError(f"{name}: {key} must be a number from {least} up, not {reprlib.repr(given)}")


def _dataset(meta: Path, keys: dict[str, Any]) -> Path:
    """Return the file that the metadata name, which must lie in their own folder."""
    if keys.get("core:metadata_only") is True:
        raise StudyError(f"{meta} has no samples: it says core:metadata_only")
    if not (named := keys.get("core:dataset")):
        return meta.with_suffix(DATA if meta.suffix.islower() else DATA.upper())
    is_name = isinstance(named, str) and named.isprintable() and len(named) < 256 and not set(named) & set("/\\:")
    if not is_name or (meta.parent / named).resolve().parent != meta.parent.resolve():
        raise StudyError(f"{meta}: core:dataset must name a file in the same folder, not {reprlib.repr(named)}")
    return meta.parent / str(named)


def _in_archive(archive: Path) -> tuple[dict[str, Any], _Bytes]:
    """Return the metadata and the samples in a SigMF archive. They are read where they lie, and nothing is unpacked."""
    try:
        with tarfile.open(archive, "r:") as tar:
            files = [each for each in tar if each.isreg() and not Path(each.name).name.startswith("._")]
            metas, datas = ([each for each in files if each.name.endswith(suffix)] for suffix in (META, DATA))
            if len(metas) != 1 or len(datas) != 1 or metas[0].size > _MOST_META_BYTES or datas[0].issparse():
                raise StudyError(f"{archive} must hold one recording; unpack it, and name a {META} file")
            text = tar.extractfile(metas[0]).read()  # type: ignore[union-attr]
    except tarfile.TarError as error:
        raise StudyError(f"{archive} is cut short, compressed or no SigMF archive ({error}); unpack it") from None
    return _metadata(text, archive), _Bytes(archive, datas[0].offset_data, datas[0].size)


def _stored(data: _Bytes, dtype: np.dtype[Any], headers: Array, first: int, stop: int) -> Array:
    """Read the samples from `first` to `stop`. A row of `headers` has the sample that one precedes, and its bytes."""
    starts, sizes = headers.T
    edges = np.unique([first, *starts[(first < starts) & (starts < stop)], stop])
    skipped = np.append(0, sizes.cumsum())[np.searchsorted(starts, edges[:-1], "right")]
    offsets = (data.first + skipped + edges[:-1] * dtype.itemsize).tolist()
    parts = [np.fromfile(data.file, dtype, n, offset=at) for n, at in zip(np.diff(edges), offsets, strict=True)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _sigmf(name: Path, metadata: dict[str, Any], data: _Bytes, *, is_bare: bool = False) -> Recording:
    """Open the `data` that these `metadata` describe. Those of a bare file are made up from the options."""
    keys = metadata["global"]
    number = functools.partial(_number, name)
    datatype = str(keys.get("core:datatype")).strip().lower()
    if not (parts := re.fullmatch(r"[cr](f32|f64|i32|i16|i8|u32|u16|u8)(_le|_be)?", datatype)):
        key = "--format" if is_bare else "core:datatype"
        raise StudyError(f"{name}: {key} must be one of {_USUAL_TYPES}, not {reprlib.repr(datatype)}")
    if datatype.startswith("r"):
        raise StudyError(f"{name} is real-valued ({datatype}); record complex baseband samples, I and Q")
    value = np.dtype(f"{'>' if parts[2] == '_be' else '<'}{parts[1][0]}{int(parts[1][1:]) // 8}")
    antennas = int(number(keys, "core:num_channels", 1))

    # Each capture may have a header. Some tools count its samples from core:offset, and others from the file's start.
    captures, annotations = (_listed(metadata.get(part)) for part in ("captures", "annotations"))
    starts = [int(number(each, "core:sample_start")) for each in captures]
    sizes = [int(number(each, "core:header_bytes")) for each in captures]
    offset = int(number(keys, "core:offset"))
    origin = offset if min(starts, default=0) >= offset else 0
    headers = np.array([starts, sizes], np.int64).T - [origin, 0]

    size = data.size - sum(sizes) - int(number(keys, "core:trailing_bytes"))
    count, left = divmod(size, width := 2 * antennas * value.itemsize)
    ends = [number(each, "core:sample_start") + number(each, "core:sample_count") for each in captures + annotations]
    if count <= 0:
        raise StudyError(f"{data.file} has no samples: it is empty or cut short")
    if left:
        raise StudyError(f"{data.file} is cut short: its {size} bytes are no whole number of samples of {width} bytes")
    if (end := max(ends, default=0) - offset) > count:
        raise StudyError(f"{data.file} is cut short: it has {count} samples, and its metadata speak of {end:.0f}")

    stored = functools.partial(_stored, data, np.dtype((value, 2 * antennas)), headers[headers[:, 0].argsort()])
    rate_hz = None if keys.get("core:sample_rate") is None else number(keys, "core:sample_rate")
    checksum = (data, str(keys["core:sha512"])) if keys.get("core:sha512") else None
    description = str(keys.get("core:description") or "")
    return Recording(name, datatype, antennas, count, stored, rate_hz, is_bare, description, checksum)


def _bare(path: Path, datatype: str | None, antennas: int) -> Recording:
    """Open a file of samples alone, with the antennas in turn. Without a `datatype`, its suffix must name one."""
    if ARCHIVE in path.suffixes:
        raise StudyError(f"{path} is a compressed archive; unpack it, and name its {META} file")
    if path.suffix.lower() in (".npy", ".npz", ".mat"):  # Their headers would pass for huge samples.
        raise StudyError(f'{path} has a header; save bare samples, as samples.astype("<c8").T.tofile("NAME.cf32") does')
    if not (datatype := datatype or _TYPES.get(path.suffix[1:].lower())):
        raise StudyError(f"no header or suffix of {path} says what its samples are; give --format {_USUAL_TYPES}")
    keys = {"core:datatype": _TYPES.get(datatype.strip(". ").lower(), datatype), "core:num_channels": antennas}
    recording = _sigmf(path, {"global": keys}, _whole(path), is_bare=True)

    # An integer that is read with the wrong sign has its top bit flipped, which puts small values near full scale.
    values = recording.stored(0, min(recording.count, _FIRST_SAMPLES))
    if values.dtype.kind != "f" and np.median(np.abs(_scaled(values))) > 0.75:
        problem = f"{path} begins near full scale as {recording.datatype}: either the radio clipped"
        warn(f"{problem}, or it needs --format {recording.datatype.translate(str.maketrans('iu', 'ui'))}")
    return recording


def _wav(path: Path) -> Recording:
    """Open a WAV file, in which each antenna has two channels, I and then Q."""
    try:
        # SciPy warns of the chunks that SDR programs add for their own settings.
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                rate_hz, values = wavfile.read(path, mmap=True)
            except ValueError:  # It cannot map 24-bit samples, or a file that ends early.
                rate_hz, values = wavfile.read(path)
    except (ValueError, TypeError, struct.error, ArithmeticError, UnboundLocalError) as error:
        detail = "it leads to no samples" if isinstance(error, UnboundLocalError) else error
        raise StudyError(f"{path} is cut short or compressed, or its WAV header is damaged: {detail}") from None
    if not values.size:
        raise StudyError(f"{path} has no samples, by its WAV header; the recorder may not have closed it")
    if (channels := values[0].size) % 2:
        problem = "is real-valued: it has one WAV channel" if channels == 1 else f"has {channels} WAV channels"
        raise StudyError(f"{path} {problem}; record I and Q, as two channels for each antenna")
    if any("EOF" in str(each.message) for each in caught):
        warn(f"{path} is shorter than its WAV header says; reading the {len(values)} samples that it has")
    return Recording(path, "WAV", channels // 2, len(values), lambda first, stop: values[first:stop], rate_hz)


def _opened(path: Path, datatype: str | None, antennas: int) -> Recording:
    """Choose the reader by the file's first bytes or its suffix. SigMF goes by either file's name, or by their stem."""
    if datatype is None and path.suffix.lower() == DATA:
        if not (meta := path.with_suffix(META)).exists():
            raise StudyError(f"{path} lacks its metadata, {meta.name}; without them, give --format and --sample-rate")
        path = meta
    elif datatype is None and not path.exists() and path.with_name(path.name + META).exists():
        path = path.with_name(path.name + META)
    with _whole(path).file.open("rb") as file:
        is_wav = re.match(rb"(RIFF|RIFX|RF64)....WAVE", file.read(12), re.DOTALL)
    if not is_wav and path.suffix.lower() not in (META, ARCHIVE):
        return _bare(path, datatype, antennas)
    if datatype is not None:
        raise StudyError(f"--format is for bare samples; {path} states its own, so leave that option out")
    if is_wav:
        return _wav(path)
    if path.suffix.lower() == ARCHIVE:
        return _sigmf(path, *_in_archive(path))
    metadata = _metadata(read_bytes(path, _MOST_META_BYTES), path)
    return _sigmf(path, metadata, _whole(_dataset(path, metadata["global"])))


def open_recording(path: Path, datatype: str | None = None, antennas: int = 1) -> Recording:
    """Open any kind of recording. Only a bare file needs to be told its `datatype` and `antennas`."""
    try:
        return _opened(path, datatype, antennas)
    except OSError as error:
        raise StudyError(f"cannot read {error.filename or path}: {error.strerror or error}") from None
    except MemoryError as error:  # A WAV file that cannot be mapped is loaded whole.
        raise StudyError(f"cannot read {path}: {error}") from None
