"""Opens a recording: SigMF, as two files or an archive; WAV; or bare samples."""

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
_WAV = re.compile(rb"(RIFF|RIFX|RF64)....WAVE", re.DOTALL)
_ARRAY_FILES = ".npy", ".npz", ".mat"  # their headers would pass for huge samples
_DATATYPE = re.compile(r"(c|r)(f32|f64|i32|i16|u32|u16|i8|u8)(_le|_be)?")
_MOST_META_BYTES = 64 << 20
_HASHED_BYTES = 1 << 22
_LOOKED_AT = 4096  # samples, before all are
_NEAR_FULL_SCALE = 0.75


class _Bytes(NamedTuple):
    """A part of a file."""

    file: Path
    first: int
    size: int

    @classmethod
    def of(cls, file: Path) -> "_Bytes":
        try:
            if not file.is_file():
                raise StudyError(
                    f"cannot read {file}: {'it is not a file' if file.exists() else 'there is no such file'}"
                )
            file.open("rb").close()
            return cls(file, 0, file.stat().st_size)
        except OSError as error:
            raise StudyError(f"cannot read {file}: {error.strerror}") from None


def _scaled(values: Array) -> Array:
    """The values as float32, in which an integer type's full scale runs from -1 to 1."""
    with np.errstate(over="ignore", invalid="ignore"):
        floats = np.asarray(values, np.float32)
    if values.dtype.kind == "f":
        return floats
    floats *= 2.0 ** (1 - 8 * values.itemsize)
    return floats - 1 if values.dtype.kind == "u" else floats


def _is_real(samples: Array) -> bool:
    return not samples.imag.any() and np.ptp(samples.real) > 0


@dataclass(frozen=True, eq=False)
class Recording:
    name: Path
    datatype: str
    antennas: int
    sample_rate_hz: float | None
    is_bare: bool
    description: str
    count: int
    _values: Callable[[int, int], Array]  # It gives a range of samples as they are stored, with I and Q in turn.
    _checksum: tuple[_Bytes, str] | None = None

    def read(self, first: int, stop: int) -> Array:
        """(antennas, samples) complex64."""
        samples = _scaled(self._values(first, stop)).reshape(-1, 2 * self.antennas).view(np.complex64)
        if not np.isfinite(samples.view(np.float32)).all():
            at = first + int(np.argmin(np.isfinite(samples).all(axis=1)))
            raise StudyError(
                f"{self.name} has a NaN or an infinity at sample {at}; is its type really {self.datatype}?"
                + " NumPy's complex128 is --format cf64" * (self.is_bare and self.datatype == "cf32")
            )
        if _is_real(samples[:_LOOKED_AT]) and _is_real(samples):
            raise StudyError(f"{self.name} is real-valued: Q is 0 from sample {first} to {stop}; record I and Q")
        return samples.T

    def verify(self, on_progress: Callable[[float], None]) -> None:
        """Check the recording's checksum, if it has one. `on_progress` gets the share that is done."""
        if self._checksum is None:
            return
        (file, first, size), stated = self._checksum
        digest = hashlib.sha512()
        with file.open("rb") as data:
            data.seek(first)
            for done in range(0, size, _HASHED_BYTES):
                digest.update(data.read(min(_HASHED_BYTES, size - done)))
                on_progress(done / size)
        if digest.hexdigest() != stated.strip().lower():
            raise StudyError(
                f"{self.name} fails its checksum, core:sha512: the data were cut short or changed; copy them again, or "
                "remove that key if they were changed on purpose"
            )


def _metadata(text: bytes, name: Path) -> dict[str, Any]:
    try:
        metadata = json.loads(decode(text, name).content, strict=False)
    except (json.JSONDecodeError, RecursionError) as error:
        raise StudyError(f"{name} is not valid JSON, as SigMF's metadata must be: {error}") from None
    if not (isinstance(metadata, dict) and isinstance(metadata.get("global"), dict)):
        raise StudyError(f'{name} is not SigMF\'s metadata: it has no "global" object')
    return metadata


