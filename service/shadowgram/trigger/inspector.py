"""Imaging an interval, and the vetoes that keep a change in the instrument from passing for a source."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import structlog

from shadowgram.arrays import Float32Array, FloatArray, IntArray
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.table import tau_table
from shadowgram.trigger.accumulators import Accumulators, Tally
from shadowgram.trigger.contrast import Contrast
from shadowgram.trigger.history import History
from shadowgram.trigger.imaging import Peak, SkyImage
from shadowgram.trigger.noisy import CALM, NoisyBins
from shadowgram.trigger.rates import Rates
from shadowgram.trigger.spots import Spot, brightest_spot
from shadowgram.trigger.timeline import SECOND, Interval

_FEWEST_COUNTS = 6
_MAX_CORRECTIONS = 24  # of one image, for noisy bins and steady sources
_MAX_STEADY = 12
_SUSPECT = 1e-2  # chance below which a peak needs an explanation
_SPOT_MARGIN = 8.0  # in log likelihood: shadows are many, and one of them may fit a spot a little better
_SPOT_AMID_SOURCE = 0.05  # of a source's evidence, which the errors of its shadow could leave in a spot
_DIMMED_SHARE = 0.4  # of a new peak's significance, above which the peak may be the dimmed source itself
_UNSETTLED = 120 * SECOND

# Takes out of a contrast what is known already. Also gives the significance of what that may leave behind.
Remainder = Callable[[Contrast], tuple[Contrast, float]]

log = structlog.get_logger()


class Vetoes:
    """Counts and logs every veto."""

    def __init__(self, counters: Counter[str]) -> None:
        self.counters = counters

    def __call__(self, reason: str, slot: int, count: int = 1, **details: Any) -> None:
        self.counters[f"veto_{reason}"] += count
        log.info("veto", reason=reason, count=count, stream_time=slot / SECOND, **details)


@dataclass(eq=False)
class Inspector:
    """Keeps the background honest, and says what an interval shows against it."""

    instrument: Instrument
    warm_up_s: float
    history: History
    rates: Rates
    noisy: NoisyBins
    accumulators: Accumulators
    veto: Vetoes
    maskings: int = 0  # rises whenever bins are masked, which may disprove an alert
    _unsettled_until: float = -math.inf
    _steady: tuple[Float32Array, ...] = ()

    def contrast(self, interval: Interval, spectrum: FloatArray | None = None) -> Contrast | None:
        """Return a recent interval beside the background before it; None if either has too little in it."""
        history = self.history
        if not history.oldest <= interval.start < interval.stop:
            return None
        if history.start_of(interval.stop) - history.start_of(interval.start) < _FEWEST_COUNTS:
            return None
        off = self.accumulators.before(interval.start)
        return self._contrast(interval, history.image(interval), history.live_s(interval), off, spectrum)

    def slow_contrast(self, interval: Interval) -> Contrast | None:
        """Return the same for whole chunks of the accumulators, which leave known bursts out."""
        on, off = self.accumulators.on_and_off(interval)
        if on.live_s.max() < interval.seconds / 4 or off.live_s.max() < on.live_s.max() / 4:
            return None
        return self._contrast(interval, on.counts, on.live_s, off, None)

    def spectrum(self, interval: Interval) -> FloatArray:
        """Return each band's share of an excess, drawn toward the background's spectrum where it is faint."""
        bands = [self.rates.excess(interval, band) for band in range(len(self.instrument.band_edges_kev) - 1)]
        counts, expected = np.array([(band.counts, band.expected) for band in bands]).T
        shares = np.maximum(counts - expected, 0) + 2 * (counts + 1e-3) / math.sqrt(counts.sum() + 1)
        spectrum: FloatArray = shares / shares.sum()
        return spectrum

    def find_source(
        self,
        contrast: Contrast,
        remainder: Remainder,
        interval: Interval,
        is_scheduled: bool,
        least_sigma: float,
    ) -> tuple[Peak | None, Contrast]:
        """Return the best new source unless a veto explains it, and the contrast as it has been corrected.

        No direction lower than `least_sigma` is examined.
        """
        self.veto.counters["images"] += 1
        for _ in range(_MAX_CORRECTIONS):
            rest, residue_sigma = remainder(contrast)
            least = max(least_sigma, residue_sigma)
            if (is_scheduled or residue_sigma) and tau_table(self.instrument).glance(rest.score) < least:
                break
            image = SkyImage(rest)
            peak, dimmed = image.peak() if image.highest_sigma >= least else None, image.dimmed()
            if dimmed and dimmed[1] < max(_DIMMED_SHARE * (peak.sigma if peak else 0), 2 * residue_sigma):
                dimmed = None
            suspect = (
                dimmed[0] if dimmed else peak.direction.shadow if peak and peak.chance < _SUSPECT else None
            )
            if suspect is not None and (steadier := self._as_steady(contrast, remainder, suspect)):
                contrast = steadier
                continue
            if dimmed:
                self._start_anew(interval)
                break

            spot = brightest_spot(rest) if peak or not is_scheduled else None
            if spot and peak and not _outshines(spot, peak, rest):
                spot = _spot_beside(peak, rest)
            elif spot and not spot.is_noise and spot.sigma > residue_sigma:
                self.veto("uncoded_pattern", interval.stop, bins=len(spot.bins))
                break
            if spot and spot.is_noise and spot.sigma > 2 * residue_sigma:
                self._mask(spot.bins, interval, contrast.gathered.sum(axis=0))
                contrast = contrast.without(spot.bins)
            elif (
                peak
                and peak.sigma > residue_sigma
                and not self._has_only_moved(rest, interval, is_scheduled, peak)
            ):
                return peak, contrast
            else:
                break
        return None, contrast

    def review_bins(self, now: int, has_new_chunk: bool) -> None:
        """At the end of a second: release bins that have calmed down, and mask any that were always hot."""
        if self.noisy:
            recent = self.history.image(Interval(max(now - CALM, self.history.oldest), now))
            if released := self.noisy.release_calm(recent.sum(axis=0), now):
                self.rates.use_bins(self.noisy.usable)
                self.veto.counters["released_bins"] += released
                log.info("bins released", count=released, stream_time=now / SECOND)
        if has_new_chunk:
            for bins in self.noisy.always_hot(self.accumulators.before(now).counts.sum(axis=0)):
                self._mask(bins, Interval(self.history.oldest, now), None)

    def _contrast(
        self,
        interval: Interval,
        gross: FloatArray,
        live_s: FloatArray,
        off: Tally,
        spectrum: FloatArray | None,
    ) -> Contrast | None:
        first_bins = self.instrument.first_bins
        sizes = np.diff(first_bins)
        # A bin that was masked for a while has less exposure. It needs enough that its noise stays small.
        full = np.maximum.reduceat(off.exposure, first_bins[:-1])
        enough = np.minimum(0.5, np.maximum(4 * live_s, self.warm_up_s) / np.maximum(off.live_s, 1e-9)) * full
        is_ready = (off.live_s >= self.warm_up_s - 0.01) & (live_s > 0)
        usable = off.exposure >= np.repeat(np.where(is_ready, enough, np.inf), sizes)
        usable &= self.noisy.usable_from <= interval.start
        gross = gross * usable
        counts = gross.sum(axis=1)
        if counts.sum() < _FEWEST_COUNTS:
            return None
        background = off.counts * (np.repeat(full, sizes) / np.maximum(off.exposure, 1e-30) * usable)
        spectrum = counts / counts.sum() if spectrum is None else spectrum
        contrast = Contrast(
            self.instrument, gross, background, background, usable, spectrum, live_s, off.live_s
        )
        return contrast.allowing_for(self._steady) if contrast.area.any() else None

    def _as_steady(self, contrast: Contrast, remainder: Remainder, shadow: Float32Array) -> Contrast | None:
        """Return the contrast that allows for one more steady source, if that explains much of its shadow."""
        steadier = contrast.allowing_for((*contrast.steady[1 - _MAX_STEADY :], shadow))
        before, after = (abs(remainder(each)[0].fit(shadow).sigma) for each in (contrast, steadier))
        if before - after < max(1.0, before / 4):
            return None
        self._steady = steadier.steady
        return steadier

    def _has_only_moved(self, contrast: Contrast, interval: Interval, is_scheduled: bool, peak: Peak) -> bool:
        """Return whether, soon after the sky has changed, a strong peak has brought no photons of its own."""
        if interval.stop > self._unsettled_until or peak.chance > _SUSPECT:
            return False
        total = None if is_scheduled else self.rates.excess(interval, self.rates.channels.everything)
        if total and total.counts - total.expected > contrast.fit(peak.direction.shadow).counts.sum() / 2:
            return False
        self._start_anew(interval)
        return True

    def _start_anew(self, interval: Interval) -> None:
        self.veto("sky_changed", interval.stop)
        self.accumulators.restart(interval.start)
        self._unsettled_until = interval.stop + _UNSETTLED

    def _mask(self, bins: IntArray, interval: Interval, background: FloatArray | None) -> None:
        bins = self.noisy.mask(bins, interval.stop, background)
        if len(bins):
            self.maskings += 1
            self.veto("noisy_bins", interval.stop, len(bins), first_bin=int(bins[0]), last_bin=int(bins[-1]))
            self.accumulators.forget(bins)
            self.rates.use_bins(self.noisy.usable, since=interval.start - max(interval.slots, 2 * SECOND))


def _outshines(spot: Spot, peak: Peak, contrast: Contrast) -> bool:
    """Return whether the spot, perhaps with a source elsewhere, explains as much as the peak does."""
    lacking = peak.log_likelihood_ratio - spot.log_likelihood_ratio
    if not spot.is_small or not _SPOT_MARGIN < lacking < 1.5 * spot.log_likelihood_ratio:
        return lacking < (_SPOT_MARGIN if spot.is_small else 0)
    other = SkyImage(contrast.without(spot.bins)).peak()
    is_elsewhere = other.chance < _SUSPECT and not other.direction.is_near(
        peak.direction, contrast.instrument
    )
    return is_elsewhere and other.log_likelihood_ratio > lacking


def _spot_beside(peak: Peak, contrast: Contrast) -> Spot | None:
    """Return a spot that is not part of the peak's shadow."""
    shadow = peak.direction.shadow
    spot = brightest_spot(contrast.expecting(contrast.source_image(shadow, contrast.fit(shadow).counts)))
    return (
        spot if spot and spot.log_likelihood_ratio > _SPOT_AMID_SOURCE * peak.log_likelihood_ratio else None
    )
