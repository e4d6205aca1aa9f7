"""A search that knows all but a burst's time and place, to set the targeted search against.

It is told the background, the burst's counts for each duration, and the range of the durations. It sums the
Poisson likelihood over intervals, and takes the likeliest direction. It shares no code with the product.
"""

import numpy as np
from scipy import fft, ndimage

STEPS = 2  # of the directions, to a pixel
SAMPLES = 8  # of the mask, to a step
DURATIONS, STARTS = 14, 16  # the latter to a duration
MOST_INTERVALS = 24  # drawn by their odds in the rate


class IdealSearch:
    """For one square camera with a thin mask, on a background that is even and has the burst's spectrum."""

    def __init__(self, camera, rate_hz, snr, shortest_s, longest_s):
        self.lengths = np.geomspace(shortest_s, longest_s, DURATIONS)
        self.counts = snr * (snr + np.sqrt(snr**2 + 4 * rate_hz * self.lengths)) / 2
        self.bins, pitch = camera.detector.bins[0], camera.detector.pitch_mm[0]
        element, pattern, self.rate_hz = camera.mask.element_mm[0], camera.mask.pattern, rate_hz
        # The open share of a pixel, by where its centre's ray meets the mask.
        half = int(np.ceil(len(pattern) * element / pitch / 2)) + self.bins + 1
        centres = (np.arange(2 * half * STEPS) / STEPS - half) * pitch
        across = ((np.arange(STEPS * SAMPLES) + 0.5) / STEPS / SAMPLES - 0.5) * camera.detector.sensitive_mm[
            0
        ]
        elements = np.floor((centres[:, None] + across) / element + len(pattern) / 2)
        shares = (elements[:, :, None] == np.arange(len(pattern))).mean(axis=1)
        lit = (shares @ pattern @ shares.T).reshape(2 * half, STEPS, 2 * half, STEPS).transpose(1, 3, 0, 2)
        self.count, self.size = 2 * half - self.bins + 1, fft.next_fast_len(2 * half, real=True)
        self.spectra = fft.rfft2(np.float32([lit, lit**2]), (self.size,) * 2)
        area = self.correlate(np.ones((self.bins, self.bins)))[0]
        tangent = (centres[: self.count * STEPS] + (self.bins - 1) / 2 * pitch) / camera.height_mm
        vectors = np.stack([*np.meshgrid(tangent, tangent), np.ones(area.shape)], axis=-1)
        self.vectors = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
        cosine, self.area = self.vectors[..., 2], area.clip(1)
        self.is_seen = area > 0.02 * area.max()
        # More bursts are detected where more of the detector is lit.
        self.prior = cosine**3 * (self.area * cosine) ** 1.5
        self.peak_nodes = max(round(element / pitch * STEPS) // 2 * 2 - 1, 3)

    def correlate(self, image):
        """Return the sums over pixels of `image` times the open share, and times its square."""
        spectrum = fft.rfft2(np.float32(image), (self.size,) * 2).conj()
        sums = fft.irfft2(self.spectra * spectrum, (self.size,) * 2)[..., : self.count, : self.count]
        return sums.transpose(0, 3, 1, 4, 2).reshape(2, self.count * STEPS, -1)

    def log_odds(self, events, start, length, counts):
        """Return the log likelihood ratio of a burst of so many `counts`, in each direction that is seen."""
        inside = slice(*events["time"].searchsorted([start, start + length]))
        pixels = events["y"][inside].astype(int) * self.bins + events["x"][inside]
        image = np.bincount(pixels, minlength=self.bins**2)
        linear, square = self.correlate(image.reshape(self.bins, -1))[:, self.is_seen]
        # log(1 + rise * share) as the parabola through the shares 0, 1/2 and 1.
        rise = float(counts * self.bins**2 / (self.rate_hz * length)) / self.area[self.is_seen]
        half, whole = np.log1p(rise / 2), np.log1p(rise)
        return (4 * half - whole) * linear + (2 * whole - 4 * half) * square - float(counts)

    def place(self, batches, first_s, last_s):
        """Return the likeliest direction of a burst between two times."""
        events = {
            name: np.concatenate([getattr(each, name) for each in batches]) for name in ("time", "x", "y")
        }
        grids = [
            np.linspace(first_s, last_s - its, int(((last_s - first_s) / its - 1) * STARTS))
            for its in self.lengths
        ]
        sizes = np.array([len(grid) for grid in grids])
        starts, (lengths, counts, log_prior) = (
            np.concatenate(grids),
            np.repeat([self.lengths, self.counts, -np.log(sizes)], sizes, axis=1),
        )
        seen = np.diff(events["time"].searchsorted([starts, starts + lengths]), axis=0)[0]
        by_rate = seen * np.log1p(counts / (self.rate_hz * lengths)) - counts
        share = np.exp(by_rate + log_prior - (by_rate + log_prior).max())
        drawn = share.cumsum().searchsorted((np.arange(MOST_INTERVALS) + 0.5) / MOST_INTERVALS * share.sum())
        posterior = np.zeros(self.area.shape)
        for n, times in zip(*np.unique(drawn, return_counts=True), strict=True):
            odds = self.log_odds(events, starts[n], lengths[n], counts[n]) - by_rate[n]
            posterior[self.is_seen] += times * np.exp(odds, dtype=float)
        peaks = ndimage.uniform_filter(posterior * self.prior, self.peak_nodes)
        return self.vectors[np.unravel_index(peaks.argmax(), peaks.shape)]
