"""Each source's flux in each bin of time, with all the others fitted beside it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.surveys.fitting import Fitter, Sky

_LEAST_CODED = 0.02  # of the detector, below which a source is out of the field
_RIDGE = 1e-9  # sources may coincide


class Curve(NamedTuple):
    """The bins in which a source was in the field."""

    start_s: FloatArray
    live_s: FloatArray
    flux: FloatArray
    error: FloatArray


class _Part(NamedTuple):
    """One step's share of a bin's normal equations."""

    sources: np.ndarray
    normal: FloatArray
    variance: FloatArray  # of the score
    score: FloatArray
    live_s: FloatArray  # by source


def light_curves(fitter: Fitter, sky: Sky, bin_s: float) -> tuple[list[Curve], FloatArray]:
    """Return each source's curve, and the counts that were detected from it in all."""
    geometry, gain = fitter.geometry, sky.flat.gain
    parts: defaultdict[int, list[_Part]] = defaultdict(list)
    detected = np.zeros(len(sky.flux))
    for still in fitter.stills:
        model = fitter.expect(sky, still)
        detected[model.sources] += model.flux * (model.patterns @ (gain * sky.flat.usable))
        is_seen = geometry.coded_fraction(sky.vectors[model.sources] @ still.attitude) > _LEAST_CODED
        # Counts are weighed as they were expected with the gains, so that an uncoded rise cancels exactly.
        with_gains = model._replace(weight=model.weight * gain)
        design = fitter.centred(model.patterns, sky, with_gains)
        weights = design * model.weight
        by_camera = np.array(
            [(weights * gain)[:, bins] @ design[:, bins].T for bins in (o.bins for o in geometry.cameras)]
        )
        cameras = [optics.camera for optics in geometry.cameras]
        for step in still.steps:
            normal = np.tensordot((step.live_s / still.live_s.clip(1e-30))[cameras], by_camera, 1)
            lit = weights[:, step.bins]
            # One count more than was seen keeps the error of an empty bin above zero.
            variance = (lit * step.counts) @ lit.T + by_camera.sum(axis=0) / (still.counts.sum() + 1)
            live_s = is_seen * step.live_s[cameras].max()
            parts[step.number].append(_Part(model.sources, normal, variance, lit @ step.counts, live_s))
    rows: list[list[tuple[float, ...]]] = [[] for _ in sky.flux]
    for number in sorted(parts):
        for source, *values in _solved(parts[number], sky.flux):
            rows[int(source)].append((number * bin_s, *values))
    return [Curve(*np.reshape(own, (-1, 4)).T) for own in rows], detected


def _solved(parts: list[_Part], mean_flux: FloatArray) -> list[list[float]]:
    """Return the number, live time, flux and error of each source that one bin has in its field."""
    sources = np.unique(np.concatenate([part.sources for part in parts]))
    (normal, variance), (score, live_s) = (
        np.zeros((2, len(sources), len(sources))),
        np.zeros((2, len(sources))),
    )
    for part in parts:
        rows = sources.searchsorted(part.sources)
        normal[np.ix_(rows, rows)] += part.normal
        variance[np.ix_(rows, rows)] += part.variance
        score[rows] += part.score
        live_s[rows] += part.live_s
    # A source at the very edge of the field is taken at its mean.
    free = (live_s > 0) & (normal.diagonal() > 0)
    score = score[free] - normal[np.ix_(free, ~free)] @ mean_flux[sources[~free]]
    normal, variance = normal[np.ix_(free, free)], variance[np.ix_(free, free)]
    inverse = np.linalg.inv(normal + _RIDGE * np.diag(normal.diagonal()))
    error = np.sqrt(np.einsum("ij,ij->i", inverse @ variance, inverse))
    found: list[list[float]] = np.column_stack([sources[free], live_s[free], inverse @ score, error]).tolist()
    return found
