"""Opens a recording: SigMF, as two files or an archive, or bare samples."""

import hashlib
import json
import re
import reprlib
import tarfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sigmf

from otfs_jit import Array
from otfs_link.errors import StudyError
from otfs_link.text_files import decode, read_bytes

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
_SUFFIXES = {"cf32": (".cf32", ".fc32", ".cfile"), "ci16": (".ci16", ".cs16", ".sc16"), "cu8": (".cu8",)}
_ARRAY_FILES = ".npy", ".npz", ".mat"  # their headers would pass for huge samples
_DATATYPE = re.compile(r"(c|r)(f32|f64|i32|i16|u32|u16|i8|u8)(_le|_be)?")
_MOST_META_BYTES = 64 << 20
_HASHED_BYTES = 1 << 22
_LOOKED_AT = 4096  # samples, before all are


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
    _samples: Any
    _checksum: tuple[_Bytes, str] | None

    @property
    def count(self) -> int:
        return int(self._samples.sample_count)

    def read(self, first: int, stop: int) -> Array:
        """(antennas, samples) complex64."""
        with np.errstate(over="ignore"):
            samples: Array = self._samples.read_samples(first, stop - first).reshape(-1, self.antennas)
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
        """Its checksum, if it has one. `on_progress` gets the share that is done."""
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
    """Some tools write numbers as text."""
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
    """Its samples are read where they lie, and nothing is unpacked."""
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


def _opened(name: Path, metadata: dict[str, Any], data: _Bytes, *, is_bare: bool = False) -> Recording:
    keys = metadata["global"]
    datatype = str(keys.get("core:datatype")).strip().lower()
    if not (parts := _DATATYPE.fullmatch(datatype)):
        what = "the format" if is_bare else "core:datatype"
        raise StudyError(f"{name}: {what} must be one of SigMF's, such as cf32_le or cu8, not {reprlib.repr(datatype)}")
    if parts[1] == "r":
        raise StudyError(f"{name} is real-valued ({datatype}); record complex baseband samples, I and Q")
    antennas = int(_number(keys, "core:num_channels", name, 1, 1))
    header, *others = [int(_number(each, "core:header_bytes", name)) for each in _listed(metadata, "captures")] or [0]
    if any(others):
        raise StudyError(f"{name} has headers between its captures; save its samples without them")
    size = data.size - header - int(_number(keys, "core:trailing_bytes", name))
    count, left = divmod(size, each_size := antennas * int(parts[2][1:]) // 4)
    if count <= 0:
        raise StudyError(f"{data.file} has no samples: it is empty or cut short")
    if left:
        raise StudyError(
            f"{data.file} is cut short: its {size} bytes are no whole number of samples of {each_size} bytes"
        )
    marks = [*_listed(metadata, "captures"), *_listed(metadata, "annotations")]
    ends = (_number(each, "core:sample_start", name) + _number(each, "core:sample_count", name) for each in marks)
    if (end := max(ends, default=0) - _number(keys, "core:offset", name)) > count:
        raise StudyError(f"{data.file} is cut short: it has {count} samples, and its metadata speak of {end:.0f}")
    # Only what is checked above: real files have keys outside the schema.
    endian = "" if parts[2].endswith("8") else parts[3] or "_le"
    samples = sigmf.SigMFFile(global_info={"core:datatype": f"c{parts[2]}{endian}", "core:num_channels": antennas})
    samples.set_data_file(data.file, skip_checksum=True, offset=data.first + header, size_bytes=size)
    rate = _number(keys, "core:sample_rate", name, None)
    checksum = (data, str(keys["core:sha512"])) if keys.get("core:sha512") else None
    return Recording(
        name, datatype, antennas, rate, is_bare, str(keys.get("core:description") or ""), samples, checksum
    )


def open_recording(path: Path, datatype: str | None = None, antennas: int = 1) -> Recording:
    """A bare file has the `datatype` that its name ends in, unless one is given, and so many `antennas` in turn."""
    suffix = path.suffix.lower()
    if datatype is None and (suffix == DATA or not path.exists()):
        meta = path.with_suffix(META) if suffix == DATA else path.with_name(path.name + META)
        if suffix == DATA and not meta.exists():
            raise StudyError(f"{path} lacks its metadata, {meta.name}; without them, give --format and --sample-rate")
        path, suffix = (meta, META) if meta.exists() else (path, suffix)
    whole = _Bytes.of(path)
    if suffix in (META, ARCHIVE) and datatype is not None:
        raise StudyError(f"--format is for bare samples; {path} states its own")
    if suffix == META:
        metadata = _metadata(read_bytes(path, _MOST_META_BYTES), path)
        return _opened(path, metadata, _Bytes.of(_dataset(path, metadata["global"])))
    if suffix == ARCHIVE:
        return _opened(path, *_in_archive(whole))
    if ARCHIVE in path.suffixes:
        raise StudyError(f"{path} is a compressed archive; unpack it, and name its {META} file")
    if suffix in _ARRAY_FILES:
        raise StudyError(f'{path} has a header; save bare samples, as samples.astype("<c8").T.tofile("NAME.cf32") does')
    if not (datatype := datatype or next((name for name, own in _SUFFIXES.items() if suffix in own), None)):
        raise StudyError(f"the name of {path} does not say what its samples are; give --format {', '.join(_SUFFIXES)}")
    return _opened(path, {"global": {"core:datatype": datatype, "core:num_channels": antennas}}, whole, is_bare=True)
