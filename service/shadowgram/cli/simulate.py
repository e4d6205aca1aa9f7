"""`shadowgram simulate`: synthetic photons into a file or a daemon."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from shadowgram.cli.inputs import Attitude, InstrumentName, Seed, parse_numbers
from shadowgram.cli.options import Key, ServerKey
from shadowgram.cli.progress import show_progress
from shadowgram.cli.sending import Speed, To, batch_span_s, checked_speed, send
from shadowgram.errors import InputError, explain

if TYPE_CHECKING:
    from numpy.random import Generator

    from shadowgram.instrument.model import Instrument
    from shadowgram.simulation.scenario import Scenario
    from shadowgram_protocol.batch import PhotonBatch

TRUTH_VERSION = 1
_EPOCH = "2030-01-01T00:00:00"
_QUIET_S = 20.0  # before the evenly spaced bursts, so that the trigger has warmed up


def simulate(
    instrument: InstrumentName,
    output: Annotated[Path | None, Argument(help="A .sgr, .csv or .fits file, which may end in .gz.")] = None,
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="A scenario in TOML. Flags override it.")
    ] = None,
    duration: Annotated[float | None, Option(help="Seconds of stream.  [default: 60]")] = None,
    background_rate: Annotated[
        float | None, Option(help="Counts/s over all cameras.  [default: 500]")
    ] = None,
    light_curve: Annotated[Path | None, Option(metavar="FILE", help="A measured background.")] = None,
    bursts: Annotated[
        int | None, Option(min=0, max=100_000, help="Evenly spaced bursts.  [default: 1; with a scenario, 0]")
    ] = None,
    burst_at: Annotated[
        list[float] | None, Option(help="Or a burst's start, in stream time. Repeatable.")
    ] = None,
    burst_duration: Annotated[float, Option(help="Seconds.")] = 1.0,
    shape: Annotated[
        Literal["box", "gaussian", "fred"], Option(help="A burst's time profile.", case_sensitive=False)
    ] = "box",
    snr: Annotated[float | None, Option(help="A burst's S/N.  [default: 15]")] = None,
    counts: Annotated[float | None, Option(help="Or its expected counts.")] = None,
    theta: Annotated[float | None, Option(help="Its degrees off axis.  [default: random]")] = None,
    phi: Annotated[float | None, Option(help="Its azimuth in degrees.  [default: random]")] = None,
    steady: Annotated[
        list[str] | None, Option(metavar="THETA,PHI,RATE", help="A steady source, in counts/s. Repeatable.")
    ] = None,
    attitude: Attitude = None,
    epoch: Annotated[str | None, Option(metavar="ISO", help="UTC of stream time 0.")] = None,
    seed: Seed = 0,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="The truth.  [default: OUTPUT.truth.json]")
    ] = None,
    to: To = None,
    speed: Speed = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Trace synthetic photons through the mask, into a file or a daemon."""
    import numpy as np
    import structlog

    from shadowgram import simulation
    from shadowgram.instrument.model import load_instrument
    from shadowgram.recordings.writing import write_batches
    from shadowgram.simulation.scenario import load_scenario
    from shadowgram.simulation.stream import timeline
    from shadowgram.textfiles import writing

    if (output is None) == (to is None):
        raise InputError("give either a file to write or --to")
    if bursts is not None and burst_at:
        raise InputError("give --bursts or --burst-at, but not both")
    speed, model, rng = checked_speed(to, speed), load_instrument(instrument), np.random.default_rng(seed)
    plan = load_scenario(scenario) if scenario else simulation.Scenario(attitude=(0, 0, 0, 1))
    sources = [parse_numbers("--steady", each, "THETA,PHI,RATE") for each in steady or []]
    plan = _with(
        plan,
        duration_s=duration,
        background_hz=background_rate,
        light_curve=light_curve,
        epoch=epoch,
        attitude=None if attitude is None else parse_numbers("--attitude", attitude, "X,Y,Z,W"),
        steady_sources=[
            *plan.steady_sources,
            *(dict(zip(("theta_deg", "phi_deg", "rate_hz"), each, strict=True)) for each in sources),
        ],
    )
    span = timeline(plan)
    if span.epoch_tai_ns is None and not plan.light_curve:
        plan = _with(plan, epoch=_EPOCH if to is None else datetime.now(UTC))
    starts = burst_at or _spread(int(scenario is None) if bursts is None else bursts, span.good.tolist())
    if not starts and (snr, counts, theta, phi) != (None,) * 4:
        raise InputError("--snr, --counts, --theta and --phi describe the bursts of --bursts or --burst-at")
    burst = {"duration_s": burst_duration, "shape": shape, "counts": counts}
    burst["snr"] = 15.0 if snr is None and counts is None else snr
    added = [burst | {"start_s": start} | _direction(model, theta, phi, rng) for start in starts]
    plan = _with(plan, bursts=[*plan.bursts, *added])

    batches = simulation.simulate(model, plan, rng, batch_span_s(speed))
    true_bursts = [asdict(each) for each in simulation.true_bursts(model, plan)]
    with show_progress("simulating") as progress:

        def watched(stream: Iterable["PhotonBatch"]) -> Iterator["PhotonBatch"]:
            for batch in stream:
                yield batch
                progress((batch.stop - span.start) / (span.stop - span.start))

        if output is not None:
            write_batches(output, watched(batches))
        if truth := truth or (output and output.with_name(f"{output.name}.truth.json")):
            report = {"version": TRUTH_VERSION, "instrument": model.name, "seed": seed, "bursts": true_bursts}
            report["scenario"] = plan.model_dump(mode="json", exclude_defaults=True)
            with writing(truth) as draft:
                draft.write_text(json.dumps(report, indent=1) + "\n")
        if to is not None:
            send(watched(batches), to, speed, key, server_key)
    structlog.get_logger().info(
        "simulated", output=str(output or to), seconds=span.stop - span.start, bursts=len(true_bursts)
    )


