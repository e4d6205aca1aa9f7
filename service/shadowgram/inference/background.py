"""What the background counts b say about the background during a burst.

Each cell's rate has a gamma prior, of which the paper's flat prior is the limit. Pooling learns that prior
from all the bins of a camera: its mean is a uniform level plus the shadows of steady sources, and its width
is the scatter that is left, such as that of pixel efficiencies.
"""

import math
from dataclasses import dataclass

import numpy as np

from shadowgram.arrays import BoolArray, FloatArray
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.shadow import area_shares, open_fractions, optics_of
from shadowgram.instrument.table import tau_table

# Equation 2 gives no probability to a count where b is 0. A tiny b keeps the least impossible direction.
_NEARLY_EMPTY = 1e-30
_STEADY_SIGMA = 5.5
_MAX_STEADY_SOURCES = 8
_HARMLESS_SIGMA = 1.5  # of a steady source's shadow left in the burst's counts
_OUTLIER_SIGMA = 5.0
_DOUBT = 0.1  # standard errors added to the scatter, so that the prior is never a certainty
_LEAST_SCATTER = 0.08  # less may be what the fit of steady sources has left
_HARMLESS_VARIANCE = 0.03  # that uneven efficiencies may add to the Poisson variance of a burst


@dataclass(frozen=True, eq=False)
class Background:
    """A gamma distribution for the expected background counts of each cell during the burst."""

    shape: FloatArray
    scale: FloatArray

    @property
    def mean(self) -> FloatArray:
        """The expected counts."""
        return self.shape * self.scale

    def plus(self, counts: FloatArray) -> "Background":
        """Return the background with `counts` more expected in each cell, and the same variance."""
        mean = self.mean + counts
        scale = self.scale * self.mean / mean
        return Background(mean / scale, scale)


def flat_background(counts: FloatArray, time_ratio: float, exact: bool) -> Background:
    """Return the background of the paper's equation 1, or of its equation 2. The ratio is T_burst / T_bk."""
    return Background(
        counts + 1 if exact else np.maximum(counts, _NEARLY_EMPTY), np.full(counts.shape, time_ratio)
    )


def pooled_background(
    instrument: Instrument, counts: FloatArray, time_ratio: FloatArray, usable: BoolArray, burst_counts: float
) -> tuple[Background, FloatArray]:
    """Return the background under a prior learned from `counts`, and each cell's relative efficiency.

    The efficiencies are 1 unless they scatter enough to distort the shadow of a burst of `burst_counts`.
    """
    bins = np.count_nonzero(usable)
    counts_per_lit_bin = 2 * burst_counts / bins
    shadows = np.empty((0, counts.shape[1]))
    for _ in range(_MAX_STEADY_SOURCES + 1):
        mean, shape, scatter = _fit_prior(instrument, counts, usable, shadows)
        is_uneven = scatter**2 > max(_LEAST_SCATTER**2, _HARMLESS_VARIANCE / max(counts_per_lit_bin, 1e-9))
        # A steady source's shadow reaches the burst through the background, and through the efficiencies.
        pooled = shape / (mean + shape)
        leak = time_ratio * pooled**2 + is_uneven * (1 - pooled) ** 2 * counts_per_lit_bin / mean.sum(axis=0)
        source = _steady_source(instrument, counts, mean, shape, usable, (leak @ usable).max() / bins)
        if source is None:
            break
        shadows = np.vstack([shadows, source])
    efficiency = (
        np.where(is_uneven, (shape + counts) / (shape + mean), 1.0) if is_uneven.any() else np.ones(1)
    )
    return Background(shape + counts, time_ratio * mean / (mean + shape)), efficiency


