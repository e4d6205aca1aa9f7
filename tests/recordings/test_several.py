"""Several files and tables: overlaps, empty files, cameras and quadrants."""

from dataclasses import replace

import numpy as np
import pytest

from shadowgram import InputError
from shadowgram.recordings import fitstable, goodtime, read_batches
from shadowgram.recordings.writing import write_batches
from tests.recordings.samples import (
    HETE,
    TT,
    good_time,
    intervals,
    make_instrument,
    photons,
    read,
    read_with_warnings,
    rows_of,
    table,
    write_csv,
    write_fits,
)

ALL = photons()
TIME, CAMERA = ALL["TIME"], ALL["CAMERA"]


def assert_one_stream_of(columns, events, batches):
    np.testing.assert_allclose(events.time, columns["TIME"], atol=1e-6, rtol=0)
    for name in ("CAMERA", "X", "Y"):
        np.testing.assert_array_equal(getattr(events, name.lower()), columns[name])
    assert sum(batch.final for batch in batches) == 1


def live_time_of(camera, batches):
    return good_time(batch for batch in batches if batch.cameras >> camera & 1).tolist()


@pytest.mark.parametrize("good", ["own", "of the whole", "none"])
@pytest.mark.parametrize(
    "spans",
    [
        [(0, 20), (10, 30)],
        [(10, 30), (0, 20)],
        [(0, 30), (5, 9)],
        [(0, 30), (0, 30)],
        [(20, 30), (0, 12), (11.9, 25)],
    ],
    ids=str,
)
def test_each_photon_of_overlapping_files_counts_once(tmp_path, monkeypatch, spans, good):
    monkeypatch.setattr(fitstable, "_CHUNK_BYTES", 8000)
    paths = []
    for number, (start, stop) in enumerate(np.add(spans, 1000)):
        stated = {"own": [intervals(start, stop)], "of the whole": [intervals(1000, 1030)], "none": []}[good]
        events = table("EVENTS", rows_of(ALL, (start <= TIME) & (stop > TIME)), **TT)
        paths.append(write_fits(tmp_path / f"{number}.fits", events, *stated))
    events, live, batches = read(*paths)
    assert_one_stream_of(ALL, events, batches)
    np.testing.assert_allclose(live, [[1000, 1030]], atol=0.05, rtol=0)


def test_a_downlink_with_its_own_epoch_fills_the_gap_in_another(tmp_path):
    first = table("EVENTS", rows_of(ALL, (TIME < 1010) | (TIME > 1015)), **TT)
    later = rows_of(ALL, (TIME > 1005) & (TIME < 1020))
    second = table("EVENTS", later | {"TIME": later["TIME"] - 1005}, DATEREF="2020-01-01T00:16:45")
    events, _, batches = read(write_fits(tmp_path / "a.fits", first), write_fits(tmp_path / "b.fits", second))
    assert_one_stream_of(ALL, events, batches)


def test_photons_that_share_a_time_and_a_bin_all_count(tmp_path):
    times = np.repeat(TIME, 2)
    events = read(write_csv(tmp_path / "a.csv", times[:4000]), write_csv(tmp_path / "b.csv", times[2000:]))[0]
    np.testing.assert_array_equal(events.time, times)


def test_other_photons_at_the_same_time_are_another_stream(tmp_path):
    paths = [
        write_fits(tmp_path / f"{seed}.fits", table("EVENTS", photons(seed=seed), **TT)) for seed in (1, 2)
    ]
    events, _, batches, warnings = read_with_warnings(*paths)
    assert (len(events), sum(batch.final for batch in batches)) == (6000, 2)
    assert "new stream" in warnings


def test_overlapping_recordings(tmp_path):
    whole = [replace(batch, final=False) for batch in read(write_csv(tmp_path / "a.csv", TIME))[2]]
    write_batches(tmp_path / "a.sgr", whole[:20])
    write_batches(tmp_path / "b.sgr", whole[5:])
    assert [batch.sequence for batch in read(tmp_path / "a.sgr", tmp_path / "b.sgr")[2]] == list(range(30))


def test_empty_files_are_skipped_with_a_warning(tmp_path):
    (tmp_path / "nothing").touch()
    empty = [
        tmp_path / "nothing",
        write_csv(tmp_path / "header.csv", []),
        write_fits(tmp_path / "no rows.fits", table("EVENTS", rows_of(ALL, slice(0))), intervals()),
        write_fits(tmp_path / "no good time.fits", table("EVENTS", ALL), intervals()),
    ]
    first, second = (
        write_fits(tmp_path / f"{number}.fits", table("EVENTS", rows_of(ALL, rows), **TT))
        for number, rows in enumerate([slice(1000), slice(1000, None)])
    )
    events, _, batches, warnings = read_with_warnings(empty[0], first, *empty[1:], second)
    assert_one_stream_of(ALL, events, batches)
    assert warnings.count("skipped") == 4


