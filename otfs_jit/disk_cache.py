"""A cache of bytes on disk. A missing, damaged or unwritable entry is a miss, never an error."""

import contextlib
import hashlib
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import platformdirs

if sys.platform != "win32":
    import fcntl

MOST_BYTES = 200_000_000
PATIENCE_SECONDS = 30.0
"""How long to wait for a process that has claimed an entry. It may have been stopped."""

_MARK = b"otfs-link cache\n"
_ENTRY_OR_DRAFT = re.compile(r"[0-9a-f]{32}(\.[0-9a-f]{32})?\.otfs-link")
_POLL_SECONDS = 0.01


def _folder() -> Path:
    return Path(os.environ.get("OTFS_LINK_CACHE") or platformdirs.user_cache_dir("otfs-link"))


def _name(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:32]


def _path(key: str) -> Path:
    return _folder() / f"{_name(key)}.otfs-link"


def _header(key: str, payload: bytes) -> bytes:
    return _MARK + hashlib.sha256(key.encode() + payload).digest()


def read(key: str) -> bytes | None:
    try:
        stored = _path(key).read_bytes()
    except OSError:
        return None
    payload = stored[len(_header(key, b"")) :]
    if not stored.startswith(_header(key, payload)):
        return None
    with contextlib.suppress(OSError):
        os.utime(_path(key))
    return payload


def is_writable() -> bool:
    return os.access(_folder(), os.W_OK | os.X_OK)


def write(key: str, payload: bytes) -> None:
    path = _path(key)
    draft = path.with_suffix(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        draft.write_bytes(_header(key, payload) + payload)
        draft.replace(path)
        _prune()
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()


def _prune() -> None:
    """Drop the least recently used entries. The folder may hold a user's files, so ours need our name and mark."""
    entries = []
    for path in _folder().iterdir():
        if _ENTRY_OR_DRAFT.fullmatch(path.name):
            with contextlib.suppress(OSError):
                status = path.lstat()
                if path.is_file() and not path.is_symlink():
                    entries.append((status.st_mtime_ns, status.st_size, path))
    room = MOST_BYTES
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                with path.open("rb") as file:
                    ours = file.read(len(_MARK)) == _MARK
                if ours:
                    path.unlink()


@contextlib.contextmanager
def claim(key: str) -> Iterator[bool]:
    """Tell other processes that this one is making an entry. False if another already is.

    A claim is a lock on one byte of a file, which the system lifts when its process dies. A process holds one at a
    time. Where nothing can be locked, every claim is granted.
    """
    with contextlib.ExitStack() as stack:
        granted = True
        with contextlib.suppress(OSError):
            if sys.platform != "win32":
                _folder().mkdir(parents=True, exist_ok=True, mode=0o700)
                file = stack.enter_context((_folder() / "otfs-link.lock").open("ab"))
                try:
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, int(_name(key)[:7], 16))
                except (BlockingIOError, PermissionError):
                    granted = False
        yield granted


def wait_for(key: str) -> None:
    """Until no other process claims an entry. If it is still missing then, taking turns would not help."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with claim(key) as granted:
            if granted:
                return
        time.sleep(_POLL_SECONDS)
