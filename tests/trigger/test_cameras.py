"""Cameras that look different ways, and bands that the mask codes differently."""

import numpy as np
import pytest

import shadowgram
from shadowgram.instrument.frames import separation_deg, vector_from_angles
from shadowgram.instrument.shadow import tau
from tests import instruments
from tests.trigger.running import LEVEL, Run, burst


@pytest.mark.parametrize("name", ["pair", "crossed-trio"])
def test_a_burst_has_one_alert_whichever_cameras_see_it(tmp_path, name):
    instrument = instruments.tilted_pair(tmp_path, 25) if name == "pair" else shadowgram.load_instrument(name)
    bursts = [burst(12, 0.2, 20, 2, 90), burst(15, 0.2, 20, 35, 5), burst(18, 0.2, 20, 30, 170)]
    run = Run(instrument, duration_s=20, bursts=bursts)
    run.assert_each_burst_is_placed_and_nothing_else()
    for each, record in zip(bursts, run.records, strict=True):
        assert record.posterior.credible_level(each.theta_deg, each.phi_deg) < 0.999


def test_locate_follows_tilted_cameras(tmp_path):
    instrument, rng = instruments.tilted_pair(tmp_path, 25), np.random.default_rng(0)
    gross = [rng.poisson(0.5 + 3000 * shadow) for shadow in tau(instrument, 40, 185)]
    posterior = shadowgram.locate(instrument, gross, [rng.poisson(50, each.shape) for each in gross], 1, 100)
    assert (
        separation_deg(
            vector_from_angles(posterior.theta_deg, posterior.phi_deg), vector_from_angles(40, 185)
        )
        < 0.1
    )


def test_a_burst_behind_the_boresight_is_worded_as_released_subscribers_can_read(tmp_path):
    run = Run(
        instruments.tilted_pair(tmp_path, 85),
        duration_s=15,
        attitude=LEVEL,
        bursts=[burst(12, 0.2, 20, 100, 3)],
    )
    alert = run.alerts[-1]
    assert (alert.instrument_theta, alert.regions[0].instrument_rings) == (None, [])
    assert (alert.wide_instrument_theta, alert.dec) == pytest.approx((100, -10), abs=0.3)
    assert np.concatenate(alert.regions[0].wide_instrument_rings)[:, 0] == pytest.approx(100, abs=0.5)
