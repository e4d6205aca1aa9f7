"""The likelihood of a direction, given the counts of a burst and what is known of their background."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from shadowgram.arrays import BoolArray, FloatArray, IntArray
from shadowgram.inference.amplitude import LitCells, Shadows, log_marginal_likelihood, term_table
from shadowgram.inference.background import Background
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.shadow import Optics, optics_of
from shadowgram.instrument.table import relative_wall_factor

Method = Literal["exact", "approximate"]

_CHUNK_VALUES = 2**21  # open fractions held at once


@dataclass(frozen=True, eq=False)
class Observation:
    """A burst, in cells indexed [energy band, bin number]."""

    instrument: Instrument
    gross: FloatArray
    background: Background
    share: FloatArray  # of a source's counts, were every bin open; zero in cells that are not to be used


class Likelihood:
    """Equation 1 or 2, integrated over omega, relative to the likelihood of no source."""

    def __init__(self, observation: Observation, method: Method) -> None:
        gross, background, share = observation.gross, observation.background, observation.share
        self._cameras = optics_of(observation.instrument)
        self._bin_share = share.sum(axis=0).astype(np.float32)

        # Only cells with counts enter the sum over bins.
        lit = (gross > 0) & (share > 0)
        self._wanted, columns, kind_of_cell = [], [], []
        kinds: list[FloatArray] = []
        for optics in self._cameras:
            bands, bins = np.nonzero(lit[:, optics.bins])
            is_wanted = lit[:, optics.bins].any(axis=0)
            cell = (bands, bins + optics.bins.start)
            rows = np.column_stack([gross[cell], background.shape[cell], background.scale[cell], share[cell]])
            order, is_new = _grouped(rows)
            self._wanted.append(np.flatnonzero(is_wanted))
            columns.append((np.cumsum(is_wanted) - 1)[bins[order]])
            kind_of_cell.append(sum(len(earlier) for earlier in kinds) + np.cumsum(is_new) - 1)
            kinds.append(rows[order[is_new]])
        first, first_kind = (np.cumsum([0, *map(len, parts)]) for parts in (columns, kinds))
        self._cells = LitCells(first, first_kind, np.concatenate(columns), np.concatenate(kind_of_cell))

        expected = background.mean
        excess = float((gross - expected)[share > 0].sum())
        self._omega = max(excess, float(np.sqrt(expected[share > 0].sum() + 1)))
        self._table = term_table(
            np.concatenate(kinds), method == "exact", float(gross[lit].sum()), max(excess, 0.0)
        )

    @property
    def is_separable(self) -> bool:
        """Whether every camera codes one axis alone, so that many directions share each shadow."""
        return not any(optics.x.is_coded and optics.y.is_coded for optics in self._cameras)

    @property
    def cost(self) -> float:
        """The work of one direction, in units of about a nanosecond."""
        cells = np.diff(self._cells.first)
        return 300 + sum(
            10.0 * lit + optics.x.bins * optics.y.bins + 2000
            for optics, lit in zip(self._cameras, cells, strict=True)
            if optics.x.is_coded and optics.y.is_coded
        )

    def __call__(self, tan_x: FloatArray, tan_y: FloatArray) -> FloatArray:
        """Return the log likelihood of each direction; -inf outside the field. Sort by `tan_x` for speed."""
        widest = max(len(wanted) for wanted in self._wanted) + len(self._table.flux)
        chunk = len(tan_x) + 1 if self.is_separable else max(_CHUNK_VALUES // widest, 1)
        result = np.empty(len(tan_x))
        for start in range(0, len(tan_x), chunk):
            part = slice(start, start + chunk)
            shadows = self._shadows(tan_x[part], tan_y[part])
            result[part] = log_marginal_likelihood(self._table, self._cells, shadows, self._omega)
        return result

    def _shadows(self, tan_x: FloatArray, tan_y: FloatArray) -> Shadows:
        row = np.empty((len(tan_x), len(self._cameras)), np.int64)
        wall, open_area = np.empty(row.shape), np.zeros(len(tan_x))
        fractions, rows = [], 0
        for number, (optics, wanted) in enumerate(zip(self._cameras, self._wanted, strict=True)):
            x, y, which, wall[:, number] = _distinct_shadows(optics, tan_x, tan_y)
            fraction, area = optics.cast(x, y, wanted, self._bin_share[optics.bins])
            open_area += area[which] * wall[:, number]
            row[:, number] = rows + which
            fractions.append(fraction)
            rows += len(fraction)
        if len(fractions) == 1:
            return Shadows(fractions[0], row, wall, open_area)
        stacked = np.zeros((rows, max(len(wanted) for wanted in self._wanted)), np.float32)
        for fraction, stop in zip(fractions, np.cumsum([len(f) for f in fractions]), strict=True):
            stacked[stop - len(fraction) : stop, : fraction.shape[1]] = fraction
        return Shadows(stacked, row, wall, open_area)


def _distinct_shadows(
    optics: Optics, tan_x: FloatArray, tan_y: FloatArray
) -> tuple[FloatArray, FloatArray, IntArray, FloatArray]:
    """Return the directions whose shadows must be cast, then each direction's shadow and wall factor."""
    if optics.x.is_coded and optics.y.is_coded:
        return tan_x, tan_y, np.arange(len(tan_x)), np.ones(len(tan_x))
    along, across, axis = (tan_y, tan_x, optics.x) if optics.y.is_coded else (tan_x, tan_y, optics.y)
    coded, uncoded = np.unique(along), np.unique(across)
    wall = relative_wall_factor(axis, uncoded)[np.searchsorted(uncoded, across)]
    central = np.full(len(coded), axis.central_tangent)
    x, y = (central, coded) if optics.y.is_coded else (coded, central)
    return x, y, np.searchsorted(coded, along), wall


def _grouped(rows: FloatArray) -> tuple[IntArray, BoolArray]:
    """Return an order that brings equal rows together, and where in it a new row begins."""
    # Sorting a hash is much faster than sorting the rows.
    key = np.zeros(len(rows), np.uint64)
    for bits in rows.view(np.uint64).T:
        key = (key ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    order = np.argsort(key)
    return order, (np.diff(rows[order], axis=0, prepend=np.nan) != 0).any(axis=1)
