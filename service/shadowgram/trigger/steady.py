"""Steady sources keep their flux when the rest of the background rises or falls.

A contrast expects every bin to change in proportion. When the uncoded background falls, a steady source would
then seem to brighten. Its share of the background is therefore rescaled to what its own flux predicts.
"""

import numpy as np

from shadowgram.arrays import BoolArray, FloatArray

_LEAST_UNCODED = 0.02  # of the mean level


def rebalanced(
    counts: FloatArray, usable: BoolArray, shadows: FloatArray, totals: FloatArray, time_ratio: float
) -> FloatArray:
    """Return one camera's background `counts` [band, bin] in the pattern of a later interval.

    That interval is `time_ratio` times as long and holds `totals` by band. The sources with `shadows` have
    kept their flux, and the rest has changed as it must. The result has the totals of `counts`.
    """
    centred = (shadows - shadows[:, usable].mean(axis=1, keepdims=True)) * usable
    coded = np.linalg.lstsq(centred @ centred.T, centred @ counts.T, rcond=1e-6)[0].T @ centred
    before = counts.sum(axis=1, keepdims=True) / usable.sum() + 1e-12
    later = totals[:, None] / usable.sum() + 1e-12
    # As a factor, so that each pixel keeps its efficiency.
    factor = np.maximum(1 + time_ratio * coded / later, _LEAST_UNCODED) / np.maximum(
        1 + coded / before, _LEAST_UNCODED
    )
    pattern: FloatArray = counts * factor
    return pattern
