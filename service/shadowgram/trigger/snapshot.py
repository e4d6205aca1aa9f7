"""The background, as arrays that outlive a restart."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from shadowgram.arrays import FloatArray
from shadowgram.instrument.model import Instrument
from shadowgram.trigger.accumulators import Tally
from shadowgram.trigger.channels import channels_of
from shadowgram.trigger.timeline import SECOND

_FRESH = 1800 * SECOND


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a stream had learned by the slot `stop`."""

    stop: int
    epoch_tai_ns: int | None
    tally: Tally
    levels_hz: FloatArray  # by channel
    attitude: FloatArray | None

    def is_fresh_for(self, start: int, epoch_tai_ns: int | None) -> bool:
        """Return whether a stream that begins at the slot `start` continues this one."""
        return epoch_tai_ns == self.epoch_tai_ns and self.stop - SECOND <= start < self.stop + _FRESH

    def to_arrays(self, instrument: Instrument) -> dict[str, NDArray[Any]]:
        """Return the snapshot in the form that is stored."""
        return {
            "layout": _layout(instrument),
            "stream_time": np.array([self.stop / SECOND]),
            "epoch_tai_ns": np.array([] if self.epoch_tai_ns is None else [self.epoch_tai_ns], np.int64),
            "counts": self.tally.counts,
            "exposure": self.tally.exposure,
            "live_s": self.tally.live_s,
            "levels_hz": self.levels_hz,
            "attitude": np.empty(0) if self.attitude is None else self.attitude,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]], instrument: Instrument) -> Self:
        """Return the stored snapshot. Raises ValueError if it is damaged, or of another instrument."""
        bands, bins = len(instrument.band_edges_kev) - 1, instrument.first_bins[-1]
        shapes: dict[str, list[tuple[int, ...]]] = {
            "stream_time": [(1,)],
            "epoch_tai_ns": [(0,), (1,)],
            "counts": [(bands, bins)],
            "exposure": [(bins,)],
            "live_s": [(len(instrument.cameras),)],
            "levels_hz": [(len(channels_of(instrument).bands),)],
            "attitude": [(0,), (4,)],
        }
        if not np.array_equal(arrays.get("layout", ()), _layout(instrument)):
            raise ValueError("the snapshot is of another instrument")
        for name, allowed in shapes.items():
            if name not in arrays or arrays[name].shape not in allowed or not np.isfinite(arrays[name]).all():
                raise ValueError(f"the snapshot's {name} is missing or damaged")
        return cls(
            stop=round(float(arrays["stream_time"][0]) * SECOND),
            epoch_tai_ns=next((int(epoch) for epoch in arrays["epoch_tai_ns"]), None),
            tally=Tally(*(arrays[name].astype(np.float64) for name in ("counts", "exposure", "live_s"))),
            levels_hz=arrays["levels_hz"],
            attitude=arrays["attitude"] if arrays["attitude"].size else None,
        )


def _layout(instrument: Instrument) -> FloatArray:
    """Return what gives a cell its meaning."""
    bins = [count for camera in instrument.cameras for count in camera.detector.bins]
    return np.array([*instrument.name.encode(), *instrument.band_edges_kev, *bins])
