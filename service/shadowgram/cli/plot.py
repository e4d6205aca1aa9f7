"""`shadowgram plot`: a picture of an alert."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from shadowgram.cli.inputs import INSTRUMENT_HELP
from shadowgram.cli.options import ConfigFile
from shadowgram.cli.progress import show_progress
from shadowgram.errors import InputError, explain

if TYPE_CHECKING:
    from shadowgram_protocol.messages import Alert


def plot(
    alerts: Annotated[Path, Argument(help="JSON from `replay` or `subscribe --json`; - is standard input.")],
    files: Annotated[
        list[Path] | None,
        Argument(metavar="[FILE]...", help="Its recording, for the light curve and the image."),
    ] = None,
    instrument: Annotated[str | None, Option(metavar="NAME", help=INSTRUMENT_HELP)] = None,
    config: ConfigFile = None,
    alert_id: Annotated[str | None, Option("--id", help="The burst.  [default: the last]")] = None,
    out: Annotated[Path, Option(metavar="FILE", help="A .png, .pdf or .svg file.")] = Path("alert.png"),
) -> None:
    """Draw the last position of an alert; with its recording, the light curves and the detector too."""
    from shadowgram.config import load_config
    from shadowgram.instrument.model import PRESETS, load_instrument
    from shadowgram.pipeline import Pipeline
    from shadowgram.recordings import read_batches
    from shadowgram.recordings.catalogue import read_catalogue
    from shadowgram.studies.alertplot import draw_alert, gather_evidence
    from shadowgram.studies.figures import save_figure

    alert, evidence = _choose(_read_alerts(alerts), alert_id, alerts), None
    if files:
        settings = load_config(config, instrument=instrument)
        if settings.instrument is None and alert.instrument not in (
            preset.stem for preset in PRESETS.glob("*.toml")
        ):
            raise InputError(f"give --instrument: the TOML file that describes {alert.instrument}")
        model = load_instrument(settings.instrument or alert.instrument)
        catalogue = read_catalogue(settings.catalogue) if settings.catalogue else []
        pipeline = Pipeline(model, settings.trigger, settings.stream, catalogue)
        with show_progress("reading") as progress:
            evidence = gather_evidence(alert, model, read_batches(files, model, progress=progress), pipeline)
    save_figure(draw_alert(alert, evidence), out)
    print(f"wrote {out}")


def _read_alerts(path: Path) -> list["Alert"]:
    """Return the alerts among JSON objects that follow one another, on a line each or indented."""
    from pydantic import ValidationError

    from shadowgram.textfiles import open_text
    from shadowgram_protocol.messages import Alert

    if str(path) == "-":
        text = sys.stdin.read()
    else:
        with open_text(path) as file:
            text = file.read()
    alerts, decoder, position = [], json.JSONDecoder(), 0
    while (position := text.find("{", position)) >= 0:
        try:
            message, position = decoder.raw_decode(text, position)
            if "sequence" in message and "id" in message:  # not a candidate, a heartbeat or a log line
                alerts.append(Alert.model_validate(message))
        except json.JSONDecodeError as error:
            raise InputError(f"{path}: not JSON: {error}") from None
        except ValidationError as error:
            raise explain(error, f"{path}: line {len(text[:position].splitlines())}") from None
    return alerts


def _choose(alerts: list["Alert"], alert_id: str | None, path: Path) -> "Alert":
    placed = {alert.id: alert for alert in alerts if alert.regions}
    if not placed:
        raise InputError(f"{path}: it holds no alert with a position")
    retracted = {alert.id for alert in alerts if alert.alert_type == "retraction"}
    alert_id = alert_id or max(reversed(placed), key=lambda each: each not in retracted)
    if alert_id not in placed:
        raise InputError(f"{path}: no alert has the id {alert_id}; the last are {', '.join([*placed][-5:])}")
    note = " (retracted)" if alert_id in retracted else ""
    return placed[alert_id].model_copy(update={"id": alert_id + note})
