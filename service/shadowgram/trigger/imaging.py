"""Confirmation by the mask: the best coded source in a contrast, and the chance that noise would equal it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from shadowgram.arrays import Float32Array
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.shadow import open_fractions
from shadowgram.instrument.table import tau_table
from shadowgram.trigger.contrast import Contrast

PEAK_WIDTHS = 1.5  # of the resolution, within which two directions are one source
_RIVALS = 6  # directions given the exact test
_PEAK_REACH = 4  # lattice steps
_LARGEST_CLUMP = 4.0  # nodes, of a peak near the threshold
_DIMMED_SIGMA = 6.0
# Low peaks come in crowds, and few counts make fewer of them. From this expected number up, the number that
# counts grows as this power: a fit to images of noise, with 12 to 100 counts, in 1-D and 2-D cameras.
_RARE, _CROWDING = 5e-4, 6 / 7


@dataclass(frozen=True, eq=False)
class Direction:
    """A direction and its shadow."""

    tan_x: float
    tan_y: float
    shadow: Float32Array

    @classmethod
    def toward(cls, instrument: Instrument, tan_x: float, tan_y: float) -> "Direction":
        """Return the direction with these tangent coordinates."""
        return cls(float(tan_x), float(tan_y), open_fractions(instrument, tan_x, tan_y)[0])

    def is_near(self, other: "Direction", instrument: Instrument) -> bool:
        """Return whether the two lie on the same peak."""
        x, y = tau_table(instrument).resolution
        return (
            abs(self.tan_x - other.tan_x) < PEAK_WIDTHS * x
            and abs(self.tan_y - other.tan_y) < PEAK_WIDTHS * y
        )


@dataclass(frozen=True, eq=False)
class Peak:
    """The direction that best explains a contrast."""

    direction: Direction
    log_likelihood_ratio: float
    chance: float  # of so good a peak anywhere in the field, from noise alone

    @property
    def sigma(self) -> float:
        """The significance before trials."""
        return math.sqrt(2 * self.log_likelihood_ratio)


class SkyImage:
    """The contrast's Gaussian significance in every direction. It ranks them; the exact test decides."""

    def __init__(self, contrast: Contrast) -> None:
        self._contrast, self._table = contrast, tau_table(contrast.instrument)
        self._sigma = self._table.correlate(contrast.score)
        self._sigma *= self._table.inverse_contrast
        self.highest_sigma = float(self._sigma.max())

    def peak(self) -> Peak:
        """Return the best direction.

        Noise peaks come in clumps of lattice nodes. The chance is that of one node, times the nodes in the
        field, over the size of this peak's clump (Aldous's Poisson clumping heuristic).
        """
        table, contrast = self._table, self._contrast
        # Few counts give the Gaussian figure a long tail, so the runners-up get their turn.
        nodes = np.flatnonzero(self._sigma.ravel() >= self.highest_sigma * 0.8 - 0.1)
        nodes = nodes[np.argsort(-self._sigma.ravel()[nodes], kind="stable")[:_RIVALS]]
        rows, columns = np.divmod(nodes, table.x.count)
        x, y = table.x.tangents[columns], table.y.tangents[rows]
        shadows = open_fractions(contrast.instrument, x, y)
        ratios = [contrast.log_likelihood_ratio(shadow) for shadow in shadows]
        best = int(np.argmax(ratios))

        row, column, reach = rows[best], columns[best], _PEAK_REACH
        around = self._sigma[
            max(row - reach, 0) : row + reach + 1, max(column - reach, 0) : column + reach + 1
        ]
        relative = np.clip(around / max(self._sigma[row, column], 1e-6), 0, 1).astype(np.float64)
        clump = max(float(np.exp(ratios[best] * (relative**2 - 1)).sum()), 1.0)
        expected = table.searched_nodes / clump * 0.5 * math.erfc(math.sqrt(ratios[best]))
        expected = min(expected, _RARE * (expected / _RARE) ** _CROWDING)
        return Peak(
            Direction(float(x[best]), float(y[best]), shadows[best]), ratios[best], -math.expm1(-expected)
        )

    def dimmed(self) -> tuple[Float32Array, float] | None:
        """Return the shadow and significance of a source in the background that has dimmed or moved."""
        contrast, table = self._contrast, self._table
        row, column = np.unravel_index(self._sigma.argmin(), self._sigma.shape)
        sigma = -float(self._sigma[row, column])
        if sigma < _DIMMED_SIGMA:
            return None
        # A new source has negative side lobes too, but only what was there before can have dimmed.
        shadow = open_fractions(contrast.instrument, table.x.tangents[column], table.y.tangents[row])[0]
        area = contrast.area
        mean = contrast.by_camera(area * shadow) / np.maximum(contrast.by_camera(area), 1e-12)
        centred = (shadow - contrast.spread(mean)) * contrast.usable
        before = (contrast.weight * contrast.split * contrast.by_camera(contrast.gathered * centred)).sum()
        return (shadow, sigma) if before / contrast.noise > -0.7 * (contrast.score @ centred) > 0 else None


def sigma_for_chance(instrument: Instrument, chance: float) -> float:
    """Return about how high a peak must be to have this chance."""
    expected = max(chance, _RARE * (chance / _RARE) ** (1 / _CROWDING))
    return -float(ndtri(min(expected * _LARGEST_CLUMP / tau_table(instrument).searched_nodes, 0.5)))


def chance_of_sigma(instrument: Instrument, sigma: float) -> float:
    """Return the most that the chance of a peak so high can be."""
    return tau_table(instrument).searched_nodes * 0.5 * math.erfc(sigma / math.sqrt(2))
