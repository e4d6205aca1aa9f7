"""From counts to a posterior."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.inference.background import flat_background, pooled_background
from shadowgram.inference.likelihood import Likelihood, Method, Observation
from shadowgram.inference.posterior import Posterior
from shadowgram.inference.search import search
from shadowgram.inference.systematic import widened
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.shadow import area_shares
from shadowgram.instrument.table import tau_table

MethodChoice = Literal["auto", "exact", "approximate"]

# Equation 2 ignores the background's own error, which adds this share to the variance of the counts.
_IGNORABLE_VARIANCE = 0.02
_WELL_MEASURED = 25  # counts in a bin that needs no help from the others


def locate(
    instrument: Instrument,
    gross: Sequence[ArrayLike],
    background: Sequence[ArrayLike],
    t_burst: float,
    t_background: float,
    *,
    method: MethodChoice = "auto",
    pool_background: bool = True,
    max_theta_deg: float | None = None,
) -> Posterior:
    """Return the posterior of a burst's direction (Graziani, Lamb & Slawinski 1997).

    `gross` and `background` hold one [y, x] image of counts per camera, taken in `t_burst` and `t_background`
    seconds. `method` is "exact" for the paper's equation 1, "approximate" for its equation 2, or "auto" for
    equation 2 wherever it is calibrated. With `pool_background` the bins share what they know of the
    background; without, the equations are as printed. The prior is uniform in solid angle over the field of
    view, out to `max_theta_deg`. The errors are statistical alone. Raises `InputError` for a meaningless
    input.
    """
    tau_table(instrument)
    if method not in get_args(MethodChoice):
        raise InputError(f"method must be one of {', '.join(get_args(MethodChoice))}, not {method!r}")
    for name, seconds in (("t_burst", t_burst), ("t_background", t_background)):
        if not 0 < seconds < math.inf:
            raise InputError(f"{name} must be a positive number of seconds, not {seconds}")
    if max_theta_deg is not None and not 0 < max_theta_deg <= 90:
        raise InputError(f"max_theta_deg must be above 0 and at most 90, not {max_theta_deg}")
    g, b = _cells(instrument, gross, "gross"), _cells(instrument, background, "background")

    ratio, share = t_burst / t_background, area_shares(instrument)
    if pool_background:
        excess = float(g.sum() - ratio * b.sum())
        known, efficiency = pooled_background(instrument, b, np.full(b.shape, ratio), share > 0, excess)
    else:
        if method == "auto" and b[0, share > 0].min() < _WELL_MEASURED:
            method = "exact"
        exact = method == "exact" or (method == "auto" and ratio > _IGNORABLE_VARIANCE)
        known, efficiency = flat_background(b, ratio, exact), np.ones(1)
    return posterior_of(Observation(instrument, g, known, share[None] * efficiency), method, max_theta_deg)


def posterior_of(
    observation: Observation,
    method: MethodChoice,
    max_theta_deg: float | None = None,
    systematic_error_deg: float = 0.0,
) -> Posterior:
    """Return the posterior of an observation that needs no checking."""
    chosen = _calibrated_method(observation) if method == "auto" else method
    max_tangent = math.inf if max_theta_deg is None else math.tan(math.radians(max_theta_deg))
    tiles = search(observation, Likelihood(observation, chosen), max_tangent)
    return Posterior(widened(tiles, systematic_error_deg) if systematic_error_deg else tiles, chosen)


def _calibrated_method(observation: Observation) -> Method:
    ignored = np.average(observation.background.scale, weights=observation.share)
    return "approximate" if ignored <= _IGNORABLE_VARIANCE * (1 + 1e-9) else "exact"


def _cells(instrument: Instrument, images: Sequence[ArrayLike], name: str) -> FloatArray:
    """Return the images as one band of cells, after checking that they are counts from these cameras."""
    cameras = instrument.cameras
    if len(images) != len(cameras):
        raise InputError(f"{name} needs one image for each of {len(cameras)} cameras, and has {len(images)}")
    cells = []
    for camera, image in zip(cameras, images, strict=True):
        place = f"{name} of camera {camera.name!r}"
        try:
            counts = np.asarray(image, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{place} is not an array of numbers") from None
        if counts.shape != camera.detector.shape:
            raise InputError(
                f"{place} has shape {counts.shape}, and must have [y, x] = {camera.detector.shape}"
            )
        if not (np.isfinite(counts) & (counts >= 0)).all():
            raise InputError(f"{place} has counts that are negative or not finite")
        if name == "gross" and (counts != np.rint(counts)).any():
            raise InputError(f"{place} has counts that are not whole numbers")
        cells.append(counts.ravel())
    return np.concatenate(cells)[None]
