"""`shadowgram subscribe`."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from shadowgram.cli.options import Key, Publish, Query, ServerKey
from shadowgram_protocol import endpoints

if TYPE_CHECKING:
    from shadowgram_protocol.messages import Alert, Candidate


def subscribe(
    publish: Publish = endpoints.PUBLISH,
    query: Query = None,
    since: Annotated[
        int | None,
        Option(
            metavar="SEQUENCE", min=0, max=2**63 - 1, help="Start after this one; 0 for the whole journal."
        ),
    ] = None,
    json: Annotated[bool, Option("--json", help="Print each message as one line of JSON.")] = False,
    candidates: Annotated[bool, Option("--candidates", help="Print candidates too.")] = False,
    max_error: Annotated[
        float | None, Option(metavar="DEG", help="Only bursts whose error radius is at most this.")
    ] = None,
    max_far: Annotated[
        float | None, Option(metavar="HZ", help="Only those whose false-alarm rate is at most this.")
    ] = None,
    voevent: Annotated[Path | None, Option(metavar="DIR", help="Write each as VOEvent 2.0 there.")] = None,
    ds9: Annotated[Path | None, Option(metavar="DIR", help="Write each alert's DS9 regions there.")] = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Print a daemon's alerts, each once and in order."""
    from shadowgram.outputs.exports import Exports
    from shadowgram.outputs.selection import Selection
    from shadowgram_protocol import Alert, Candidate, Subscriber

    selection, exports = Selection(max_error, max_far), Exports(voevent, ds9)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with Subscriber(publish, query, since=since, key=key, server_key=server_key, warn=_warn) as subscriber:
        while True:
            message = subscriber.receive()
            if not (isinstance(message, Alert) or (candidates and isinstance(message, Candidate))):
                continue
            if selection.admits(message):
                exports.write(message)  # first, so that whoever reads the line finds the files
                print(message.to_json() if json else summarise(message), flush=True)


def summarise(message: "Alert | Candidate") -> str:
    """Return one line for a person."""
    from shadowgram_protocol import Alert

    when = message.trigger_time or f"t = {message.trigger_stream_time:.3f} s"
    if not isinstance(message, Alert):
        parts = [f"candidate {message.id}", when]
        if message.rate_snr is not None:
            parts.append(f"{message.rate_snr:.1f} sigma in rate")
    else:
        parts = [f"#{message.sequence} {message.alert_type} {message.id}", when]
        if message.ra is not None:
            parts.append(f"RA {message.ra:.4f} Dec {message.dec:+.4f}")
        elif message.instrument_theta is not None:
            parts.append(f"theta {message.instrument_theta:.4f} phi {message.instrument_phi:.4f}")
        if message.ra_dec_error is not None:
            parts[-1] += f" +/- {60 * message.ra_dec_error:.1f}'"
        if message.image_snr is not None:
            parts.append(f"{message.image_snr:.1f} sigma")
        parts += [text for text in (message.known_source, message.additional_info) if text]
    if message.alert_tense != "current":
        parts.append(f"({message.alert_tense})")
    # A name from a catalogue must not steer the terminal.
    return "".join(letter if letter.isprintable() else " " for letter in "  ".join(parts))


def _warn(sentence: str) -> None:
    print(f"shadowgram: {sentence}", file=sys.stderr)
