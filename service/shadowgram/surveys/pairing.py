"""Which x goes with which y. One-dimensional cameras each see one of them, and only the flux ties the two."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from shadowgram.arrays import BoolArray, FloatArray, IntArray
from shadowgram.instrument.frames import tangent_from_vector, vector_from_tangent
from shadowgram.surveys.fitting import Equations, Fitter, Sky

_ONE_LINE = 0.5  # of the resolution, within which two sources share a coordinate
_CLEAR_SIGMA = 3.0  # by which a pairing must beat its rival


def paired_anew(fitter: Fitter, sky: Sky, threshold: float) -> Sky | None:
    """Return the model with its coordinates paired by flux, if that is better. A source costs `threshold`."""
    for members, tangents, to_sky in _fields(fitter, sky):
        flux, width = sky.flux[members], _ONE_LINE * fitter.geometry.resolution_rad
        (x, x_flux), (y, y_flux) = (_lines(each, flux, width) for each in tangents)
        columns, rows = linear_sum_assignment(np.abs(x_flux[:, None] - y_flux) ** 0.5)
        tried = sky.plus(vector_from_tangent(x[columns], y[rows]) @ to_sky.T, np.full(len(rows), -1))
        old = np.arange(len(tried.flux)) < len(sky.flux)
        new = ~np.isin(np.arange(len(old)), members)
        equations = fitter.equations(replace(tried, is_loose=np.zeros_like(old)))
        if _merit(equations, new, threshold) > _merit(equations, old, threshold) + _CLEAR_SIGMA**2:
            stepped = fitter.stepped(tried, equations, new)
            return replace(stepped, is_loose=stepped.is_loose | ~old[new])
    return None


def ambiguous(fitter: Fitter, sky: Sky) -> BoolArray:
    """Return the sources that could exchange a coordinate with one of like flux, and fit about as well."""
    count = len(sky.flux)
    is_ambiguous = np.zeros(count, np.bool_)
    for members, (x, y), to_sky in _fields(fitter, sky):
        pairs = np.array([*pairwise(np.argsort(sky.flux[members]))])
        swapped = vector_from_tangent(x[pairs], y[pairs[:, ::-1]]).reshape(-1, 3) @ to_sky.T
        tried = sky.plus(swapped, np.full(len(swapped), -1))
        old = np.arange(len(tried.flux)) < count
        equations = fitter.equations(replace(tried, is_loose=np.zeros_like(old)))
        for number, pair in enumerate(members[pairs]):
            new = old.copy()
            new[pair], new[count + 2 * number : count + 2 * number + 2] = False, True
            is_ambiguous[pair] |= _merit(equations, new, 0) > _merit(equations, old, 0) - _CLEAR_SIGMA**2
    return is_ambiguous


def _fields(fitter: Fitter, sky: Sky) -> Iterator[tuple[IntArray, tuple[FloatArray, FloatArray], FloatArray]]:
    """Yield the uncatalogued sources of each crossed pair, their tangents, and its matrix into ICRS."""
    geometry = fitter.geometry
    if all(optics.x.is_coded and optics.y.is_coded for optics in geometry.cameras):
        return
    seconds = np.cumsum([still.live_s.max() for still in fitter.stills])
    middle = fitter.stills[int(seconds.searchsorted(seconds[-1] / 2))]
    matrices = np.array([middle.attitude @ table.frame for table in geometry.tables])
    cosines = sky.vectors @ matrices[:, :, 2].T
    is_free = (sky.entry < 0) & (sky.flux > 0) & (cosines.max(axis=1) > 0)
    for number, to_sky in enumerate(matrices):
        if len(members := np.flatnonzero(is_free & (cosines.argmax(axis=1) == number))) > 1:
            yield members, tangent_from_vector(sky.vectors[members] @ to_sky), to_sky


def _lines(tangents: FloatArray, flux: FloatArray, width: float) -> tuple[FloatArray, FloatArray]:
    """Return the distinct values of one coordinate, and the flux at each."""
    order = np.argsort(tangents)
    line = np.r_[0, np.cumsum(np.diff(tangents[order]) > width)]
    total = np.bincount(line, flux[order]).astype(np.float64)
    return np.bincount(line, (flux * tangents)[order]) / total, total


def _merit(equations: Equations, sources: BoolArray, threshold: float) -> float:
    """Return twice the log likelihood with these sources, less the square of `threshold` for each."""
    return float(equations.solve(sources)[0] @ equations.score - threshold**2 * sources.sum())
