import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shadowgram import InputError, load_instrument
from shadowgram.instrument.frames import radec_from_vector, vector_from_angles
from shadowgram.instrument.shadow import tau
from shadowgram.recordings.events import Events
from shadowgram.simulation import (
    Burst,
    NoisyPixels,
    Scenario,
    Shower,
    Slew,
    SteadySource,
    simulate,
    true_bursts,
)
from shadowgram.simulation.scenario import load_scenario
from shadowgram_protocol.batch import PhotonBatch
from tests.recordings.samples import HETE, good_time, make_instrument


def stream(instrument=HETE, seed=0, batch_s=1.0, **scenario):
    return list(simulate(instrument, Scenario(**scenario), np.random.default_rng(seed), batch_s))


def photons(instrument=HETE, **scenario):
    return Events.join(stream(instrument, **scenario))


def about(counts):
    return pytest.approx(counts, abs=4 * counts**0.5)


def test_batches_tile_the_good_time_and_the_photons_depend_on_the_seed_alone():
    scenario = {"start_s": 5e8, "duration_s": 10, "gaps": [(5e8 + 2.5, 5e8 + 4)]}
    batches = stream(batch_s=0.3, **scenario)
    assert (good_time(batches) - 5e8).tolist() == [[0, 2.5], [4, 10]]
    assert all(((batch.start <= batch.time) & (batch.time < batch.stop)).all() for batch in batches)
    assert [batch.sequence for batch in batches if batch.final] == [len(batches) - 1]
    times = np.concatenate([batch.time for batch in batches])
    assert len(times) == about(8.5 * 500)
    np.testing.assert_array_equal(times, photons(**scenario).time)
    assert times[0] != photons(seed=1, **scenario).time[0]


def test_a_huge_burst_comes_in_batches_that_can_be_sent():
    burst = Burst(start_s=0.5, duration_s=0.01, counts=1.2e6)
    batches = stream(load_instrument("fermi-gbm"), duration_s=1, background_hz=0, bursts=[burst])
    assert sum(len(PhotonBatch.decode(batch.encode())) for batch in batches) == about(1.2e6)


@pytest.mark.parametrize(("shape", "first_half"), [("box", 0.5), ("gaussian", 0.5), ("fred", 0.8998)])
def test_a_burst_has_its_snr_and_its_shape(shape, first_half):
    burst = Burst(start_s=3, duration_s=2, snr=100, shape=shape, theta_deg=25)
    (truth,) = true_bursts(HETE, Scenario(background_hz=700, bursts=[burst]))
    assert truth.counts / (truth.counts + 1400) ** 0.5 == pytest.approx(100)
    events = photons(duration_s=8, background_hz=700, bursts=[burst])
    assert len(events.between(3, 4)) == about(700 + truth.counts * first_half)
    assert len(events.between(4, 5)) == about(700 + truth.counts * (1 - first_half))
    assert len(events.between(5, 8)) == about(2100)


@pytest.mark.parametrize(
    ("index", "below_5_kev"), [(0, 3 / 23), (1, np.log(2.5) / np.log(12.5)), (2, 0.3 / 0.46)]
)
def test_spectra_are_power_laws_within_the_bands(index, below_5_kev):
    energy = photons(background_hz=0, bursts=[Burst(start_s=1, counts=20_000, photon_index=index)]).energy
    assert ((energy >= 2) & (energy < 25)).all()
    assert (energy < 5).mean() == pytest.approx(below_5_kev, abs=0.015)


def test_a_profile_has_ramps_and_steps():
    times = photons(duration_s=40, background_profile=[(10, 1), (20, 11), (30, 11), (30, 2)]).time
    assert np.histogram(times, [0, 10, 15, 20, 30, 40])[0].tolist() == [
        *map(about, [5000, 8750, 21250, 55000, 10000])
    ]


def test_a_light_curve_is_followed_count_for_count(tmp_path):
    (tmp_path / "curve.csv").write_text("time,counts\n62.5,400\n63.5,0\n64.5,900\n70,400\n71,400\n")
    batches = stream(light_curve=tmp_path / "curve.csv")
    assert good_time(batches).tolist() == [[62.5, 65.5], [70, 72]]
    assert np.histogram(Events.join(batches).time, [62.5, 63.5, 64.5, 65.5, 72])[0].tolist() == [
        400,
        0,
        900,
        800,
    ]
    for median_hz in (100, 4000):
        assert len(photons(light_curve=tmp_path / "curve.csv", background_hz=median_hz)) == about(
            5.25 * median_hz
        )


