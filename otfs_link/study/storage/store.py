"""The SQLite store in a results folder. docs/results.md gives the format."""

import contextlib
import dataclasses
import json
import sqlite3
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from otfs_link.errors import RunError, StudyError
from otfs_link.study.storage.curves import Curve
from otfs_link.study.storage.frames import Chunk
from otfs_link.version import __version__

FORMAT_VERSION = 1
FILE_NAME = "store.sqlite"
_COMMIT_SECONDS = 0.5
_SCHEMA = f"""
BEGIN;
CREATE TABLE studies (id INTEGER PRIMARY KEY, package_version TEXT NOT NULL, curves TEXT NOT NULL);
CREATE TABLE curves (key TEXT PRIMARY KEY, curve TEXT NOT NULL);
CREATE TABLE tilts (curve TEXT, snr_db REAL, tilt REAL NOT NULL, PRIMARY KEY (curve, snr_db));
CREATE TABLE chunks (
    curve TEXT, snr_db REAL, first INTEGER, seconds REAL NOT NULL, packed BLOB NOT NULL,
    PRIMARY KEY (curve, snr_db, first)
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


def _conflict(new: Curve, old: Curve) -> str | None:
    """The first key that differs, though neither study sweeps it. Receivers of other names may differ freely."""
    swept = {
        f"{key.partition('.')[0].partition('[')[0]}.{key.partition('.')[2]}".strip(".") for key in new.swept | old.swept
    }
    for key in sorted(new.meaning | old.meaning, key=lambda key: key != "receiver.kind"):
        comparable = key not in swept and (new.name == old.name or not key.startswith("receiver."))
        if comparable and new.meaning.get(key) != old.meaning.get(key):
            return key
    return None


class Store:
    """Use it in a `with` block. Without a folder it lives in memory."""

    def __init__(self, folder: Path | None, *, writing: bool) -> None:
        self._folder, self._writing = folder, writing
        self._pending: list[tuple[str, tuple[Any, ...]]] = []
        self._committed = time.monotonic()

    def __enter__(self) -> "Store":
        with contextlib.ExitStack() as stack:
            if self._folder is not None and self._writing:
                self._lock(self._folder, stack)
            elif self._folder is not None and not (self._folder / FILE_NAME).is_file():
                raise StudyError(f"{self._folder} holds no results: it has no {FILE_NAME}")
            with self._explained():
                self._db = sqlite3.connect(":memory:" if self._folder is None else self._folder / FILE_NAME, timeout=60)
                stack.callback(self._db.close)
                self._check_format()
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _lock(self, folder: Path, stack: contextlib.ExitStack) -> None:
        try:
            if (folder / "results.csv").exists() and not (folder / FILE_NAME).exists():
                raise StudyError(f"{folder} has a results.csv but no {FILE_NAME}; move it, or choose another folder")
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(folder / "store.lock", timeout=0))
        except filelock.Timeout:
            raise StudyError(f"another run is using {folder}; wait for it, or choose another folder") from None
        except OSError as error:
            raise StudyError(f"cannot write to the results folder {folder}: {error.strerror}") from None

    def _check_format(self) -> None:
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version == 0 and not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            if not self._writing:
                raise StudyError(f"{self._folder} holds no results yet")
            self._db.executescript(_SCHEMA)
        elif version != FORMAT_VERSION:
            problem = f"has format {version}, and otfs-link {__version__} reads format {FORMAT_VERSION}"
            raise StudyError(f"the store in {self._folder} {problem}; upgrade otfs-link, or choose another folder")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            advice = "if the disk is full, free some space and run the same command to resume"
            raise RunError(f"cannot use the store in {self._folder}: {error}; {advice}") from None
        except (sqlite3.DatabaseError, zlib.error, json.JSONDecodeError) as error:
            raise StudyError(f"the {FILE_NAME} in {self._folder} is damaged ({error}); it was left as it is") from None

    def begin(self, curves: list[Curve]) -> None:
        """Make `curves` the current study, unless that would change the meaning of stored counts."""
        with self._explained():
            counted = "SELECT curve FROM curves WHERE EXISTS (SELECT 1 FROM chunks WHERE chunks.curve = key)"
            stored = [Curve(**json.loads(text)) for (text,) in self._db.execute(counted)]
            # Curves of one name and one study differ only in swept keys, so one of them speaks for all.
            for old in {(curve.name, *curve.swept): curve for curve in stored}.values():
                for new in {curve.name: curve for curve in curves}.values():
                    if (key := _conflict(new, old)) is not None:
                        here, there = (repr(c.meaning[key]) if key in c.meaning else "unset" for c in (new, old))
                        whose = f" for {new.name!r}" if key.startswith("receiver.") else ""
                        problem = f"is {here}{whose}, but {there} in the results stored in {self._folder}"
                        raise StudyError(f"{problem}; choose another folder", key)
            texts = [json.dumps(dataclasses.asdict(curve)) for curve in curves]
            study = __version__, f"[{', '.join(texts)}]"
            if study != self._db.execute("SELECT package_version, curves FROM studies ORDER BY id DESC").fetchone():
                self._pending.append(("INSERT INTO studies VALUES (NULL, ?, ?)", study))
                for curve, text in zip(curves, texts, strict=True):
                    self._pending.append(("INSERT OR REPLACE INTO curves VALUES (?, ?)", (curve.key, text)))
        self.commit()

    def curves(self) -> list[Curve]:
        """Those of the study that ran last."""
        with self._explained():
            row = self._db.execute("SELECT curves FROM studies ORDER BY id DESC").fetchone()
            return [Curve(**keys) for keys in json.loads(row[0])] if row else []

    def chunks(self, curve: Curve, snr_db: float) -> list[Chunk]:
        query = "SELECT first, seconds, packed FROM chunks WHERE curve = ? AND snr_db = ? ORDER BY first"
        with self._explained():
            found, frames = [Chunk(*row) for row in self._db.execute(query, (curve.key, snr_db))], 0
            for chunk in found:
                if chunk.first != frames:
                    raise sqlite3.DatabaseError(f"frame {frames} of {curve.name!r} is missing")
                frames += chunk.records().size
        return found

    def tilt(self, curve: Curve, snr_db: float) -> float | None:
        with self._explained():
            row = self._db.execute(
                "SELECT tilt FROM tilts WHERE curve = ? AND snr_db = ?", (curve.key, snr_db)
            ).fetchone()
        return row and row[0]

    def add_tilt(self, curve: Curve, snr_db: float, tilt: float) -> None:
        self._pending.append(("INSERT INTO tilts VALUES (?, ?, ?)", (curve.key, snr_db, tilt)))

    def add_chunk(self, curve: Curve, snr_db: float, chunk: Chunk) -> None:
        self._pending.append(("INSERT INTO chunks VALUES (?, ?, ?, ?, ?)", (curve.key, snr_db, *chunk)))

    def commit_if_due(self) -> None:
        if time.monotonic() - self._committed > _COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        """Write all that is pending, or none of it."""
        pending, self._pending = self._pending, []
        with self._explained(), self._db:
            for statement, values in pending:
                self._db.execute(statement, values)
        self._committed = time.monotonic()
