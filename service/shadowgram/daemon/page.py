"""The routes of the live page, and of each alert's downloads."""

import json
import math
import threading
from collections import deque
from functools import lru_cache
from typing import Any

import numpy as np
from flask import Blueprint, Response, abort, jsonify

from shadowgram.arrays import BoolArray, FloatArray
from shadowgram.daemon.parts import Parts
from shadowgram.instrument.clock import utc_from_stream
from shadowgram.outputs.ds9 import ds9_regions
from shadowgram.outputs.files import DS9, SKY_MAP, VOEVENT, file_name
from shadowgram.outputs.voevent import voevent
from shadowgram.pipeline import Notice
from shadowgram_protocol.messages import Alert

_LISTED_RECORDS = 200
_MAX_IMAGE_SIDE = 256
_MAP_WAIT_S = 10.0
_BULKY = {"regions", "healpix_file", "pulses"}
_JSON = "application/json"
_POLICY = "default-src 'self'; img-src 'self' data:"  # a detector's image is a data URL


def live_page(daemon: Parts) -> Blueprint:
    """Return the routes. Those under /page/ are the page's own, and may change in any release."""
    routes = Blueprint("page", __name__, static_folder="static", static_url_path="/page/static")
    recent = _Recent(daemon)
    daemon.listeners["page"] = recent.note

    @routes.after_request
    def restrict(response: Response) -> Response:
        response.headers.update({"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff"})
        return response

    @routes.get("/")
    def index() -> Response:
        return routes.send_static_file("index.html")

    @routes.get("/page/state")
    def state() -> Response:
        view, status = daemon.search.look(), daemon.search.status
        return jsonify(
            heartbeat=daemon.describe().model_dump(exclude_none=True),
            utc=_utc(status.epoch_tai_ns, status.stream_time),
            curve={name: _numbers(getattr(view, name)) for name in ("time", "rate_hz", "background_hz")},
            triggers=recent.triggers(status.epoch_tai_ns),
        )

    @routes.get("/page/detector")
    def detector() -> Response:
        view = daemon.search.look()
        cameras = [(camera.name, camera.detector.live) for camera in daemon.instrument.cameras]
        return Response(daemon.aside.call(_pictures, cameras, view.images, view.masked), mimetype=_JSON)

    @routes.get("/page/records")
    def records() -> Response:
        return jsonify(recent.records())

    @routes.get(f"/alerts/<int(min=1,max={2**63 - 1}):sequence>.<any(json,xml,reg):kind>")
    def download(sequence: int, kind: str) -> Response:
        stored = daemon.journal.read(sequence - 1, 1) or abort(404)
        return _file(*daemon.aside.call(_export, stored[0], sequence, kind) or abort(404))

    @routes.get("/maps/<name>")
    def sky_map(name: str) -> Response:
        content = daemon.sky_maps.read(name, _MAP_WAIT_S) if name.endswith(SKY_MAP) else None
        return _file(content or abort(404), name, "application/fits")

    return routes


class _Recent:
    """What has been published lately, kept so that a poll costs little."""

    def __init__(self, daemon: Parts) -> None:
        self._daemon = daemon
        self._lock = threading.Lock()
        self._records: deque[dict[str, Any]] = deque(maxlen=_LISTED_RECORDS)
        self._triggers: deque[tuple[str | None, dict[str, Any]]] = deque(maxlen=_LISTED_RECORDS)

    def note(self, notice: Notice) -> None:
        """Remember a trigger of this run, with its time in UTC."""
        if (message := notice.message).record_number == 1:
            trigger = {"topic": message.topic, "id": message.id, "time": message.trigger_stream_time}
            self._triggers.append((message.trigger_time, trigger))

    def triggers(self, epoch_tai_ns: int | None) -> list[dict[str, Any]]:
        """Return the triggers whose times count from this epoch."""
        return [
            trigger for utc, trigger in self._triggers.copy() if utc == _utc(epoch_tai_ns, trigger["time"])
        ]

    def records(self) -> list[dict[str, Any]]:
        """Return the journal's last records, without their outlines."""
        journal = self._daemon.journal
        with self._lock:
            since = max(journal.last_sequence - _LISTED_RECORDS, self._last_sequence)
            while page := journal.read(since, 20):
                self._records += self._daemon.aside.call(_without_outlines, page)
                since = self._last_sequence
            return list(self._records)

    @property
    def _last_sequence(self) -> int:
        return self._records[-1]["sequence"] if self._records else 0


@lru_cache(2 * _LISTED_RECORDS)
def _utc(epoch_tai_ns: int | None, stream_time: float | None) -> str | None:
    return None if epoch_tai_ns is None or stream_time is None else utc_from_stream(epoch_tai_ns, stream_time)


def _without_outlines(stored: list[str]) -> list[dict[str, Any]]:
    return [Alert.model_validate_json(text).model_dump(exclude=_BULKY, exclude_none=True) for text in stored]


def _export(stored: str, sequence: int, kind: str) -> tuple[bytes, str, str] | None:
    """Return the content, name and type of a record's file, or None if it is not the record wanted."""
    if (alert := Alert.model_validate_json(stored)).sequence != sequence:
        return None
    if kind == "xml":
        return voevent(alert), file_name(alert, VOEVENT), "application/xml"
    if kind == "reg":
        return ds9_regions(alert).encode(), file_name(alert, DS9), "text/plain"
    return stored.encode(), file_name(alert, ".json"), _JSON


def _pictures(cameras: list[tuple[str, BoolArray]], images: list[FloatArray], masked: list[BoolArray]) -> str:
    each = zip(cameras, images, masked, strict=True)
    return json.dumps(
        [{"name": name, **detector_picture(counts, live, bad)} for (name, live), counts, bad in each]
    )


def detector_picture(counts: FloatArray, live: BoolArray, masked: BoolArray) -> dict[str, Any]:
    """Return a camera's mean counts per usable bin, in blocks if it has more bins than a screen can show."""
    step_y, step_x = (math.ceil(side / _MAX_IMAGE_SIDE) for side in counts.shape)

    def summed(image: FloatArray) -> FloatArray:
        rows = np.add.reduceat(image, np.arange(0, image.shape[0], step_y), axis=0)
        return np.add.reduceat(rows, np.arange(0, image.shape[1], step_x), axis=1)

    usable = (live & ~masked).astype(np.float64)
    with np.errstate(invalid="ignore"):
        mean = summed(counts * usable) / summed(usable)
    masked_y, masked_x = np.nonzero(summed((masked & live).astype(np.float64)))
    return {
        "counts": _numbers(mean),
        "step": [step_x, step_y],
        "masked": [(masked_x * step_x).tolist(), (masked_y * step_y).tolist()],
    }


def _numbers(values: FloatArray) -> Any:
    """Return nested lists for JSON, which has null where numpy has NaN."""
    return np.where(np.isfinite(values), values.round(2), np.array(None)).tolist()


def _file(content: bytes, name: str, mimetype: str) -> Response:
    return Response(content, mimetype=mimetype, headers={"Content-Disposition": f'inline; filename="{name}"'})
