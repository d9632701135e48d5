"""The SQLite store in a results folder. docs/results.md gives the format."""

import contextlib
import dataclasses
import itertools
import json
import re
import shutil
import sqlite3
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from otfs_link.base.version import __version__
from otfs_link.errors import RunError, StudyError
from otfs_link.phy.channel.models.tilt import Tilt
from otfs_link.study.storage.curves import Curve
from otfs_link.study.storage.formats import FORMAT, TABLES, Chunk, stored_curve
from otfs_link.study.storage.locks import connect, lock_for_writing
from otfs_link.study.storage.probe import Probe

FILE_NAME = "store.sqlite"
_COMMIT_SECONDS = 0.5


@dataclasses.dataclass(frozen=True)
class Notes:
    """What a reader should know of a study, beside its counts. Format 1 kept only the toolkit's version."""

    versions: dict[str, str] = dataclasses.field(default_factory=dict)
    keys: dict[str, Any] = dataclasses.field(default_factory=dict)
    summary: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


def _conflict(new: Curve, old: Curve) -> str | None:
    """Find the first given key that differs, though neither study sweeps it. Receivers of other names may differ."""
    # A meaning's keys go one level into a table. Another kind of receiver has other options.
    swept = {".".join(re.sub(r"(?<!^stages)\[\d+\]", "", key).split(".")[:2]) for key in new.swept | old.swept}
    swept |= {"receiver"} if "receiver.kind" in swept else set()
    for key in sorted(dict.fromkeys(new.given + old.given), key=lambda key: key != "receiver.kind"):
        table = key.partition(".")[0]
        comparable = not swept & {key, table, table.partition("[")[0]} and (new.name == old.name or table != "receiver")
        if comparable and new.meaning.get(key) != old.meaning.get(key):
            return key
    return None


def _as_json(value: Any) -> str:
    return json.dumps(value, default=vars)


@contextlib.contextmanager
def _explaining_errors(folder: Path | None) -> Iterator[None]:
    """Turn the errors of SQLite, and of decoding what it holds, into messages with a remedy."""
    try:
        yield
    except sqlite3.OperationalError as error:
        advice = "if the disk is full, free some space and run the same command to resume"
        if "lock" in str(error):
            advice = "let any other program finish with it, or run the study again"
        raise RunError(f"cannot use the store in {folder}: {error}; {advice}") from None
    except (sqlite3.DatabaseError, zlib.error, json.JSONDecodeError) as error:
        raise StudyError(f"the {FILE_NAME} in {folder} is damaged ({error}); it was left as it is") from None


