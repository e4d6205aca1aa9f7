"""How rows and files become streams of batches."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from shadowgram.errors import InputError
from shadowgram.recordings import batching, csvtable, read_batches
from shadowgram.recordings.attitude import read_attitude, steady_quaternion
from shadowgram.recordings.events import Events
from shadowgram.recordings.native import RecordingWriter, read_frames
from shadowgram.recordings.writing import write_batches
from shadowgram.simulation import Scenario, Slew, simulate
from tests.recordings.samples import HETE, good_time, read, table, write_csv, write_fits

TIMES = np.sort(np.random.default_rng(0).uniform(0, 50, 5000))


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a file of 5000 rows as many blocks as a long one."""
    monkeypatch.setattr(batching, "SORTED_ROWS", 300)
    monkeypatch.setattr(csvtable, "_BLOCK_CHARACTERS", 5000)


def simulated(**changes):
    return list(simulate(HETE, Scenario(duration_s=6, **changes), np.random.default_rng(1)))


@pytest.mark.usefixtures("small_blocks")
def test_rows_a_little_out_of_order_are_sorted(tmp_path):
    jittered = TIMES[np.argsort(TIMES + np.random.default_rng(1).uniform(0, 1, len(TIMES)))]
    _, good, batches = read(write_csv(tmp_path / "a.csv", jittered))
    np.testing.assert_array_equal(np.concatenate([batch.time for batch in batches]), TIMES)
    np.testing.assert_allclose(good, [TIMES[[0, -1]]])
    assert [batch.sequence for batch in batches] == list(range(len(batches)))
    assert [batch.final for batch in batches] == [False] * (len(batches) - 1) + [True]


@pytest.mark.usefixtures("small_blocks")
def test_absurd_times_are_counted_and_change_nothing_else(tmp_path):
    with capture_logs() as logs:
        events, good, _ = read(
            write_csv(tmp_path / "a.csv", np.insert(TIMES, [0, 9, 900, 4000], [1e9, np.nan, 1e30, -7]))
        )
    np.testing.assert_array_equal(events.time, TIMES)
    assert len(good) == 1
    assert logs[0].items() >= {"absurd_time": 2, "out_of_order": 1, "outside_good_time": 1}.items()


@pytest.mark.usefixtures("small_blocks")
def test_a_file_far_out_of_order_is_refused(tmp_path):
    with pytest.raises(InputError, match="sort the rows by time"):
        read(write_csv(tmp_path / "a.csv", np.r_[TIMES, TIMES]))


@pytest.mark.usefixtures("small_blocks")
def test_a_long_silence_is_dead_but_the_end_of_a_burst_is_not(tmp_path):
    times = np.sort(np.r_[TIMES[(TIMES < 20) | (TIMES > 22)], np.linspace(30, 30.01, 1000)])
    events, good, _ = read(write_csv(tmp_path / "a.csv", times))
    assert len(events) == len(times)
    np.testing.assert_allclose(good, [[0, 20], [22, 50]], atol=0.1)


def test_stated_good_time_makes_silence_live(tmp_path):
    events = table("EVENTS", {"TIME": TIMES[TIMES > 5], "X": np.zeros((TIMES > 5).sum())})
    good = read(write_fits(tmp_path / "a.fits", events, table("GTI", {"START": [0], "STOP": [1e30]})))[1]
    np.testing.assert_allclose(good, [[0, TIMES[-1] + batching.LONGEST_SILENCE_S]])


def test_pieces_continue_a_stream_and_a_step_back_starts_another(tmp_path):
    first, second = write_csv(tmp_path / "1.csv", TIMES[:2000]), write_csv(tmp_path / "2.csv", TIMES[2000:])
    whole = read(write_csv(tmp_path / "a.csv", TIMES))[2]
    assert [batch.encode() for batch in read(first, second)[2]] == [batch.encode() for batch in whole]
    ends = [batch for batch in read(second, first)[2] if batch.final]
    assert [(batch.time[-1], batch.run_id) for batch in ends] == [(TIMES[-1], 0), (TIMES[1999], 1)]


