"""From a confirmed source to its posterior."""

import numpy as np

from shadowgram.inference.background import pooled_background
from shadowgram.inference.likelihood import Observation
from shadowgram.inference.posterior import Posterior
from shadowgram.instrument.frames import tangent_from_vector
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.table import tau_table
from shadowgram.trigger.contrast import Contrast
from shadowgram.trigger.imaging import PEAK_WIDTHS, Direction
from shadowgram.trigger.registry import Known

_CHANGED_SIGMA = 2.5
_USEFUL_BAND = 0.01  # of the squared signal-to-noise ratio


def observation_of(contrast: Contrast, direction: Direction, others: Known) -> Observation:
    """Return the counts and background of a source near `direction`. Other bursts are background.

    Each energy band is a detector of its own that receives its measured share of omega. Bands in which the
    source stands out from the background thereby weigh the most.
    """
    fit = others.removed_from(contrast).fit(direction.shadow)
    gross, background = contrast.totals
    own = gross.sum(axis=1) - (0 if others.counts is None else others.counts.sum(axis=1))

    # The mask measures the uncoded level, which takes over where an orbit has left the long average behind.
    time_ratio = contrast.time_ratio
    usual = (background + 0.5) @ time_ratio
    measured = np.maximum(own - fit.counts, np.minimum(usual, fit.error))
    level = np.where(np.abs(measured - usual) > _CHANGED_SIGMA * fit.error, measured, usual)

    source = np.maximum(own - level, 0.3 * np.sqrt(own.clip(min=0)) + 1e-6)
    merit = source**2 / (gross.sum(axis=1) + 1)
    bands = merit >= _USEFUL_BAND * merit.sum()
    ratio = np.outer(level / usual, contrast.spread(np.maximum(time_ratio, 1e-12)))[bands]
    pattern = contrast.pattern_for((level / usual)[:, None] * (background + 0.5) * time_ratio)
    omega = float(source[bands].sum())
    known, efficiency = pooled_background(
        contrast.instrument, pattern[bands], ratio, contrast.area > 0, omega
    )
    share = np.outer(source[bands] / omega, contrast.area / contrast.area.sum()) * efficiency
    return Observation(
        contrast.instrument,
        contrast.gross[bands],
        known if others.counts is None else known.plus(others.counts[bands]),
        share,
    )


def main_peak(posterior: Posterior, instrument: Instrument) -> tuple[Direction, float]:
    """Return the posterior's maximum, and the probability of the peak that it stands on."""
    cells = posterior.cells()
    x, y = tangent_from_vector(cells.vector)
    width, height = PEAK_WIDTHS * np.array(tau_table(instrument).resolution)
    on_peak = (np.abs(x - x[0]) < width) & (np.abs(y - y[0]) < height)
    return Direction.toward(instrument, x[0], y[0]), float(cells.probability[on_peak].sum())
