"""Small hand-made batches for the two cameras of hete-wxm: 120 x 1 and 1 x 120 bins."""

import numpy as np

from shadowgram_protocol import PhotonBatch


def batch(start, stop, time=None, *, x=0, y=0, camera=0, **header):
    """Return a batch, by default with one event in its middle."""
    time = np.array([(start + stop) / 2] if time is None else time, np.float64)

    def column(values, dtype):
        return np.broadcast_to(np.array(values, dtype), time.shape).copy()

    return PhotonBatch(
        start=float(start),
        stop=float(stop),
        time=time,
        energy=column(8, np.float32),
        x=column(x, np.uint16),
        y=column(y, np.uint16),
        camera=column(camera, np.uint8),
        **header,
    )


def run(start, count, span=0.25, first=0, **fields):
    """Return `count` consecutive batches, numbered from `first`."""
    return [
        batch(start + i * span, start + (i + 1) * span, sequence=first + i, **fields) for i in range(count)
    ]


def one_camera(number, start, count, span=0.25, first=0):
    """Return a run from the sender of one camera."""
    return run(start, count, span, first, camera=number, cameras=1 << number, source_id=number)
