"""Targeted searches on disk: the requests that wait, and the results."""

import sqlite3
import threading
import time
from pathlib import Path
from typing import Any

import structlog

from shadowgram.errors import InputError

FILE, VERSION = "searches.sqlite", 1
_PAGE_BYTES, _PAGE_ROWS = 1_000_000, 100
# Large columns come last, so that SQLite need not read them to reach the others.
_TABLE = """CREATE TABLE IF NOT EXISTS searches (
    id INTEGER PRIMARY KEY AUTOINCREMENT, sequence INTEGER UNIQUE, bytes INTEGER NOT NULL DEFAULT 0,
    request TEXT, result TEXT, healpix_file TEXT)"""

log = structlog.get_logger()


class SearchStore:
    """Safe in any thread. It has a file of its own, so that no alert waits for it and none is lost with it.

    The file is made at the first request. Methods raise `sqlite3.Error` or `InputError` if it fails.
    """

    def __init__(self, state_dir: Path, cap_bytes: float) -> None:
        self._path, self._cap_bytes, self._lock = state_dir / FILE, cap_bytes, threading.Lock()
        self._connection: sqlite3.Connection | None = None

    def waiting(self) -> list[tuple[int, str]]:
        """Return the id and the JSON of each request that has no result."""
        return self._read("SELECT id, request FROM searches WHERE sequence IS NULL ORDER BY id")

    def last_sequence(self) -> int:
        """Return that of the last result; 0 if there has been none."""
        rows: list[tuple[int | None]] = self._read("SELECT max(sequence) FROM searches")
        return (rows and rows[0][0]) or 0

    def add(self, request: str) -> int:
        """Keep a request, and return its id."""
        with self._lock, self._open() as connection:
            return connection.execute("INSERT INTO searches (request) VALUES (?)", (request,)).lastrowid or 0

    def finish(self, search_id: int, sequence: int, result: str, healpix_file: str | None) -> None:
        """Keep a result in its request's place, and drop the oldest for which there is no room."""
        with self._lock, self._open() as connection:
            connection.execute(
                "UPDATE searches SET sequence = ?, bytes = ?, request = NULL, result = ?, healpix_file = ? "
                "WHERE id = ?",
                (sequence, len(result) + len(healpix_file or ""), result, healpix_file, search_id),
            )
            connection.execute(
                "DELETE FROM searches WHERE sequence < ? AND id IN (SELECT id FROM (SELECT id, "
                "sum(bytes) OVER (ORDER BY sequence DESC) AS total FROM searches) WHERE total > ?)",
                (sequence, self._cap_bytes),
            )

    def result(self, search_id: int) -> tuple[str, str | None] | None:
        """Return a result and its map, if it is kept."""
        query = "SELECT result, healpix_file FROM searches WHERE id = ? AND sequence IS NOT NULL"
        return next(iter(self._read(query, search_id)), None)

    def page(self, since: int) -> list[str]:
        """Return the first results after a sequence, up to about a megabyte."""
        query = (
            "SELECT result FROM searches WHERE id IN (SELECT id FROM (SELECT id, sum(bytes) OVER "
            "(ORDER BY sequence) - bytes AS earlier FROM searches WHERE sequence > ? "
            "ORDER BY sequence LIMIT ?) WHERE earlier < ?) ORDER BY sequence"
        )
        return [result for (result,) in self._read(query, since, _PAGE_ROWS, _PAGE_BYTES)]

    def close(self) -> None:
        """Close the file."""
        with self._lock:
            if self._connection is not None:
                self._connection.close()

    def _read(self, query: str, *values: int) -> list[Any]:
        with self._lock:
            is_there = self._connection is not None or self._path.exists()
            return self._open().execute(query, values).fetchall() if is_there else []

    def _open(self) -> sqlite3.Connection:
        if self._connection is None:
            try:
                self._connection = self._connect()
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorcode not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                    raise
                kept = self._path.rename(self._path.with_suffix(f".damaged-{time.time_ns()}"))
                log.error("the searches' file is damaged, and a new one is begun", kept_as=str(kept))
                self._connection = self._connect()
        return self._connection

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self._path, check_same_thread=False)
        try:
            if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise InputError(f"{self._path} has version {version}, and this release reads {VERSION}")
            if not version:
                connection.executescript(f"{_TABLE}; PRAGMA user_version = {VERSION}")
        except (sqlite3.Error, InputError):
            connection.close()
            raise
        return connection