def _number(keys: Any, key: str, name: Path, default: Any = 0, least: float = 0) -> Any:
    """A number of the metadata, which some tools write as text."""
    if (given := keys.get(key) if isinstance(keys, dict) else None) is None:
        return default
    try:
        if not isinstance(given, bool) and least <= (value := float(given)) < 1e18:
            return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise StudyError(f"{name}: {key} must be a number from {least:g} up, not {reprlib.repr(given)}")


def _dataset(meta: Path, keys: dict[str, Any]) -> Path:
    """The file that the metadata name, which must lie in their own folder."""
    if keys.get("core:metadata_only") is True:
        raise StudyError(f"{meta} has no samples: it says core:metadata_only")
    if not (named := keys.get("core:dataset")):
        return meta.with_suffix(DATA if meta.suffix.islower() else DATA.upper())
    is_name = (
        isinstance(named, str) and named.isprintable() and len(named.encode()) < 256 and not set(named) & set("/\\:")
    )
    if not is_name or (meta.parent / named).resolve().parent != meta.parent.resolve():
        raise StudyError(f"{meta}: core:dataset must name a file in the same folder, not {reprlib.repr(named)}")
    return meta.parent / str(named)


def _in_archive(archive: _Bytes) -> tuple[dict[str, Any], _Bytes]:
    """The metadata and the samples in a SigMF archive. They are read where they lie, and nothing is unpacked."""
    try:
        with tarfile.open(archive.file, "r:") as tar:
            files = [each for each in tar if each.isreg() and not Path(each.name).name.startswith("._")]
            metas, datas = ([each for each in files if each.name.endswith(suffix)] for suffix in (META, DATA))
            if len(metas) != 1 or len(datas) != 1 or metas[0].size > _MOST_META_BYTES or datas[0].issparse():
                raise StudyError(f"{archive.file} must hold one recording; unpack it, and name a {META} file")
            text = tar.extractfile(metas[0]).read()  # type: ignore[union-attr]
    except tarfile.TarError as error:
        raise StudyError(f"{archive.file} is cut short, compressed or no SigMF archive ({error}); unpack it") from None
    return _metadata(text, archive.file), _Bytes(archive.file, datas[0].offset_data, datas[0].size)


def _listed(metadata: dict[str, Any], key: str) -> list[Any]:
    return metadata[key] if isinstance(metadata.get(key), list) else []


