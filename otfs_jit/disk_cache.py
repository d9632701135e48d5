"""A cache of bytes on disk. A missing, damaged or unwritable entry is a miss, never an error."""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

import platformdirs

_DIGEST_BYTES = 32


def _path(key: str) -> Path:
    folder = os.environ.get("OTFS_LINK_CACHE") or platformdirs.user_cache_dir("otfs-link")
    return Path(folder) / hashlib.sha256(key.encode()).hexdigest()[:32]


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def read(key: str) -> bytes | None:
    try:
        stored = _path(key).read_bytes()
    except OSError:
        return None
    payload = stored[_DIGEST_BYTES:]
    return payload if stored[:_DIGEST_BYTES] == _digest(key, payload) else None


def write(key: str, payload: bytes) -> None:
    path = _path(key)
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        draft.write_bytes(_digest(key, payload) + payload)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