def _with(plan: "Scenario", **changes: object) -> "Scenario":
    from pydantic import ValidationError

    try:
        return plan.model_validate(dict(plan) | {k: v for k, v in changes.items() if v is not None})
    except ValidationError as error:
        raise explain(error, "options") from None


def _spread(count: int, good: list[list[float]]) -> list[float]:
    """Return the middles of `count` equal shares of the good time that follows a quiet start."""
    import numpy as np

    live = np.r_[0, np.cumsum(np.diff(good))]
    quiet = min(_QUIET_S, live[-1] / 2)
    wanted = quiet + (np.arange(count) + 0.5) * (live[-1] - quiet) / max(count, 1)
    interval = np.searchsorted(live, wanted, "right") - 1
    return [float(start) for start in np.array(good)[interval, 0] + wanted - live[interval]]


def _direction(
    model: "Instrument", theta: float | None, phi: float | None, rng: "Generator"
) -> dict[str, Any]:
    """Return the angles given, or random ones in the well-coded middle of a camera's field."""
    from shadowgram.instrument.frames import angles_from_vector, vector_from_angles

    half_masks = [
        size * element / 2 / camera.height_mm
        for camera in model.cameras
        if camera.mask and camera.height_mm
        for size, element in zip(camera.mask.pattern.shape[::-1], camera.mask.element_mm, strict=True)
    ]
    reach_deg = min(20.0, math.degrees(math.atan(0.6 * min(half_masks, default=1.0))))
    drawn_theta, drawn_phi = reach_deg * math.sqrt(rng.random()), 360 * rng.random()
    if not model.is_parallel and theta is None and phi is None:
        cameras = [camera for camera in model.cameras if camera.mask] or model.cameras
        drawn = cameras[rng.integers(len(cameras))].to_instrument @ vector_from_angles(drawn_theta, drawn_phi)
        drawn_theta, drawn_phi = map(float, angles_from_vector(drawn))
    return {
        "theta_deg": drawn_theta if theta is None else theta,
        "phi_deg": drawn_phi if phi is None else phi,
    }