def _stored(data: _Bytes, dtype: np.dtype[Any], headers: Array, first: int, stop: int) -> Array:
    """The samples from `first` to `stop`. Each row of `headers` has the sample that one precedes, and its bytes."""
    starts, sizes = headers.T
    edges = np.unique([first, *starts[(first < starts) & (starts < stop)], stop])
    skipped = np.append(0, sizes.cumsum())[np.searchsorted(starts, edges[:-1], "right")]
    offsets = (data.first + skipped + edges[:-1] * dtype.itemsize).tolist()
    parts = [np.fromfile(data.file, dtype, n, offset=at) for n, at in zip(np.diff(edges), offsets, strict=True)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _opened(name: Path, metadata: dict[str, Any], data: _Bytes, *, is_bare: bool = False) -> Recording:
    keys = metadata["global"]
    datatype = str(keys.get("core:datatype")).strip().lower()
    if not (parts := _DATATYPE.fullmatch(datatype)):
        what = (
            f"--format must be {_USUAL_TYPES}" if is_bare else "core:datatype must be one of SigMF's, such as cf32_le"
        )
        raise StudyError(f"{name}: {what}, not {reprlib.repr(datatype)}")
    if parts[1] == "r":
        raise StudyError(f"{name} is real-valued ({datatype}); record complex baseband samples, I and Q")
    antennas = int(_number(keys, "core:num_channels", name, 1, 1))
    captures = _listed(metadata, "captures")
    starts, sizes = (
        [int(_number(each, f"core:{key}", name)) for each in captures] for key in ("sample_start", "header_bytes")
    )
    # Some tools count the captures' samples from core:offset, and others from the start of the file.
    offset = int(_number(keys, "core:offset", name))
    headers = np.array([starts, sizes], np.int64).T - [offset * (min(starts, default=0) >= offset), 0]
    size = data.size - sum(sizes) - int(_number(keys, "core:trailing_bytes", name))
    count, left = divmod(size, each_size := antennas * int(parts[2][1:]) // 4)
    if count <= 0:
        raise StudyError(f"{data.file} has no samples: it is empty or cut short")
    if left:
        raise StudyError(
            f"{data.file} is cut short: its {size} bytes are no whole number of samples of {each_size} bytes"
        )
    marks = [*captures, *_listed(metadata, "annotations")]
    ends = (_number(each, "core:sample_start", name) + _number(each, "core:sample_count", name) for each in marks)
    if (end := max(ends, default=0) - offset) > count:
        raise StudyError(f"{data.file} is cut short: it has {count} samples, and its metadata speak of {end:.0f}")
    dtype = np.dtype((f"{'>' if parts[3] == '_be' else '<'}{parts[2][0]}{int(parts[2][1:]) // 8}", (2 * antennas,)))
    values = functools.partial(_stored, data, dtype, headers[headers[:, 0].argsort()])
    # An integer that is read with the wrong sign has its top bit flipped, which puts small values near full scale.
    if (
        is_bare
        and dtype.base.kind != "f"
        and np.median(np.abs(_scaled(values(0, min(count, _LOOKED_AT))))) > _NEAR_FULL_SCALE
    ):
        other = datatype.translate(str.maketrans("iu", "ui"))
        warn(f"{name} begins near full scale as {datatype}: either the radio clipped, or it needs --format {other}")
    rate = _number(keys, "core:sample_rate", name, None)
    checksum = (data, str(keys["core:sha512"])) if keys.get("core:sha512") else None
    description = str(keys.get("core:description") or "")
    return Recording(name, datatype, antennas, rate, is_bare, description, count, values, checksum)


def _wav(path: Path) -> Recording:
    """Each antenna has two of its channels, I and then Q."""
    try:
        # SciPy warns of the chunks that SDR programs add for their own settings.
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                rate, values = wavfile.read(path, mmap=True)
            except ValueError:  # It cannot map 24-bit samples, or a file that ends early.
                rate, values = wavfile.read(path)
    except (OSError, MemoryError) as error:
        raise StudyError(f"cannot read {path}: {error}") from None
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
    return Recording(path, "WAV", channels // 2, rate, False, "", len(values), lambda first, stop: values[first:stop])


def open_recording(path: Path, datatype: str | None = None, antennas: int = 1) -> Recording:
    """A bare file has the `datatype` that its name ends in, unless one is given, and so many `antennas` in turn."""
    suffix = path.suffix.lower()
    if datatype is None and (suffix == DATA or not path.exists()):
        meta = path.with_suffix(META) if suffix == DATA else path.with_name(path.name + META)
        if suffix == DATA and not meta.exists():
            raise StudyError(f"{path} lacks its metadata, {meta.name}; without them, give --format and --sample-rate")
        path, suffix = (meta, META) if meta.exists() else (path, suffix)
    whole = _Bytes.of(path)
    with path.open("rb") as file:
        is_wav = _WAV.match(file.read(12))
    if (is_wav or suffix in (META, ARCHIVE)) and datatype is not None:
        raise StudyError(f"--format is for bare samples; {path} states its own, so leave that option out")
    if is_wav:
        return _wav(path)
    if suffix == META:
        metadata = _metadata(read_bytes(path, _MOST_META_BYTES), path)
        return _opened(path, metadata, _Bytes.of(_dataset(path, metadata["global"])))
    if suffix == ARCHIVE:
        return _opened(path, *_in_archive(whole))
    if ARCHIVE in path.suffixes:
        raise StudyError(f"{path} is a compressed archive; unpack it, and name its {META} file")
    if suffix in _ARRAY_FILES:
        raise StudyError(f'{path} has a header; save bare samples, as samples.astype("<c8").T.tofile("NAME.cf32") does')
    if not (datatype := datatype or _TYPES.get(suffix[1:])):
        raise StudyError(
            f"neither a header nor the name of {path} says what its samples are; give --format {_USUAL_TYPES}"
        )
    datatype = _TYPES.get(datatype.strip(". ").lower(), datatype)
    return _opened(path, {"global": {"core:datatype": datatype, "core:num_channels": antennas}}, whole, is_bare=True)