class Store:
    """The database of a results folder. Without a folder it lives in memory.

    It is open within a `with` block, which explains its errors. Writes wait for a commit, so readers seldom wait.
    """

    def __init__(self, folder: Path | None, *, writing: bool) -> None:
        self._folder = folder
        self._writing = writing
        self._pending: list[tuple[str, tuple[Any, ...]]] = []
        self._committed = time.monotonic()

    def __enter__(self) -> "Store":
        file = self._folder / FILE_NAME if self._folder else None
        with contextlib.ExitStack() as stack:
            stack.enter_context(_explaining_errors(self._folder))
            if file and self._writing:
                stack.enter_context(lock_for_writing(file))
            elif file and not file.is_file():
                raise StudyError(f"{self._folder} holds no results: it has no {FILE_NAME}")
            self._db = connect(file, writing=self._writing) if file else sqlite3.connect(":memory:")
            stack.callback(self._db.close)
            self._check_format()
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._cleanup.__exit__(*error)

    def _write(self, statement: str, *values: object) -> None:
        self._pending.append((statement, values))

    def _check_format(self) -> None:
        (self._format,) = self._db.execute("PRAGMA user_version").fetchone()
        if self._format == 0 and not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            if not self._writing:
                raise StudyError(f"{self._folder} holds no results yet")
            self._start_empty()
        elif not 1 <= self._format <= FORMAT:
            problem = f"has format {self._format}, and otfs-link {__version__} reads formats 1 to {FORMAT}"
            raise StudyError(f"the store in {self._folder} {problem}; upgrade otfs-link, or choose another folder")

    def _start_empty(self) -> None:
        for name, columns in TABLES.items():
            self._write(f"DROP TABLE IF EXISTS {name}")
            self._write(f"CREATE TABLE {name} ({columns})")
        self._write(f"PRAGMA user_version = {FORMAT}")
        self.commit()
        self._format = FORMAT

    @property
    def has_earlier_format(self) -> bool:
        """Whether an earlier release wrote the store. A run then sets it aside, and starts an empty one."""
        return self._format < FORMAT

    def counted_curves(self) -> list[Curve]:
        """Read the curves that have frames, of all the studies that ran here."""
        query = "SELECT curve FROM curves WHERE EXISTS (SELECT 1 FROM chunks WHERE chunks.curve = key)"
        return [stored_curve(json.loads(text)) for (text,) in self._db.execute(query)]

    def check_fits(self, curves: list[Curve], outdated: list[Curve]) -> None:
        """Refuse `curves` that are another study than the stored one. The `outdated` curves are ignored."""
        keys = {curve.key for curve in outdated}
        # One curve of each name and study is enough, since the others differ from it only in swept keys.
        stored = {
            (curve.name, curve.meaning.get("receiver.class"), curve.meaning.get("channel.class"), *curve.swept): curve
            for curve in self.counted_curves()
            if curve.key not in keys
        }
        for old, new in itertools.product(stored.values(), {curve.name: curve for curve in curves}.values()):
            if key := _conflict(new, old):
                here, there = (repr(curve.meaning[key]) if key in curve.meaning else "unset" for curve in (new, old))
                whose = f" for {new.name!r}" if key.startswith("receiver.") else ""
                problem = f"is {here}{whose}, but {there} in the results stored in {self._folder}"
                raise StudyError(f"{problem}; choose another folder", key)

    def set_aside(self, outdated: list[Curve]) -> Path:
        """Copy the store into a new folder within its own, and then drop the frames of the `outdated` curves.

        The copy shows the last study that had one of them.
        """
        assert self._folder is not None
        earlier = next(path for i in itertools.count(1) if not (path := self._folder / f"earlier-{i}").exists())
        try:
            earlier.mkdir()
            shutil.copyfile(self._folder / FILE_NAME, earlier / FILE_NAME)
        except OSError as error:
            shutil.rmtree(earlier, ignore_errors=True)
            raise RunError(f"cannot keep the earlier results in {earlier}: {error.strerror}") from None
        with contextlib.closing(connect(earlier / FILE_NAME, writing=True)) as copy, copy:
            studies = copy.execute("SELECT id, curves FROM studies ORDER BY id DESC").fetchall()
            shown = next(number for number, text in studies if any(curve.key in text for curve in outdated))
            copy.execute("DELETE FROM studies WHERE id > ?", (shown,))
        if self.has_earlier_format:
            self._start_empty()
        for curve, table in itertools.product(outdated, ("chunks", "tilts", "probes")):
            self._write(f"DELETE FROM {table} WHERE curve = ?", curve.key)
        self.commit()
        return earlier

    def begin(self, curves: list[Curve], notes: Notes) -> None:
        """Make `curves` the current study."""
        if self.has_earlier_format:
            assert not self.counted_curves()
            self._start_empty()
        if curves != self.curves() or self.notes().versions != notes.versions:
            self._write("INSERT INTO studies VALUES (NULL, ?, ?, '{}')", __version__, _as_json(curves))
            for curve in curves:
                self._write("INSERT OR REPLACE INTO curves VALUES (?, ?)", curve.key, _as_json(curve))
        self.set_notes(notes)

    def set_notes(self, notes: Notes) -> None:
        """Replace the current study's notes. If they are the same, the file stays untouched."""
        text = _as_json(notes)
        self._write("UPDATE studies SET notes = ? WHERE id = (SELECT max(id) FROM studies) AND notes != ?", text, text)
        self.commit()

    def curves(self) -> list[Curve]:
        """Read the curves of the study that ran last."""
        row = self._db.execute("SELECT curves FROM studies ORDER BY id DESC").fetchone()
        return [stored_curve(keys) for keys in json.loads(row[0])] if row else []

    def notes(self) -> Notes:
        """Read the notes of the study that ran last. Format 1 has no column for them."""
        if (row := self._db.execute("SELECT * FROM studies ORDER BY id DESC").fetchone()) is None:
            return Notes()
        keys: dict[str, Any] = {"versions": {"otfs-link": row[1]}}
        return Notes(**keys | (json.loads(row[3]) if len(row) > 3 else {}))

    def chunks(self, curve: Curve, snr_db: float) -> list[Chunk]:
        """Read a point's chunks, with whichever columns their format has, and check that no frame is missing."""
        query = "SELECT * FROM chunks WHERE curve = ? AND snr_db = ? ORDER BY first"
        found = [Chunk(*row[2:]) for row in self._db.execute(query, (curve.key, snr_db))]
        frames = 0
        for chunk in found:
            if chunk.first != frames:
                raise sqlite3.DatabaseError(f"frame {frames} of {curve.name!r} is missing")
            frames += chunk.records().size
        return found

    def probe(self, curve: Curve) -> Probe | None:
        """Read what the probe frames gave when this curve's stored frames were made."""
        query = "SELECT probe FROM probes WHERE curve = ? AND EXISTS (SELECT 1 FROM chunks WHERE curve = ?)"
        row = not self.has_earlier_format and self._db.execute(query, (curve.key, curve.key)).fetchone()
        return Probe(**json.loads(row[0])) if row else None

    def tilt(self, curve: Curve, snr_db: float) -> tuple[Tilt | None, bool]:
        """Read a point's tilt, and whether it acted on each path alone.

        It did in formats 1 and 2. Formats 3 and 4 have a column that says so.
        """
        row = self._db.execute("SELECT * FROM tilts WHERE curve = ? AND snr_db = ?", (curve.key, snr_db)).fetchone()
        if row is None:
            return None, False
        return Tilt(row[2]), bool(row[3] if len(row) > 3 else self._format <= 2)

    def add_probe(self, curve: Curve, probe: Probe) -> None:
        self._write("INSERT OR REPLACE INTO probes VALUES (?, ?)", curve.key, _as_json(probe._asdict()))

    def add_tilt(self, curve: Curve, snr_db: float, tilt: Tilt) -> None:
        self._write("INSERT OR REPLACE INTO tilts VALUES (?, ?, ?)", curve.key, snr_db, tilt.strength)

    def add_chunk(self, curve: Curve, snr_db: float, chunk: Chunk) -> None:
        self._write("INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?)", curve.key, snr_db, *chunk)

    def commit_if_due(self) -> None:
        if time.monotonic() - self._committed > _COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        """Write all that is pending, or none of it."""
        pending, self._pending = self._pending, []
        with self._db:
            self._db.execute("BEGIN")  # Python would begin no transaction before a change of tables.
            for statement, values in pending:
                self._db.execute(statement, values)
        self._committed = time.monotonic()
