"""Locks a results folder and opens its database, also on a file system without locks, such as Lustre with `noflock`."""

import contextlib
import errno
import sqlite3
import sys
import time
from pathlib import Path

import filelock

from otfs_link.errors import StudyError

_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
_LOCK_SECONDS = 60
_SNAPSHOT_ATTEMPTS = 100
_SNAPSHOT_PAUSE_SECONDS = 0.05


def _has_locks(file: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl  # Windows lacks it.

    try:
        with file.open("rb") as opened:
            fcntl.lockf(opened, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)  # SQLite never locks the first byte.
    except OSError as error:
        return error.errno not in _NO_LOCKS
    return True


def lock_for_writing(file: Path) -> contextlib.AbstractContextManager[object]:
    """Keep other runs out of the database's folder. Without locks, a file with the run's process and host does that."""
    folder = file.parent
    marker = folder / "store.pid"
    try:
        if (folder / "results.csv").exists() and not file.exists():
            raise StudyError(f"{folder} has a results.csv but no {file.name}; move it, or choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        if not file.exists():
            file.touch()
        lock = filelock.FileLock(folder / "store.lock") if _has_locks(file) else filelock.SoftFileLock(marker)
        return lock.acquire(timeout=0)
    except filelock.Timeout:
        if_killed = f"; if it was killed, delete {marker}" if marker.exists() else ""
        raise StudyError(f"another run is using {folder}; wait for it, or choose another folder{if_killed}") from None
    except OSError as error:
        raise StudyError(f"cannot write to the results folder {folder}: {error.strerror}") from None


def _snapshot(uri: str) -> sqlite3.Connection:
    """Copy the database into memory, between two commits of any run."""
    copy = sqlite3.connect(":memory:")
    with contextlib.closing(sqlite3.connect(f"{uri}&mode=ro", uri=True)) as source:
        for _ in range(_SNAPSHOT_ATTEMPTS):
            # A read fails while a commit's journal exists, and the version changes with each commit.
            with contextlib.suppress(sqlite3.OperationalError):
                version = source.execute("PRAGMA data_version").fetchone()
                source.backup(copy)
                if source.execute("PRAGMA data_version").fetchone() == version:
                    return copy
            time.sleep(_SNAPSHOT_PAUSE_SECONDS)
    copy.close()
    raise sqlite3.OperationalError("its file system has no locks, and a run is writing to it or was killed as it wrote")


def connect(file: Path, *, writing: bool) -> sqlite3.Connection:
    """Open the database. A writer must have the folder to itself."""
    if _has_locks(file):
        return sqlite3.connect(file, timeout=_LOCK_SECONDS)
    # With nolock=1 instead, SQLite would still ask for a lock before it undoes the commit of a killed run.
    uri = f"{file.absolute().as_uri()}?vfs=unix-none"
    return sqlite3.connect(uri, uri=True) if writing else _snapshot(uri)
