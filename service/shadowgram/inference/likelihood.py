"""The likelihood of a direction, given the counts of a burst and what is known of their background."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from shadowgram.arrays import BoolArray, FloatArray, IntArray
from shadowgram.inference.amplitude import LitCells, log_marginal_likelihood, term_table
from shadowgram.inference.background import Background
from shadowgram.inference.casting import Caster
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.shadow import optics_of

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

        # Only cells with counts enter the sum over bins.
        lit = (gross > 0) & (share > 0)
        wanted, columns, kind_of_cell = [], [], []
        kinds: list[FloatArray] = []
        for optics in self._cameras:
            bands, bins = np.nonzero(lit[:, optics.bins])
            is_wanted = lit[:, optics.bins].any(axis=0)
            cell = (bands, bins + optics.bins.start)
            rows = np.column_stack([gross[cell], background.shape[cell], background.scale[cell], share[cell]])
            order, is_new = _grouped(rows)
            wanted.append(np.flatnonzero(is_wanted))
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
        fluxes = len(self._table.flux)
        self._new_caster = partial(
            Caster, self._cameras, wanted, share.sum(axis=0).astype(np.float32), fluxes
        )
        self._caster = self._new_caster()
        self._chunk = max(_CHUNK_VALUES // (max(map(len, wanted)) + fluxes), 1)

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
        """Return the log likelihood of each direction; -inf outside the field."""
        if self.is_separable:
            return log_marginal_likelihood(self._table, self._cells, self._caster(tan_x, tan_y), self._omega)
        # Directions with the same x share half the work of their shadows, which are too large to keep.
        order, result = np.lexsort((tan_y, tan_x)), np.empty(len(tan_x))
        for start in range(0, len(order), self._chunk):
            part = order[start : start + self._chunk]
            shadows = self._new_caster()(tan_x[part], tan_y[part])
            result[part] = log_marginal_likelihood(self._table, self._cells, shadows, self._omega)
        return result


def _grouped(rows: FloatArray) -> tuple[IntArray, BoolArray]:
    """Return an order that brings equal rows together, and where in it a new row begins."""
    # Sorting a hash is much faster than sorting the rows.
    key = np.zeros(len(rows), np.uint64)
    for bits in rows.view(np.uint64).T:
        key = (key ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    order = np.argsort(key)
    return order, (np.diff(rows[order], axis=0, prepend=np.nan) != 0).any(axis=1)
