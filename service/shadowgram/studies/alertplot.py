"""A picture of one alert: its regions, and from a recording its light curve and detector images."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial.transform import Rotation

from shadowgram.arrays import FloatArray, IntArray
from shadowgram.errors import InputError
from shadowgram.instrument.frames import vector_from_angles, vector_from_radec
from shadowgram.instrument.model import Instrument
from shadowgram.recordings.counts import Exposure, clean_events
from shadowgram.studies.figures import LINE_STYLES, equal_area_arcmin, new_figure
from shadowgram_protocol.batch import PhotonBatch
from shadowgram_protocol.messages import Alert

_BINS_IN_INTERVAL = 5
_INTERVALS_BEFORE, _INTERVALS_AFTER = 12, 8
_BACKGROUND_S = 30.0
_MOST_CAMERAS = 8


@dataclass(frozen=True)
class Evidence:
    """What a recording holds around an alert."""

    instrument: Instrument
    interval: tuple[float, float]  # that gave the position
    edges: FloatArray
    rate_hz: FloatArray  # NaN in dead time
    background_hz: float  # just before the burst; NaN if the recording starts with it
    images: list[IntArray]


def gather_evidence(alert: Alert, instrument: Instrument, batches: Iterable[PhotonBatch]) -> Evidence:
    """Return the counts around an alert, in the energies that gave its position."""
    start = (
        alert.trigger_stream_time if alert.image_start_stream_time is None else alert.image_start_stream_time
    )
    duration = alert.image_duration or alert.rate_duration or 1.0
    steps = np.arange(-_INTERVALS_BEFORE * _BINS_IN_INTERVAL, (1 + _INTERVALS_AFTER) * _BINS_IN_INTERVAL + 1)
    edges = start + steps * duration / _BINS_IN_INTERVAL
    quiet_until = min(start, alert.trigger_stream_time) - duration
    burst = Exposure(instrument, [start, start + duration])
    quiet = Exposure(instrument, [quiet_until - max(_BACKGROUND_S, 2 * duration), quiet_until])
    counts, live_s = np.zeros((2, len(edges) - 1))
    for batch, events in clean_events(batches, instrument, alert.image_energy_range):
        burst.add(batch, events)
        quiet.add(batch, events)
        counts += np.diff(np.searchsorted(events.time, edges))
        live_s += np.diff(np.clip(edges, batch.start, batch.stop))
        if burst.live_s and (batch.start > edges[-1] or batch.final):
            break
    if not burst.live_s:
        raise InputError(f"the recording has no live time at {start} s, where {alert.id} is")
    rate = np.divide(counts, live_s, out=np.full(len(counts), np.nan), where=live_s > 0.2 * np.diff(edges))
    background = sum(image.sum() for image in quiet.images) / quiet.live_s if quiet.live_s else math.nan
    return Evidence(instrument, (start, start + duration), edges, rate, background, burst.images)


def draw_alert(alert: Alert, evidence: Evidence | None) -> Figure:
    """Return the regions, and beside them the evidence if there is any."""
    if evidence is None:
        figure = new_figure(6, 6)
        _draw_regions(figure.subplots(), alert)
    else:
        figure = new_figure(11, 8.5)
        above, below = figure.subfigures(2, 1, height_ratios=(3, 2), squeeze=False)[:, 0]
        left, right = above.subfigures(1, 2, squeeze=False)[0]
        _draw_regions(left.subplots(), alert)
        shown = list(zip(evidence.instrument.cameras, evidence.images, strict=True))[:_MOST_CAMERAS]
        panels = right.subplots(
            math.ceil(len(shown) / (columns := 1 + (len(shown) > 3))), columns, squeeze=False
        )
        for axes, (camera, image) in zip(panels.flat, shown, strict=False):
            _draw_image(axes, camera.name, image)
        _draw_light_curve(below.subplots(), alert, evidence)
    when = alert.trigger_time or f"{alert.trigger_stream_time:.3f} s"
    figure.suptitle(f"{alert.instrument}: {alert.id}, record {alert.record_number}\n{when}", parse_math=False)
    return figure


def _draw_regions(axes: Axes, alert: Alert) -> None:
    regions = alert.regions or []
    if alert.ra is not None and alert.dec is not None and all(region.sky_rings for region in regions):
        # Turned so that the maximum is on +z and north on +y. East is then +x.
        centred = Rotation.from_euler("ZX", [alert.ra + 90, 90 - alert.dec], degrees=True).inv()
        outlines = [
            [
                equal_area_arcmin(centred.apply(vector_from_radec(*np.array(ring).T)))
                for ring in region.sky_rings or []
            ]
            for region in regions
        ]
        title, names = f"RA {alert.ra:.4f}°, Dec {alert.dec:+.4f}°", ("east", "north")
        axes.invert_xaxis()
    else:
        theta, phi = alert.instrument_theta or 0.0, alert.instrument_phi or 0.0
        origin = equal_area_arcmin(vector_from_angles(theta, phi))
        outlines = [
            [
                equal_area_arcmin(vector_from_angles(*np.array(ring).T)) - origin
                for ring in region.instrument_rings
            ]
            for region in regions
        ]
        title, names = f"θ {theta:.4f}°, φ {phi:.4f}° (no attitude)", ("X", "Y")
    reach = max((np.abs(ring).max() for rings in outlines for ring in rings), default=0.0)
    unit, scale = ("deg", 60) if reach > 180 else ("arcmin", 1)
    for level, (region, rings, style) in enumerate(zip(regions, outlines, LINE_STYLES, strict=False)):
        points = np.concatenate([np.empty((0, 2)), *(np.r_[ring, [[np.nan] * 2]] for ring in rings)]) / scale
        label = f"{region.probability:.1%}: {region.area_deg2 * (60 / scale) ** 2:.3g} {unit}²"
        axes.plot(*points.T, color=f"C{level}", linestyle=style, label=label)
    axes.plot(0, 0, "xr", label="maximum")
    axes.set(title=title, xlabel=f"{names[0]} ({unit})", ylabel=f"{names[1]} ({unit})")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.25)
    axes.legend(fontsize="small")


def _draw_image(axes: Axes, name: str, image: IntArray) -> None:
    axes.set_title(f"camera {name}: {image.sum()} counts in the interval", parse_math=False)
    if min(image.shape) == 1:
        axes.stairs(image.ravel(), np.arange(image.size + 1) - 0.5, fill=True)
        axes.set(xlabel=f"{'x' if len(image) == 1 else 'y'} bin", ylabel="counts")
    else:
        # A noisy pixel must not take the whole colour scale.
        drawn = axes.imshow(
            image, origin="lower", cmap="magma", vmin=0, vmax=max(1, np.quantile(image, 0.999))
        )
        axes.figure.colorbar(drawn, ax=axes, label="counts", ticks=MaxNLocator(integer=True), shrink=0.8)
        axes.set(xlabel="x bin", ylabel="y bin")


def _draw_light_curve(axes: Axes, alert: Alert, evidence: Evidence) -> None:
    zero = alert.trigger_stream_time
    start, stop = evidence.interval
    axes.axvspan(start - zero, stop - zero, color="C1", alpha=0.25, label="interval that gave the position")
    axes.stairs(evidence.rate_hz, evidence.edges - zero, baseline=None, color="k")
    if math.isfinite(evidence.background_hz):
        axes.axhline(evidence.background_hz, linestyle="dashed", label="mean background before the burst")
    energies = ", {:g} to {:g} keV".format(*alert.image_energy_range) if alert.image_energy_range else ""
    axes.set(xlabel="time since the trigger (s)", ylabel=f"counts/s{energies}", xmargin=0)
    axes.legend(frameon=False, loc="upper left")
