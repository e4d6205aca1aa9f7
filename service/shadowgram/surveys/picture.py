"""A picture of a survey: the significance with the sources marked, and the light curves of the first."""

import io
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure, SubFigure

if TYPE_CHECKING:
    from shadowgram.surveys.result import SkySurvey

_NAMED, _CURVES = 20, 6  # sources
_NOISE_SIGMA = 3.0


def picture_png(survey: "SkySurvey") -> bytes:
    """Return the picture."""
    figure = Figure(figsize=(13 if survey.sources else 8, 7.5), dpi=110, layout="constrained")
    if survey.sources:
        left, right = figure.subfigures(1, 2, width_ratios=(8, 5), squeeze=False)[0]
        _draw_sky(left, survey)
        _draw_curves(right, survey)
    else:
        _draw_sky(figure, survey)
    low, high = survey.energy_kev
    energies = f", {low:g} to {high:g} keV" if np.isfinite(high) else ""
    figure.suptitle(f"{survey.instrument}: {survey.live_s:.0f} s{energies}", parse_math=False)
    figure.savefig(file := io.BytesIO(), format="png")
    return file.getvalue()


def _draw_sky(figure: Figure | SubFigure, survey: "SkySurvey") -> None:
    axes = figure.add_subplot(projection=survey.wcs)
    top = float(np.clip(np.nanmax(survey.significance), 2 * survey.threshold_sigma, 50))
    shades = colormaps["magma"].with_extremes(bad="0.85")
    drawn = axes.imshow(
        survey.significance, shades, AsinhNorm(2 * _NOISE_SIGMA, -_NOISE_SIGMA, top), origin="lower"
    )
    ticks = [tick for tick in (-3, 0, 3, 5, 10, 20, 50) if tick <= top]
    figure.colorbar(drawn, ax=axes, label="significance (sigma)", shrink=0.7, ticks=ticks, format="%g")
    for rank, source in enumerate(survey.sources):
        place = tuple(map(float, survey.wcs.wcs_world2pix(source.ra_deg, source.dec_deg, 0)))
        axes.plot(*place, "o", color="cyan", fillstyle="none", markersize=11, markeredgewidth=0.7)
        if rank < _NAMED:
            beside = {"xytext": (7, 5), "textcoords": "offset points"}
            axes.annotate(source.name, place, color="w", size=7, parse_math=False, **beside)
    for coordinate, name in zip(axes.coords, ("RA", "Dec"), strict=True):
        coordinate.set_major_formatter("d")
        coordinate.set_axislabel(name)
        coordinate.grid(color="w", alpha=0.25, linewidth=0.5)


def _draw_curves(figure: SubFigure, survey: "SkySurvey") -> None:
    shown, zero = survey.sources[:_CURVES], survey.span_s[0]
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, source in zip(panels, shown, strict=True):
        curve = source.light_curve
        middle = curve.start_s + curve.width_s / 2 - zero
        axes.errorbar(middle, curve.rate_hz, curve.error_hz, fmt=".", markersize=3, linewidth=0.6, color="k")
        axes.axhline(source.rate_hz, linewidth=0.8)
        axes.set_title(source.name, loc="left", size="small", parse_math=False)
    panels[-1].set_xlabel("time from the start (s)")
    figure.supylabel("counts/s on the axis", size="medium")
