import numpy as np
import pytest

from shadowgram.trigger.contrast import Contrast
from shadowgram.trigger.false_alarms import RateTrials
from shadowgram.trigger.imaging import SkyImage
from shadowgram.trigger.timeline import SECOND

HOURS = 4


@pytest.mark.parametrize("excesses_hz", [0.03, 0.5])
@pytest.mark.parametrize("restless_s", [300, 3600], ids=["in spells", "always"])
def test_no_orbit_overdraws_the_allowance_of_false_alarms(excesses_hz, restless_s):
    """An image passes with the chance far / trials_hz, so the sum of 1 / trials_hz is the time paid for."""
    rng, trials, paid_s = np.random.default_rng(0), RateTrials(far_hz=1e-6), 0.0
    for second in range(3600 * HOURS):
        now = second * SECOND + second // 3600 * 5000 * SECOND  # a gap follows each hour
        trials.earn(1.0, now)
        for sigma in rng.uniform(4.5, 10, rng.poisson(excesses_hz * (second % 3600 < restless_s))):
            paid_s += 1 / trials.trials_hz(sigma, is_over=True)
            trials.spend(sigma, True, now)
    assert 1 / 3 < paid_s / (3600 * HOURS) < 1


@pytest.mark.parametrize("name", ["crossed", "plane"])
@pytest.mark.parametrize("counts", [20, 5000])
def test_the_chance_of_a_peak_is_that_of_noise(request, name, counts):
    instrument, rng = request.getfixturevalue(name), np.random.default_rng(0)
    share, cameras = instrument.live / instrument.live.sum(), np.ones(len(instrument.cameras))

    def chance():
        gross, background = 1.0 * rng.multinomial([[counts], [300_000]], share)
        seen = Contrast(
            instrument, gross, background, background, instrument.live, np.ones(1), cameras, cameras
        )
        return SkyImage(seen).peak().chance

    assert 1 / 3 < np.mean([chance() < 0.1 for _ in range(300)]) / 0.1 < 3
