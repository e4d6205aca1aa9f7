"""Steady sources keep their flux when the rest of the background rises or falls.

A contrast expects every bin to change in proportion. When the uncoded background falls, a steady source would
then seem to brighten. Its share of the background is therefore rescaled to what its own flux predicts.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from shadowgram.arrays import Float32Array, FloatArray
from shadowgram.trigger.contrast import Contrast

_LEAST_UNCODED = 0.02  # of the mean level


def allowing_for(contrast: Contrast, steady: tuple[Float32Array, ...]) -> Contrast:
    """Return the contrast in which sources with these shadows, if they are steady, are no surprise."""
    if not steady:
        return contrast
    marked = replace(contrast, steady=steady)
    return replace(marked, background=rebalanced(marked, contrast.totals[0]))


def rebalanced(contrast: Contrast, totals: FloatArray) -> FloatArray:
    """Return the background as it would look if the uncoded part alone had changed to give `totals`.

    `totals` is [band, camera], like the contrast's. The background keeps its own totals.
    """
    if not contrast.steady:
        return contrast.gathered
    background = contrast.gathered.copy()
    for camera, (first, stop) in enumerate(pairwise(contrast.first_bins)):
        usable, counts = contrast.usable[first:stop], background[:, first:stop]
        if not usable.any():
            continue
        opened = np.array([shadow[first:stop] for shadow in contrast.steady], np.float64)
        centred = (opened - opened[:, usable].mean(axis=1, keepdims=True)) * usable
        coded = np.linalg.lstsq(centred @ centred.T, centred @ counts.T, rcond=1e-6)[0].T @ centred
        before = counts.sum(axis=1, keepdims=True) / usable.sum() + 1e-12
        now = totals[:, camera, None] / usable.sum() + 1e-12
        time_ratio = contrast.live_s[camera] / contrast.background_live_s[camera]
        # As a factor, so that each pixel keeps its efficiency.
        counts *= np.maximum(1 + time_ratio * coded / now, _LEAST_UNCODED) / np.maximum(
            1 + coded / before, _LEAST_UNCODED
        )
    return background