def _fit_prior(
    instrument: Instrument, counts: FloatArray, usable: BoolArray, shadows: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the prior's mean in background counts, its shape, and the scatter that is certain."""
    mean, shape, scatter = np.ones_like(counts), np.ones_like(counts), np.zeros_like(counts)
    for optics in optics_of(instrument):
        good = usable[optics.bins]
        if not good.any():
            continue
        for band in range(len(counts)):
            seen, ordinary = counts[band, optics.bins], good
            for _ in range(2):
                level = _fit_level(seen, ordinary, shadows[:, optics.bins])
                variance, error = _relative_variance(seen * ordinary, level * ordinary)
                concentration = max(1 / (variance + _DOUBT * error), 0.5)
                # In square roots a Poisson or gamma variable is nearly Gaussian.
                spread = np.sqrt((1 + level / concentration) / 4)
                outlier = good & (np.abs(np.sqrt(seen) - np.sqrt(level)) > _OUTLIER_SIGMA * spread)
                ordinary = good & ~outlier
                if not (outlier.any() and ordinary.any()):
                    break
            # A hot or dead pixel is no sample of the others, and speaks for itself.
            mean[band, optics.bins] = np.where(outlier, np.maximum(seen, level), level)
            shape[band, optics.bins] = np.where(outlier, 1.0, concentration)
            scatter[band, optics.bins] = np.sqrt(variance) if variance > _OUTLIER_SIGMA * error else 0.0
    return mean, shape, scatter


def _fit_level(counts: FloatArray, used: BoolArray, shadows: FloatArray) -> FloatArray:
    """Return a constant plus shadows, fitted to the `used` bins and kept above zero."""
    average = (counts @ used + 1) / np.count_nonzero(used)
    if not len(shadows):
        return np.full(len(counts), average)
    centred = shadows - shadows[:, used].mean(axis=1, keepdims=True)
    design = centred[:, used]
    flux = np.linalg.lstsq(design @ design.T, design @ counts[used], rcond=1e-9)[0]
    level: FloatArray = np.maximum(average + flux @ centred, 0.02 * average)
    return level


def _relative_variance(counts: FloatArray, level: FloatArray) -> tuple[float, float]:
    """Return the variance of counts / level beyond Poisson's, and its standard error."""
    weight, residual = float(level @ level), counts - level
    return max(float(residual @ residual - counts.sum()), 0.0) / weight, math.sqrt(2 / weight)


def _steady_source(
    instrument: Instrument,
    counts: FloatArray,
    mean: FloatArray,
    shape: FloatArray,
    usable: BoolArray,
    leak: float,
) -> FloatArray | None:
    """Return the shadow of the strongest source that the prior would smooth away, if it matters.

    `leak` is the share of its squared significance that would then reach the burst.
    """
    shares = area_shares(instrument) * usable
    used = shares > 0
    residual = ((counts - mean) * (shape > 1)).sum(axis=0) * used
    variance = (mean * (1 + mean / shape)).sum(axis=0)

    # No source can be stronger than all the scatter together.
    chi_squared = float((residual**2 / mean.sum(axis=0)).sum())
    most = max(chi_squared - used.sum(), 0.0) + 2 * np.sqrt(2 * used.sum())
    if most * leak < _HARMLESS_SIGMA**2:
        return None

    table, weight = tau_table(instrument), shares / variance
    sigma = table.correlate(weight * residual) * table.inverse_contrast
    row, column = np.unravel_index(sigma.argmax(), sigma.shape)
    strongest = sigma[row, column] / np.sqrt(weight @ shares)
    if strongest < _STEADY_SIGMA or strongest**2 * leak < _HARMLESS_SIGMA**2:
        return None
    x, y = table.x.tangents[column], table.y.tangents[row]
    across, up = np.mgrid[-1:2, -1:2].reshape(2, -1)
    for zoom in (1 / 3, 1 / 9):
        xs, ys = x + across * zoom * table.x.step, y + up * zoom * table.y.step
        shadows = open_fractions(instrument, xs, ys).astype(np.float64)
        centred = shadows - (shadows @ shares / shares.sum())[:, None]
        best = np.argmax(centred @ (weight * residual) / np.sqrt(centred**2 @ (weight * shares) + 1e-300))
        x, y = xs[best], ys[best]
    shadow: FloatArray = shadows[best]
    return shadow
