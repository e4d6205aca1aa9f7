"""Effective area across the field, which turns counts into photons per cm2."""

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.instrument.frames import tangent_from_vector
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.shadow import optics_of


def effective_areas_cm2(
    instrument: Instrument, vectors: FloatArray, band: int | None = None
) -> FloatArray | None:
    """Return the masked cameras' area toward unit vectors [n, 3], or None unless they all state theirs.

    Each camera's area on its own axis is scaled by the projection and by the share of it that is lit.
    """
    total, no_bins = np.zeros(len(vectors)), np.empty(0, np.int64)
    for optics in optics_of(instrument, band):
        if (on_axis_cm2 := instrument.effective_area_cm2(optics.camera, band)) is None:
            return None
        seen = np.vstack([[0.0, 0.0, 1.0], vectors @ optics.to_instrument])
        live = instrument.live[optics.bins].astype(np.float32)
        lit = optics.cast(*tangent_from_vector(seen), no_bins, live)[1] * seen[:, 2].clip(0)
        if not lit[0]:
            return None
        total += on_axis_cm2 * lit[1:] / lit[0]
    return total if instrument.has_mask else None
