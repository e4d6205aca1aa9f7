"""Other observatories' notices and maps."""

import gzip
import json

import numpy as np
import pytest
from astropy.table import Table

from shadowgram.errors import InputError
from shadowgram.instrument.frames import vector_from_radec
from shadowgram.targeted.mapfiles import MAX_PIXELS, parse_map
from shadowgram.targeted.notices import Ignored, parsed, request_for, texts_in
from tests.targeted.maps import blob, flat_fits

TIME = "2026-01-01T00:00:20Z"


def test_maps_of_every_layout_give_the_gaussian_that_they_were_made_from(tmp_path):
    coarse = blob(300, -20, 6, 64)
    # The first pixel of order 0 is whole, and the rest are of order 6.
    uniq = np.append(4, 4 * 4**6 + np.arange(4**6, len(coarse)))
    Table({"UNIQ": uniq, "PROBDENSITY": np.append(0, coarse[4**6 :])}).write(tmp_path / "multi.fits")
    files = {
        "multi-order": (tmp_path / "multi.fits").read_bytes(),
        "gzipped rings": gzip.compress(flat_fits(blob(300, -20, 6, 64, "ring"), ORDERING="RING")),
        "rows of 1024": flat_fits(blob(300, -20, 6, 128), "PROBABILITY", 1024),
    }
    offsets = np.array([0, 5, 10])
    gaussian = np.exp(-((offsets / 6) ** 2) / 2) / (2 * np.pi * np.radians(6) ** 2)
    for name, content in files.items():
        sky = parse_map(content, name)
        assert len(sky.order) <= MAX_PIXELS
        assert np.exp(sky.log_density(vector_from_radec(300, offsets - 20))) == pytest.approx(
            gaussian, rel=0.15
        )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (flat_fits(np.ones(48), COORDSYS="G"), "only equatorial"),
        (flat_fits(np.ones(50)), "power of 2"),
        (flat_fits(np.zeros(48)), "no probability"),
        (flat_fits(np.ones(12288))[:9000], "cut short"),
    ],
    ids=["galactic", "size", "empty", "cut"],
)
def test_a_bad_map_is_refused_with_the_cause(content, cause):
    with pytest.raises(InputError, match=cause):
        parse_map(content, "map")


def test_gcns_own_examples_are_followed(flight_data):
    def example(name):
        text = (flight_data / "gcn-schema/gcn/notices/swift/bat" / f"{name}.example.json").read_text()
        return request_for(parsed(text), 20, 20, with_tests=False)

    request, remark = example("guano.loc_arc_min")
    assert (request.at, request.ra, request.ra_dec_error, remark) == (
        "2022-12-31T21:46:05.13Z",
        336.26,
        0.5,
        "",
    )
    assert (request.ref_type, request.ref_instrument, request.ref_ID) == (
        "GRB",
        "Swift-BAT-GUANO",
        "694215995",
    )
    request, remark = example("guano.loc_map")  # whose map is a few letters
    assert (request.healpix_file, "healpix_file" in remark) == (None, True)
    with pytest.raises(Ignored, match="retraction"):
        example("Guano.Retraction")


def test_a_mock_gravitational_wave_is_followed_only_on_request():
    notice = {"superevent_id": "MS260101a", "event": {"time": TIME}}
    with pytest.raises(Ignored, match="test"):
        request_for(notice, 20, 20, with_tests=False)
    assert request_for(notice, 20, 20, with_tests=True)[0].ref_ID == "MS260101a"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_notices_are_told_apart_however_they_are_laid_out(encoding):
    notices = [{"id": 'a}"{', "more": {"n": 1}}, {"id": "b"}]
    one, two = map(json.dumps, notices)
    for text in (f"{one}\r\n{two}", one + two, json.dumps(notices, indent=1), json.dumps(notices)):
        content = text.encode(encoding)
        chunks = (content[start : start + 8] for start in range(0, len(content), 8))
        assert [*map(parsed, texts_in(chunks))] == notices
    assert list(texts_in([f"{one[:-5]}\n{two}".encode(encoding)]))[1:] == [two]
