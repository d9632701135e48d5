"""The disk cache of compiled kernels. A missing, damaged or unwritable entry is a miss, never an error.

Entries are code that will run, and users may share the folder. So each user has entries of their own, and a file that
anyone else could have written is a miss too.
"""

import contextlib
import functools
import hashlib
import os
import re
import stat
import sys
import uuid
from pathlib import Path

import platformdirs

MOST_BYTES = 200_000_000

_MARK = b"otfs-link cache\n"
_ENTRY_OR_DRAFT = re.compile(r"[0-9a-f]{32}(\.\d+)?(\.[0-9a-f]{32})?\.otfs-link")


def _folder() -> Path:
    chosen = os.environ.get("OTFS_LINK_CACHE")
    if chosen and sys.platform == "win32":  # Python sees no owners there, but a user's profile is private.
        chosen = os.path.realpath(chosen)
        chosen = chosen if Path(chosen).is_relative_to(os.path.realpath(Path.home())) else None
    return Path(chosen or platformdirs.user_cache_dir("otfs-link"))


def _user() -> int:
    return 0 if sys.platform == "win32" else os.geteuid()


def _private(path: str | Path, flags: int) -> int:
    """Open a regular file that this user owns and no other can write.

    The check is on the open file, so the name cannot be pointed elsewhere between the check and the use.
    """
    if sys.platform == "win32":
        return os.open(path, flags)
    descriptor = os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK)  # Opening a pipe would block.
    status = os.fstat(descriptor)
    if not stat.S_ISREG(status.st_mode) or status.st_uid != _user() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        os.close(descriptor)
        raise PermissionError(f"{path} is not a private file")
    return descriptor


def _path(key: str) -> Path:
    return _folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.{_user()}.otfs-link"


def _header(key: str, payload: bytes) -> bytes:
    return _MARK + hashlib.sha256(key.encode() + payload).digest()


def read(key: str) -> bytes | None:
    """Return what is stored under `key`, or None. A hit marks the entry as recently used."""
    try:
        with open(_path(key), "rb", opener=_private) as file:
            stored = file.read()
    except OSError:
        return None
    payload = stored[len(_header(key, b"")) :]
    if not stored.startswith(_header(key, payload)):
        return None
    with contextlib.suppress(OSError):
        os.utime(_path(key))
    return payload


def write(key: str, payload: bytes) -> None:
    """Store an entry by way of a draft, so that no other process reads half of it."""
    path = _path(key)
    draft = path.with_suffix(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with open(draft, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
            file.write(_header(key, payload) + payload)
        draft.replace(path)
        _prune()
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()


def _prune() -> None:
    """Drop this user's least recently used entries. The folder may hold other files, so ours need our name and mark."""
    entries = []
    for path in _folder().iterdir():
        if _ENTRY_OR_DRAFT.fullmatch(path.name):
            with contextlib.suppress(OSError):
                status = path.lstat()
                if stat.S_ISREG(status.st_mode) and status.st_uid == _user():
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