MARKS = {
    "a column": lambda camera: ("EVENTS", (), {}),
    "a keyword": lambda camera: ("EVENTS", ["CAMERA"], {"CAMERA": camera}),
    "the camera's name": lambda camera: ("EVENTS", ["CAMERA"], {"DETNAM": "xy"[camera]}),
    "the mission's number": lambda camera: ("EVENTS", ["CAMERA"], {"CCD_ID": camera}),
}
SPARED = (CAMERA == 0) | (TIME < 1005) | (TIME >= 1015)
GOOD = [[[1000, 1030]], [[1000, 1005], [1015, 1030]]]


@pytest.mark.parametrize("mark", MARKS)
@pytest.mark.parametrize("in_one_file", [False, True])
def test_a_file_or_a_table_for_each_camera(tmp_path, mark, in_one_file):
    pairs = []
    for camera in (1, 0):
        name, without, keywords = MARKS[mark](camera)
        pairs.append(
            [table(name, rows_of(ALL, camera == CAMERA, without), **keywords), intervals(GOOD[camera])]
        )
    files = [pairs[0] + pairs[1]] if in_one_file else pairs
    events, _, batches = read(*(write_fits(tmp_path / f"{n}.fits", *each) for n, each in enumerate(files)))
    assert_one_stream_of(rows_of(ALL, SPARED), events, batches)
    assert [live_time_of(camera, batches) for camera in (0, 1)] == GOOD


@pytest.mark.parametrize(
    "stated",
    [
        lambda: [intervals(GOOD[camera], CAMERA=camera) for camera in (1, 0)],
        lambda: [intervals(GOOD[camera], name=f"STDGTI0{camera + 1}") for camera in (1, 0)],
        lambda: [intervals(990, 1030), *(intervals(GOOD[n], name=f"GTI_{'xy'[n]}") for n in (0, 1))],
        lambda: [
            table("GTI", {"START": [1000, 1000, 1015], "STOP": [1030, 1005, 1030], "CAMERA": [0, 1, 1]})
        ],
    ],
    ids=["keyword", "number", "name", "column"],
)
def test_good_time_for_each_camera(tmp_path, stated):
    events, _, batches = read(write_fits(tmp_path / "a.fits", table("EVENTS", ALL), *stated()))
    assert_one_stream_of(rows_of(ALL, SPARED), events, batches)
    assert [live_time_of(camera, batches) for camera in (0, 1)] == GOOD


def test_cameras_that_nothing_names(tmp_path):
    path = write_fits(tmp_path / "a.fits", table("EVENTS", ALL), *map(intervals, GOOD))
    _, live, _, warnings = read_with_warnings(path)
    assert live.tolist() == GOOD[1]
    assert "CAMERA keyword" in warnings
    unnamed = [rows_of(ALL, n == CAMERA, ["CAMERA"]) for n in (0, 1)]
    dated = [write_fits(tmp_path / f"{n}.fits", table("EVENTS", unnamed[n], **TT)) for n in (0, 1)]
    with pytest.raises(InputError, match="neither names its camera"):
        read(*dated)


def test_undated_runs_that_name_no_camera_are_streams_of_the_first_as_in_the_first_release(tmp_path):
    paths = [write_csv(tmp_path / f"{n}.csv", TIME[n::2]) for n in (0, 1)]
    events, _, batches, warnings = read_with_warnings(*paths)
    assert (len(events), sum(batch.final for batch in batches), events.camera.any()) == (len(TIME), 2, False)
    assert "neither names its camera" in warnings


def test_a_camera_in_quadrants_is_live_while_all_of_them_are(tmp_path):
    instrument = make_instrument(tmp_path, np.eye(4))
    x, y = np.random.default_rng(1).integers(4, size=(2, len(TIME)))
    columns, quadrant = {"TIME": TIME, "X": x, "Y": y}, x // 2 + y // 2 * 2
    found = [table(f"Q{n}", rows_of(columns, quadrant == n)) for n in range(4)]
    found += [intervals(GOOD[n == 2], name=f"Q{n}_GTI") for n in range(4)]
    events, live, _ = read(write_fits(tmp_path / "a.fits", *found), instrument=instrument)
    assert live.tolist() == GOOD[1]
    np.testing.assert_array_equal(events.x, x[(TIME < 1005) | (TIME >= 1015)])


def test_batches_follow_the_events_and_not_the_silence(tmp_path):
    times = 90.0 * np.arange(5000)
    events, live, batches = read(write_csv(tmp_path / "a.csv", times))
    np.testing.assert_array_equal(events.time, times)
    assert goodtime.length_s(live) == pytest.approx(times[-1])
    assert len(batches) < 50
    uneven = np.random.default_rng(0).exponential(90, 1000).cumsum()  # a third of the waits are dead time
    assert len(read(write_csv(tmp_path / "c.csv", uneven))[2]) < 500
    paced = read_batches([write_csv(tmp_path / "b.csv", times[:5])], HETE, pools_silence=False)
    assert max(batch.stop - batch.start for batch in paced) == 1
