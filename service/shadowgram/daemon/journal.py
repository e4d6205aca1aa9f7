"""Every alert ever published, in SQLite."""

import math
import os
import sqlite3
import threading
import uuid
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from shadowgram.daemon.health import Health
from shadowgram.errors import InputError
from shadowgram_protocol.messages import Alert

VERSION = 1
MAX_UNSAVED = 1000
MAX_PAGE_BYTES = 2**20

_SCHEMA = (
    "CREATE TABLE journal (id TEXT NOT NULL)",
    "CREATE TABLE alerts (sequence INTEGER PRIMARY KEY, id TEXT NOT NULL, json TEXT NOT NULL)",
    "CREATE INDEX alerts_by_id ON alerts (id)",
    f"PRAGMA user_version = {VERSION}",
)


class _Row(NamedTuple):
    sequence: int
    id: str
    json: str


class Journal:
    """The alerts of one state directory. Any thread may use it.

    Alerts that the disk refuses wait in memory, are served from there, and are saved when it has room.
    """

    def __init__(self, state_dir: Path, health: Health) -> None:
        self.id = uuid.uuid4().hex
        self.last_sequence = 0
        self._health = health
        self._lock = threading.Lock()
        self._unsaved: deque[_Row] = deque(maxlen=MAX_UNSAVED)
        self._has_tables = False
        self._mark = state_dir / "journal.mark"
        path = state_dir / "journal.sqlite"
        try:
            self._database = _connect(path)
        except sqlite3.Error as error:
            raise _unreadable(path, error) from None
        try:
            self._read_position(path)
        except BaseException:
            self._database.close()
            raise
        self._write_mark()
        self.save()

    def append(self, alert: Alert, json: str) -> None:
        """Store `alert`, whose text is `json`. Unless the disk fails, it is durable on return."""
        with self._lock:
            self._unsaved.append(_Row(alert.sequence, alert.id, json))
            self.last_sequence = alert.sequence
        if not self.save():
            self._write_mark()

    def save(self) -> bool:
        """Try to write whatever is not yet on disk, and return whether all now is."""
        with self._lock:
            if self._has_tables and not self._unsaved:
                return True
            try:
                with self._database:
                    self._database.execute("BEGIN IMMEDIATE")
                    if not self._has_tables:
                        for statement in _SCHEMA:
                            self._database.execute(statement)
                        self._database.execute("INSERT INTO journal VALUES (?)", [self.id])
                    self._database.executemany("REPLACE INTO alerts VALUES (?, ?, ?)", self._unsaved)
            except sqlite3.Error as error:
                self._health.fail("journal", error, for_s=math.inf)
                return False
            self._has_tables = True
            self._unsaved.clear()
        self._health.recover("journal")
        return True

    def read(self, since: int, limit: int) -> list[str]:
        """Return the JSON of up to `limit` alerts after the sequence `since`; fewer if they are large."""
        page: list[str] = []
        size = 0
        with self._lock:
            stored = self._select("sequence > ? ORDER BY sequence LIMIT ?", since, limit)
            for row in [*stored, *(row for row in self._unsaved if row.sequence > since)][:limit]:
                page.append(row.json)
                if (size := size + len(row.json)) > MAX_PAGE_BYTES:
                    break
        return page

    def alert(self, sequence: int) -> Alert | None:
        """Return the alert with this sequence, if there is one."""
        alerts = map(Alert.model_validate_json, self.read(sequence - 1, 1))
        return next((alert for alert in alerts if alert.sequence == sequence), None)

    def has_id(self, alert_id: str) -> bool:
        """Return whether some alert has this id."""
        with self._lock:
            unsaved = any(row.id == alert_id for row in self._unsaved)
            with suppress(sqlite3.Error):  # a failing disk must not hold back an alert
                return unsaved or bool(self._select("id = ? LIMIT 1", alert_id))
        return unsaved

    def close(self) -> None:
        """Try once more to save, and close the database."""
        self.save()
        with self._lock:
            self._database.close()

    def _select(self, condition: str, *values: object) -> list[_Row]:
        if not self._has_tables:
            return []
        return [
            _Row(*row) for row in self._database.execute(f"SELECT * FROM alerts WHERE {condition}", values)
        ]

    def _read_position(self, path: Path) -> None:
        try:
            (version,) = self._database.execute("PRAGMA user_version").fetchone()
            if version == 0:
                return
            if version != VERSION:
                raise InputError(f"{path} has format version {version}, and this release reads {VERSION}")
            (self.id,) = self._database.execute("SELECT id FROM journal").fetchone()
            (self.last_sequence,) = self._database.execute(
                "SELECT coalesce(max(sequence), 0) FROM alerts"
            ).fetchone()
        except sqlite3.Error as error:
            raise _unreadable(path, error) from None
        self._has_tables = True
        with suppress(OSError, ValueError):
            marked_id, sequence = self._mark.read_text().split()
            if marked_id == self.id:
                self.last_sequence = max(self.last_sequence, int(sequence))

    def _write_mark(self) -> None:
        """Note the last sequence in place, which a full disk allows, so that none is used twice."""
        with suppress(OSError), self._mark.open("r+b" if self._mark.exists() else "wb", 0) as file:
            file.write(f"{self.id} {self.last_sequence:020d}\n".encode())
            os.fsync(file.fileno())


def _connect(path: Path) -> sqlite3.Connection:
    """Open the database, if at all possible in the mode where one flush to disk commits an alert."""
    # On a full disk there is no room for the shared-memory file, which exclusive locking does without,
    # and a new database cannot even be switched to write-ahead logging.
    attempts = ["PRAGMA journal_mode = WAL;", "PRAGMA locking_mode = EXCLUSIVE;"]
    while True:
        database = sqlite3.connect(path, timeout=0.05, isolation_level=None, check_same_thread=False)
        try:
            database.executescript(f"{attempts.pop(0)} PRAGMA synchronous = FULL; PRAGMA user_version;")
            return database
        except sqlite3.Error:
            database.close()
            if not attempts:
                raise


def _unreadable(path: Path, error: sqlite3.Error) -> InputError:
    return InputError(f"{path}: {error}. Restore the journal from a backup, or move it away to start anew")
