"""A made-up burst that takes the pipeline through every kernel before a real one needs it."""

import numpy as np

from shadowgram.instrument.geometry import geometry_of
from shadowgram.instrument.model import Instrument
from shadowgram_protocol import PhotonBatch
from shadowgram_protocol.batch import ATTITUDE

_BACKGROUND_HZ = 300
_BURST_COUNTS = 600


def rehearsal_batch(instrument: Instrument, warm_up_s: float) -> PhotonBatch:
    """Return a whole stream: background, then a bright burst where the instrument sees best."""
    rng, onset = np.random.default_rng(0), warm_up_s + 2
    live = instrument.live / instrument.live.sum()
    lit = live
    if instrument.has_mask:
        geometry = geometry_of(instrument)
        table = geometry.tables[0]
        vector = table.vectors(*np.unravel_index(table.open_area.argmax(), table.open_area.shape))
        lit = geometry.shadows(vector[None])[0] * geometry.area
    quiet = round(_BACKGROUND_HZ * onset)
    time = np.r_[np.sort(rng.uniform(0, onset, quiet)), np.linspace(onset, onset + 0.1, _BURST_COUNTS)]
    number = np.r_[
        rng.choice(len(live), quiet, p=live), rng.choice(len(live), _BURST_COUNTS, p=lit / lit.sum())
    ]
    camera = np.searchsorted(instrument.first_bins, number, "right") - 1
    columns = np.array([each.detector.bins[0] for each in instrument.cameras])
    y, x = np.divmod(number - np.array(instrument.first_bins)[camera], columns[camera])
    return PhotonBatch(
        start=0.0,
        stop=onset + 0.125,
        time=time,
        energy=np.full(len(time), np.nan, np.float32),
        x=x.astype(np.uint16),
        y=y.astype(np.uint16),
        camera=np.asarray(camera, np.uint8),
        epoch_tai_ns=1_700_000_000 * 10**9,
        attitude=np.array([(0.0, np.inf, (0.0, 0.0, 0.0, 1.0))], ATTITUDE),
        final=True,
    )
