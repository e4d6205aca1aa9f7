"""The photon batch and its bytes on the wire, which docs/protocol.md specifies."""

import math
import struct
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

MAGIC = b"SHGM"
PADDING = b"SHGP"  # starts a frame that the daemon ignores
VERSION = 1
MAX_EVENTS = 1_000_000
MAX_ATTITUDES = 10_000
MAX_CAMERAS = 64
MAX_SPAN_S = 86400.0
MAX_TIME_S = 1e10  # either side of the epoch
ALL_CAMERAS = 2**MAX_CAMERAS - 1

Tense = Literal["current", "archival", "injection", "test"]

# The instrument held `quaternion` from `time` until the next record, but no longer than `valid_until`.
ATTITUDE = np.dtype([("time", "<f8"), ("valid_until", "<f8"), ("quaternion", "<f8", (4,))])

_TENSES: tuple[Tense, ...] = ("current", "archival", "injection", "test")
_HEADER = struct.Struct("<4sHBBIIIIQQqdd")
_HAS_EPOCH, _FINAL = 1, 2
# Widest first, so that every column is aligned.
_COLUMNS: dict[str, np.dtype[Any]] = {
    "time": np.dtype("<f8"),
    "energy": np.dtype("<f4"),
    "x": np.dtype("<u2"),
    "y": np.dtype("<u2"),
    "camera": np.dtype("u1"),
}
_EVENT_BYTES = sum(dtype.itemsize for dtype in _COLUMNS.values())
MAX_BATCH_BYTES = _HEADER.size + MAX_ATTITUDES * ATTITUDE.itemsize + MAX_EVENTS * _EVENT_BYTES


class MalformedBatchError(ValueError):
    """The bytes are not a photon batch; the message says why."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PhotonBatch:
    """Every photon that `cameras` saw in the stream time [`start`, `stop`).

    A batch with no events says that the cameras were live and silent. Time that no batch covers is dead.
    """

    start: float
    stop: float
    time: NDArray[np.float64]
    energy: NDArray[np.float32]  # keV; NaN if unknown
    x: NDArray[np.uint16]
    y: NDArray[np.uint16]
    camera: NDArray[np.uint8]
    source_id: int = 0
    run_id: int = 0  # changes when the sender restarts, and `sequence` with it
    sequence: int = 0
    cameras: int = ALL_CAMERAS  # bit n is set if the batch speaks for camera n
    epoch_tai_ns: int | None = None  # stream time 0, from 1970-01-01T00:00:00 TAI
    attitude: NDArray[np.void] = field(default_factory=lambda: np.empty(0, ATTITUDE))
    tense: Tense = "current"
    final: bool = False  # this source's stream ends here

    def __len__(self) -> int:
        return len(self.time)

    def encode(self) -> bytes:
        """Return the batch as one ZeroMQ frame."""
        flags = _HAS_EPOCH * (self.epoch_tai_ns is not None) + _FINAL * self.final
        header = _HEADER.pack(
            *(MAGIC, VERSION, flags, _TENSES.index(self.tense)),
            *(self.source_id, self.run_id, len(self), len(self.attitude)),
            *(self.sequence, self.cameras, self.epoch_tai_ns or 0, self.start, self.stop),
        )
        columns = (np.ascontiguousarray(getattr(self, name), dtype) for name, dtype in _COLUMNS.items())
        return b"".join([header, self.attitude.tobytes(), *(column.data for column in columns)])

    @classmethod
    def decode(cls, frame: bytes | memoryview) -> Self:
        """Return the batch in `frame`, whose memory its arrays share, or raise `MalformedBatchError`."""
        if len(frame) < _HEADER.size:
            raise MalformedBatchError(f"{len(frame)} bytes are less than the {_HEADER.size} of a header")
        magic, version, flags, tense, source_id, run_id, events, attitudes, *rest = _HEADER.unpack_from(frame)
        sequence, cameras, epoch_tai_ns, start, stop = rest
        if magic != MAGIC:
            raise MalformedBatchError(f"it starts with {magic!r}, not {MAGIC!r}")
        if version != VERSION:
            raise MalformedBatchError(f"it has version {version}, and this release reads version {VERSION}")
        if flags > _HAS_EPOCH + _FINAL or tense >= len(_TENSES):
            raise MalformedBatchError(f"flags {flags} or tense {tense} is unknown")
        if events > MAX_EVENTS or attitudes > MAX_ATTITUDES:
            raise MalformedBatchError(
                f"{events} events or {attitudes} attitudes exceed the limits {MAX_EVENTS} and {MAX_ATTITUDES}"
            )
        offset = _HEADER.size + attitudes * ATTITUDE.itemsize
        if len(frame) != (size := offset + events * _EVENT_BYTES):
            raise MalformedBatchError(f"it has {len(frame)} bytes, and its header promises {size}")
        if not (math.isfinite(start) and math.isfinite(stop) and start <= stop):
            raise MalformedBatchError(f"its span from {start} to {stop} is not an interval")
        columns: dict[str, Any] = {}
        for name, dtype in _COLUMNS.items():
            columns[name] = np.frombuffer(frame, dtype, events, offset)
            offset += events * dtype.itemsize
        return cls(
            start=start,
            stop=stop,
            source_id=source_id,
            run_id=run_id,
            sequence=sequence,
            cameras=cameras,
            epoch_tai_ns=epoch_tai_ns if flags & _HAS_EPOCH else None,
            attitude=np.frombuffer(frame, ATTITUDE, attitudes, _HEADER.size),
            tense=_TENSES[tense],
            final=bool(flags & _FINAL),
            **columns,
        )