def test_efficiencies_scatter_the_background_and_the_burst_alike(tmp_path):
    instrument = make_instrument(
        tmp_path, [[1]], "element_mm = [99, 99]", "bins = [20, 20]\npitch_mm = [1, 1]"
    )
    events = photons(
        instrument,
        duration_s=2,
        background_hz=1e5,
        efficiency_scatter=0.3,
        bursts=[Burst(start_s=1, counts=1e5)],
    )
    quiet, both = (np.bincount(part.y * 20 + part.x) for part in (events.between(0, 1), events.between(1, 2)))
    assert [image.std() / image.mean() for image in (quiet, both)] == pytest.approx([0.3, 0.3], abs=0.05)
    assert np.corrcoef(quiet, both - quiet)[0, 1] > 0.85


def test_noisy_pixels_and_showers():
    noise = NoisyPixels(camera=1, x=0, y=30, size=(1, 3), rate_hz=1000, start_s=2, stop_s=4)
    events = photons(background_hz=0, noisy_pixels=[noise], showers=[Shower(start_s=9)])
    noisy = events.between(2, 4)
    assert len(noisy) == about(2000)
    assert (set(noisy.camera), set(noisy.y)) == ({1}, {30, 31, 32})
    assert len(events.between(9, 9.0001)) == len(events) - len(noisy) == 120


def test_a_steady_source_stays_on_the_sky_through_a_slew():
    source, slew = SteadySource(rate_hz=5000), Slew(start_s=2, duration_s=2, angle_deg=10)
    batches = stream(
        duration_s=6, background_hz=0, steady_sources=[source], slews=[slew], attitude=(0.6, 0, 0, 0.8)
    )
    events = Events.join(batches)
    assert len(events.between(0, 2)) == pytest.approx(10_000, rel=0.05)
    after = events.between(4, 6)
    image = np.bincount(after.x[after.camera == 0], minlength=120)
    assert np.corrcoef(image, tau(HETE, 10, 180)[0][0])[0, 1] > 0.95
    before, halfway = (Rotation.from_quat(batches[n].attitude["quaternion"][0]) for n in (0, 3))
    np.testing.assert_allclose(halfway.apply(vector_from_angles(5, 180)), before.apply([0, 0, 1]), atol=1e-9)


def test_attitude_can_be_absent_or_lost():
    assert not any(len(batch.attitude) for batch in stream(duration_s=3))
    batches = stream(duration_s=6, attitude=(0, 0, 0, 1), attitude_lost=[(1.5, 4)])
    assert [batch.attitude["valid_until"].tolist() for batch in batches] == [[1.5], [1.5], [], [], [6], [6]]


def test_the_truth_goes_through_the_boresight(tmp_path):
    instrument = make_instrument(tmp_path, [[1]], top="boresight_quaternion = [0, 0.6, 0, 0.8]")
    to_sky = Rotation.from_quat([0.8, 0, 0, 0.6]) * Rotation.from_quat([0, 0.6, 0, 0.8])
    ra, dec = radec_from_vector(to_sky.apply(vector_from_angles(1, 70)))
    bursts = [
        Burst(start_s=1, snr=5, theta_deg=1, phi_deg=70),
        Burst(start_s=1, snr=5, ra_deg=ra, dec_deg=dec),
    ]
    for truth in true_bursts(instrument, Scenario(attitude=(0.8, 0, 0, 0.6), bursts=bursts)):
        assert (truth.theta_deg, truth.phi_deg, truth.ra_deg, truth.dec_deg) == pytest.approx(
            (1, 70, ra, dec)
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("duraton_s = 5", "duraton_s: unknown key"),
        ("[[bursts]]\nstart_s = 1", r"bursts\[0\]: give either counts or snr"),
        ("[[bursts]]\nstart_s = 1\ncounts = -5", r"bursts\[0\].counts"),
        ("[[bursts]]\nstart_s = 1\nsnr = 5\ntheta_deg = 80", "outside the field of view"),
        ("[[bursts]]\nstart_s = 100\nsnr = 5", "not between 0.0 and 60.0 s"),
        ("[[noisy_pixels]]\nrate_hz = 1\nx = 119\nsize = [2, 1]", "off the detector"),
        ("gaps = [[-1, 61]]", "no good time"),
        ("epoch = 'noon'", "not a UTC date"),
    ],
)
def test_a_meaningless_scenario_is_refused_before_any_photon(tmp_path, text, message):
    (tmp_path / "scenario.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        simulate(HETE, load_scenario(tmp_path / "scenario.toml"), np.random.default_rng(0))