def test_another_epoch_starts_another_stream(tmp_path):
    paths = [
        write_fits(
            tmp_path / f"{n}.fits", table("EVENTS", {"TIME": [2 * n, 2 * n + 1], "X": [0, 0]}, MJDREF=day)
        )
        for n, day in enumerate([55000, 55000, 56000])
    ]
    assert [batch.time[-1] for batch in read(*paths)[2] if batch.final] == [3, 5]


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(rows):
        columns = {"TIME": np.arange(rows) / 1e4, "X": np.zeros(rows)}
        path = write_fits(tmp_path / f"{rows}.fits", table("EVENTS", columns))
        tracemalloc.start()
        assert sum(map(len, read_batches([path], HETE))) == rows
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(3_000_000) < 1.3 * peak(1_000_000)


@pytest.mark.parametrize("name", ["a.sgr", "a.sgr.gz", "a.fits", "a.fits.gz", "a.csv"])
def test_what_is_written_is_read_back(tmp_path, name):
    slew = Slew(start_s=1, duration_s=1, angle_deg=10)
    sent = simulated(epoch="2024-05-06T07:08:09.5", gaps=[(3, 4)], attitude=(0, 0.6, 0, 0.8), slews=[slew])
    write_batches(tmp_path / name, sent)
    events, good, batches = read(tmp_path / name)
    for column, values in vars(Events.join(sent)).items():
        np.testing.assert_allclose(getattr(events, column), values, rtol=1e-6 if column == "energy" else 0)
    np.testing.assert_allclose(good, good_time(sent), atol=0.05 if name == "a.csv" else 0)
    if name != "a.csv":
        assert batches[0].epoch_tai_ns == sent[0].epoch_tai_ns
        np.testing.assert_allclose(batches[1].attitude["quaternion"], sent[1].attitude["quaternion"])
    if ".fits" in name:
        from astropy.io import fits

        with fits.open(tmp_path / name) as units:
            units.verify("exception")
            np.testing.assert_array_equal(units["EVENTS"].data["TIME"], events.time)


@pytest.fixture
def recording(tmp_path):
    frames = [replace(batch, tense="current", source_id=5).encode() for batch in simulated(background_hz=3)]
    with RecordingWriter(tmp_path / "a.sgr") as writer:
        ends = [writer.write(frame) or writer.size_bytes for frame in frames]
    return tmp_path / "a.sgr", frames, ends


def test_a_recording_cut_anywhere_is_whole_up_to_the_cut(recording):
    path, frames, ends = recording
    content = path.read_bytes()
    for size in range(8, len(content) + 1, 7):
        path.write_bytes(content[:size])
        assert list(read_frames(path)) == frames[: sum(end <= size for end in ends)]
    path.write_bytes(content[: ends[2]] + bytes(100))
    batches = read(path)[2]
    assert [(batch.source_id, batch.tense, batch.final) for batch in batches[-2:]] == [
        (5, "archival", False),
        (5, "archival", True),
    ]


def test_a_damaged_batch_is_skipped_and_a_later_version_refused(recording):
    path, frames, ends = recording
    content = bytearray(path.read_bytes())
    content[ends[1] - 1] ^= 1
    path.write_bytes(content)
    assert list(read_frames(path)) == frames[:1] + frames[2:]
    content[6] = 9
    path.write_bytes(content)
    with pytest.raises(InputError, match="version 9"):
        read(path)


def test_an_attitude_history_goes_stale_or_is_lost(tmp_path):
    rows = [f"{time},0,0,0,1" for time in (0, 1, 2, 3, 20, 21, 23)] + ["22,,,,", "24,0.6,0,0,0.8"]
    (tmp_path / "attitude.csv").write_text("\n".join(["time,qx,qy,qz,qw", *rows]))
    history = read_attitude(tmp_path / "attitude.csv")
    batches = read(write_csv(tmp_path / "a.csv", TIMES), attitude=history)[2]
    known = [int(batch.start) for batch in batches if len(batch.attitude)]
    assert known == [*range(8), 20, 21, *range(23, 29)]
    assert steady_quaternion(history.records, 1, 7, 0.01).tolist() == [0, 0, 0, 1]
    assert steady_quaternion(history.records, 21, 23.5, 0.01) is None
    assert steady_quaternion(history.records, 23, 25, 0.01) is None
