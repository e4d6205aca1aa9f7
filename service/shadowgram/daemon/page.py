"""The routes of the live page, and of each alert's downloads."""

import math
import threading
from collections import deque
from functools import lru_cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np
from flask import Blueprint, Response, abort, jsonify, send_file

from shadowgram.arrays import BoolArray, FloatArray
from shadowgram.instrument.clock import utc_from_stream
from shadowgram.outputs.ds9 import ds9_regions
from shadowgram.outputs.files import DS9, SKY_MAP, VOEVENT, file_name
from shadowgram.outputs.voevent import voevent
from shadowgram.pipeline import Notice
from shadowgram_protocol.messages import Alert

if TYPE_CHECKING:
    from shadowgram.daemon.service import Daemon

_LISTED_RECORDS = 200
_MAX_IMAGE_SIDE = 256
_MAP_WAIT_S = 10.0
_BULKY = {"regions", "healpix_file"}
# Plotly styles its elements inline, and draws a heat map as a data URL.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:"


def live_page(daemon: "Daemon") -> Blueprint:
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

    @routes.get("/page/plotly.js")
    def plotly() -> Response:
        return send_file(str(files("plotly") / "package_data" / "plotly.min.js"))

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
        cameras = zip(daemon.instrument.cameras, view.images, view.masked, strict=True)
        return jsonify(
            [
                {"name": camera.name, **detector_picture(counts, camera.detector.live, masked)}
                for camera, counts, masked in cameras
            ]
        )

    @routes.get("/page/records")
    def records() -> Response:
        return jsonify(recent.records())

    @routes.get(f"/alerts/<int(min=1,max={2**63 - 1}):sequence>.<any(json,xml,reg):kind>")
    def download(sequence: int, kind: str) -> Response:
        alert = daemon.journal.alert(sequence) or abort(404)
        if kind == "xml":
            return _file(voevent(alert), file_name(alert, VOEVENT), "application/xml")
        if kind == "reg":
            return _file(ds9_regions(alert).encode(), file_name(alert, DS9), "text/plain")
        return _file(alert.to_json().encode(), file_name(alert, ".json"), "application/json")

    @routes.get("/maps/<name>")
    def sky_map(name: str) -> Response:
        content = daemon.sky_maps.read(name, _MAP_WAIT_S) if name.endswith(SKY_MAP) else None
        return _file(content or abort(404), name, "application/fits")

    return routes


class _Recent:
    """What has been published lately, kept so that a poll costs little."""

    def __init__(self, daemon: "Daemon") -> None:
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
                for alert in map(Alert.model_validate_json, page):
                    self._records.append(alert.model_dump(exclude=_BULKY, exclude_none=True))
                since = self._last_sequence
            return list(self._records)

    @property
    def _last_sequence(self) -> int:
        return self._records[-1]["sequence"] if self._records else 0


@lru_cache(2 * _LISTED_RECORDS)
def _utc(epoch_tai_ns: int | None, stream_time: float | None) -> str | None:
    return None if epoch_tai_ns is None or stream_time is None else utc_from_stream(epoch_tai_ns, stream_time)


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
