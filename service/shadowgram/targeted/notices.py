"""Other observatories' JSON notices, as GCN sends them, turned into requests."""

import base64
import codecs
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import ValidationError

from shadowgram.errors import InputError, explain
from shadowgram.instrument.clock import epoch_from_iso
from shadowgram_protocol.searches import SearchRequest

_LONGEST_NOTICE = 200_000_000  # characters
_REF_TYPES = {"GW": "GW", "Neutrino": "neutrino"}  # by messenger
_MARKS = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[{}]')  # a string, so that braces within it do not count
_NOT_EVENTS = {"test", "injection", "planned", "commanded"}


class Ignored(Exception):  # noqa: N818
    """A sound notice that calls for no search. The message says why."""


def request_for(
    notice: object, before_s: float, after_s: float, with_tests: bool
) -> tuple[SearchRequest, str]:
    """Return the request, and what of the notice's position could not be used, if anything.

    It reads GCN's core schemas and the gravitational-wave alerts. Raises `Ignored` or `InputError`.
    """
    if not isinstance(notice, dict):
        raise InputError("a notice is a JSON object")
    if str(notice.get("alert_type")).strip().lower() == "retraction":
        raise Ignored("it is a retraction")
    fields = _gravitational_wave(notice) if "superevent_id" in notice else notice
    if str(fields.get("alert_tense")).strip().lower() in _NOT_EVENTS and not with_tests:
        raise Ignored(f"its tense is {fields['alert_tense']}")
    if not isinstance(time := fields.get("trigger_time"), str):
        raise InputError("trigger_time: it is missing, or is not a date")
    epoch_from_iso(time)
    names = (_first(fields.get(key)) for key in ("mission", "instrument"))
    asked: dict[str, Any] = {"at": time, "before_s": before_s, "after_s": after_s}
    asked["ref_type"] = _REF_TYPES.get(str(fields.get("messenger"))) or _likeliest(
        fields.get("classification")
    )
    asked["ref_instrument"] = "-".join(dict.fromkeys(filter(None, names)))[:200] or None
    asked["ref_ID"] = _first(fields.get("id")) or _first(fields.get("event_name"))

    # A search without the position is better than none.
    remarks: list[str] = []
    for position in (_map, _circle):
        try:
            if found := position(fields):
                return SearchRequest(**asked, **found), "; ".join(remarks)
        except ValidationError as error:
            remarks.append(str(explain(error, "the circle")))
        except InputError as error:
            remarks.append(str(error))
    return SearchRequest(**asked), "; ".join(remarks)


def parsed(text: str | bytes) -> object:
    """Return one notice, or raise `InputError`."""
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not JSON: {error}") from None


def texts_in(chunks: Iterable[bytes]) -> Iterator[str]:
    """Yield each outermost {...} of a stream as soon as it ends, whether it takes one line or many.

    What is no such thing is yielded too, a line at a time, for the caller to complain of.
    """
    pending, depth = list[str](), 0
    for line in _lines(chunks):
        # A notice that was cut short must not swallow the next.
        if pending and (line.startswith('{"') or sum(map(len, pending)) > _LONGEST_NOTICE):
            yield "".join(pending)
            pending, depth = [], 0
        start = 0
        for mark in _MARKS.finditer(line):
            if mark[0] == "{" and not depth:
                start = mark.start()
            depth += (mark[0] == "{") - (mark[0] == "}" and depth > 0)
            if mark[0] == "}" and not depth:
                yield "".join([*pending, line[start : mark.end()]])
                pending, start = [], mark.end()
        if depth:
            pending.append(line[start:])
        elif not start and line.strip("[], \t\r\n\x1a\x1e\N{BYTE ORDER MARK}"):
            yield line
    if pending:
        yield "".join(pending)


def _lines(chunks: Iterable[bytes]) -> Iterator[str]:
    decoder, parts = None, list[str]()
    for chunk in chunks:
        decoder = decoder or codecs.getincrementaldecoder(json.detect_encoding(chunk))("replace")
        *whole, rest = decoder.decode(chunk).split("\n")
        for line in whole:
            yield "".join([*parts, line, "\n"])
            parts = []
        parts.append(rest)
    yield "".join(parts)


def _gravitational_wave(alert: dict[str, Any]) -> dict[str, Any]:
    """Return an IGWN alert in the core schemas' names."""
    event, name = alert.get("event"), str(alert["superevent_id"])
    if not isinstance(event, dict):
        raise InputError("event: it is missing")
    return {
        "trigger_time": event.get("time"),
        "healpix_file": event.get("skymap"),
        "alert_tense": "test" if name.startswith(("M", "T")) else "current",
        "messenger": "GW",
        "mission": "LVK",
        "id": name,
    }


def _map(fields: dict[str, Any]) -> dict[str, Any]:
    if not (text := fields.get("healpix_file")):
        return {}
    from shadowgram.targeted.mapfiles import decode_map, map_fits  # only a map needs astropy

    return {"healpix_file": base64.b64encode(map_fits(decode_map(str(text)))).decode()}


def _circle(fields: dict[str, Any]) -> dict[str, Any]:
    if fields.get("ra") is None and fields.get("dec") is None:
        return {}
    error = fields.get("ra_dec_error")
    if isinstance(error, list) and all(isinstance(axis, int | float) for axis in error):
        error = max(error[:2], default=None)  # the circle round an ellipse
    if error is None:
        raise InputError("ra_dec_error: it is missing")
    circle = {name: fields.get(name) for name in ("ra", "dec", "containment_probability")}
    return {name: value for name, value in circle.items() if value is not None} | {"ra_dec_error": error}


def _first(value: object) -> str | None:
    value = next(iter(value), None) if isinstance(value, list) else value
    return None if value is None else str(value).strip()[:200] or None


def _likeliest(classification: object) -> str | None:
    if not isinstance(classification, dict):
        return None
    chances = {name: chance for name, chance in classification.items() if isinstance(chance, int | float)}
    return _first(max(chances, key=chances.__getitem__, default=None))
