"""The second process, which draws the sky maps."""

import json
import sys

import psutil
import pytest

from shadowgram_protocol import SearchClient, SearchRequest
from tests.daemon.processes import wait_for
from tests.daemon.streams import telemetry

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is no second process")


def has_map(daemon, sequence):
    return "healpix_file" in json.loads(daemon.ask(json.dumps({"request": "sky_map", "sequence": sequence})))


def test_alerts_do_not_wait_for_it_and_maps_outlive_it(serve):
    daemon = serve()
    asides = psutil.Process(daemon.command.process.pid).children()
    for aside in asides:
        aside.suspend()
    search_id = SearchClient(daemon.query).submit(SearchRequest(at=20, before_s=1, after_s=1))
    daemon.send(telemetry(20))
    assert daemon.journal()
    assert not has_map(daemon, 1)
    for aside in asides:
        aside.kill()
    assert SearchClient(daemon.query).result(search_id).status == "searched"
    wait_for(lambda: has_map(daemon, 1))
    assert daemon.status().degraded == []


def test_it_holds_nothing_of_the_daemons_and_ends_with_it(serve):
    daemon = serve()
    asides = psutil.Process(daemon.command.process.pid).children()
    daemon.send(telemetry(20))
    wait_for(lambda: has_map(daemon, 1))
    wait_for(lambda: [(aside.open_files(), aside.net_connections()) for aside in asides] == [([], [])] * 2)
    assert not daemon.command.logs("side work moves into the daemon's process")
    daemon.command.kill()

    def has_ended(aside):
        try:
            return aside.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(has_ended, asides)))
