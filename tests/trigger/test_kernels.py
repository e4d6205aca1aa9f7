"""Each compiled kernel of the trigger beside a plain numpy calculation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from shadowgram.instrument.shadow import open_fractions
from shadowgram.simulation import Scenario, simulate
from shadowgram.trigger.accumulators import Accumulators
from shadowgram.trigger.contrast import Contrast
from shadowgram.trigger.history import History
from shadowgram.trigger.noisy import NoisyBins
from shadowgram.trigger.rates import Rates
from shadowgram.trigger.spots import brightest_spot
from shadowgram.trigger.timeline import SECOND, Interval
from shadowgram.trigger.windows import on_off_sigma
from tests.trigger.running import burst


def fed(instrument, **scenario):
    """Return a whole stream, and the history, rates and accumulators that have taken it."""
    scenario = Scenario(**scenario)
    batches = list(simulate(instrument, scenario, np.random.default_rng(0)))
    columns = {
        name: np.concatenate([getattr(b, name) for b in batches])
        for name in ("time", "energy", "x", "y", "camera")
    }
    batch = replace(batches[0], stop=batches[-1].stop, **columns)
    history = History(instrument, 0)
    rates, accumulators = (
        Rates(instrument, history),
        Accumulators(instrument, history, NoisyBins(instrument).usable_from),
    )
    history.receive(batch)
    for second in range(int(scenario.duration_s)):
        history.advance((second + 1) * SECOND)
        rates.catch_up()
        accumulators.gather(second * SECOND)
        rates.begin_second()
    return batch, history, rates, accumulators


def histogram(instrument, batch, start, stop):
    kept = (batch.time >= start) & (batch.time < stop)
    number = batch.y.astype(int) * instrument.cameras[0].detector.bins[0] + batch.x
    return np.histogram2d(
        batch.energy[kept], number[kept], [instrument.band_edges_kev, np.arange(len(instrument.live) + 1)]
    )[0]


def test_images_rates_and_accumulators_count_what_numpy_counts(plane):
    batch, history, rates, accumulators = fed(plane, duration_s=75, background_hz=2000)
    interval = Interval(9000, 9777)
    expected = histogram(plane, batch, 9000 / SECOND, 9777 / SECOND)
    assert (history.image(interval) == expected).all()
    assert [rates.excess(interval, band).counts for band in range(4)] == expected.sum(axis=1).tolist()
    weight = np.random.default_rng(1).normal(size=expected.shape)
    assert history.weighted_sums(interval, weight)[:, -1] == pytest.approx(
        [(expected * weight).sum(), (expected * weight**2).sum()]
    )

    accumulators.exclude(Interval(20 * SECOND + 9, 22 * SECOND + 9))
    background = accumulators.before(70 * SECOND + 5)
    assert (background.counts == histogram(plane, batch, 0, 20) + histogram(plane, batch, 23, 70)).all()
    assert background.live_s.tolist() == [67]


def test_the_significance_is_li_and_mas():
    on, off, alpha = 31, 140, 0.1
    expected = np.sqrt(
        2
        * (on * np.log((1 + alpha) / alpha * on / (on + off)) + off * np.log((1 + alpha) * off / (on + off)))
    )
    assert on_off_sigma(float(on), alpha * off, 1 / off) == pytest.approx(expected)


@pytest.mark.parametrize("seconds", [0.01, 0.3, 5.5])
def test_the_rate_search_finds_what_trying_every_interval_finds(plane, seconds):
    batch, _, rates, _ = fed(plane, duration_s=130, bursts=[burst(120.1, seconds, 9)])
    now, found = 119 * SECOND, []
    while now < 130 * SECOND:
        now, excesses = rates.search(now, 130 * SECOND, 4.5)
        found += excesses
    best = max(found, key=lambda excess: excess.sigma)

    before = np.searchsorted(batch.time, np.arange(119, 130, 1 / SECOND))
    start, stop = np.triu_indices(len(before), 1)
    counts, expected = (
        np.maximum(before[stop] - before[start], 1e-9),
        (stop - start) / SECOND * before[0] / 119,
    )
    sigma = np.sqrt(2 * (counts * np.log(counts / expected) - counts + expected).clip(0)) * (
        counts > expected
    )
    assert 0.95 * sigma.max() < best.sigma < 1.1 * sigma.max()
    assert best.interval.seconds == pytest.approx(seconds, rel=0.4, abs=0.008)


@pytest.mark.parametrize(("profile", "factor"), [([], 1), ([(0, 1), (100, 3)], 3), ([(80, 1), (80, 2)], 2)])
def test_the_forecast_follows_a_level_a_ramp_and_a_step(plane, profile, factor):
    rates = fed(plane, duration_s=100, background_hz=1000, background_profile=profile)[2]
    assert rates.levels[rates.channels.everything] == pytest.approx(1000 * factor, rel=0.04)


def contrast_of(instrument, gross, background):
    live = np.ones(len(instrument.cameras))
    return Contrast(
        instrument,
        gross[None] * 1.0,
        *[background[None] * 1.0] * 2,
        instrument.live,
        np.ones(1),
        live,
        20 * live,
    )


@pytest.mark.parametrize(("source", "level"), [(0.03, 0.003), (0.5, 2.0)])
def test_the_image_test_is_the_binomial_likelihood_ratio(plane, source, level):
    rng, shadow = np.random.default_rng(2), open_fractions(plane, 0.103, -0.21)[0]
    g, b = rng.poisson(level + source * shadow), rng.poisson(20 * level, len(shadow))

    def cost(log_odds, gain):
        odds = np.exp(log_odds) * (1 + gain * shadow.astype(float))
        return -(g * np.log(odds) - (g + b) * np.log1p(odds)).sum()

    fitted = minimize(lambda p: cost(p[0], np.exp(p[1])), [-3, 0], method="Nelder-Mead").fun
    expected = cost(np.log(g.sum() / b.sum()), 0) - fitted
    assert contrast_of(plane, g, b).log_likelihood_ratio(shadow) == pytest.approx(expected, rel=0.03)


def test_a_spot_of_any_shape_is_outlined_and_noise_has_none(plane):
    rng, hot = np.random.default_rng(3), np.zeros((56, 64))
    hot[13:18, 37:48] = 1
    background = rng.poisson(20, hot.size)
    assert brightest_spot(contrast_of(plane, rng.poisson(1, hot.size), background)) is None
    spot = brightest_spot(contrast_of(plane, rng.poisson(1 + 5 * hot.ravel()), background))
    assert spot.bins.tolist() == np.flatnonzero(hot).tolist()
    assert spot.contrast == pytest.approx(6, rel=0.2)
