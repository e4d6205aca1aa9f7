"""The live page in headless Chromium."""

import json
import re
import shutil
from urllib.request import urlopen

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from shadowgram.daemon.page import detector_picture
from tests.daemon.processes import PATIENCE_S, free_port, wait_for
from tests.outputs.samples import AWKWARD_NAME, RETRACTED, UNPLACED, alerts, stream

expect.set_options(timeout=1000 * PATIENCE_S)


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium).new_page()


def traces(page, selector):
    return page.eval_on_selector(selector, "plot => plot.data")


def test_the_page_follows_a_daemon(serve, page, tmp_path):
    last = alerts()[-1]
    name = AWKWARD_NAME.replace('"', '""')
    (tmp_path / "sources.csv").write_text(f'name,ra,dec\n"{name}",{last.ra},{last.dec}\n')
    daemon = serve(f'http = {(port := free_port())}\ncatalogue = "sources.csv"')
    requests, errors, url = [], [], f"http://127.0.0.1:{port}/"
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error.message))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(url)
    expect(page.locator("#state")).to_have_text("waiting")
    expect(page.get_by_text("No alerts yet.")).to_be_visible()

    daemon.send(batches := stream())
    expect(page.locator("#bursts tr")).to_contain_text([f"{last.ra:.4f}°"])
    expect(page.locator("#bursts")).to_contain_text(AWKWARD_NAME)
    assert page.locator("main img").count() == 0
    wait_for(lambda: len(traces(page, "#curve")[2]["x"]) == 2)
    rate, background, triggers = traces(page, "#curve")
    assert rate["y"][15] == pytest.approx(len(batches[15]), rel=0.01)
    assert background["y"][14] == pytest.approx(500, rel=0.1)
    assert triggers["x"] == pytest.approx([15, 25], abs=0.1)

    # Each region is drawn around the maximum, with its true area.
    expect(page.locator("#records [aria-current=true]")).to_have_text(str(last.record_number))
    expect(page.locator("#sky")).to_contain_text("east (arcmin)")
    for trace, region in zip(traces(page, "#sky"), last.regions, strict=False):
        x, y = np.array([trace["x"][:-1], trace["y"][:-1]])
        assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(3600 * region.area_deg2, rel=0.05)
    page.locator("#records button").first.click()
    expect(page.get_by_role("link", name="JSON")).to_have_attribute("href", "alerts/1.json")
    links = [link.get_attribute("href") for link in page.locator("#downloads a").all()]
    assert [page.request.get(url + link).body()[:5] for link in links] == [
        b'{"id"',
        b"<?xml",
        b"# Reg",
        b"SIMPL",
    ]
    assert page.request.post(url + links[0]).status == 405
    page.locator("#records button").last.click()

    daemon.send(stream(**RETRACTED | UNPLACED)[:-1])
    expect(page.locator("#remark")).to_contain_text("noisy bins")
    expect(page.locator("#sky")).to_be_hidden()
    page.locator("#records button").first.click()
    expect(page.locator("#sky")).to_contain_text("instrument x")
    expect(page.locator("#downloads a")).to_have_text(["JSON", "VOEvent"])
    noisy = {bins.x for bins in RETRACTED["noisy_pixels"] if bins.camera == 0}
    wait_for(lambda: set(traces(page, "#cameras .plot")[1]["x"]) == noisy)

    assert errors == []
    assert [request for request in requests if not request.startswith((url, "data:", "blob:"))] == []
    daemon.command.terminate()
    expect(page.locator("#state")).to_have_text("unreachable")


def test_a_large_detector_is_shown_in_blocks_of_its_usable_bins():
    counts = np.arange(2 * 301, dtype=float).reshape(2, 301)
    live, masked = np.ones((2, 301), bool), np.zeros((2, 301), bool)
    live[0, :2], masked[1, 5] = False, True
    picture = detector_picture(counts, live, masked)
    assert (picture["step"], picture["masked"]) == ([2, 1], [[4], [1]])
    assert [row[:3] + row[-1:] for row in picture["counts"]] == [
        [None, 2.5, 4.5, 300],
        [301.5, 303.5, 305, 601],
    ]


def test_the_web_demo_keeps_running(launch):
    demo = launch("demo", "--web")
    url = wait_for(lambda: re.search(r"http://127\.0\.0\.1:\d+/", demo.stdout))[0]

    def stream_time():
        with urlopen(f"{url}page/state", timeout=PATIENCE_S) as response:
            return json.load(response)["heartbeat"].get("stream_time", 0)

    wait_for(lambda: stream_time() > 121)
    assert demo.stdout.count(" initial ") == 4
    assert (demo.terminate(), demo.stderr) == (0, "")
