"""The files that deploy a daemon, followed as their managers would follow them."""

import configparser
import json
import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import yaml

from tests.daemon.processes import Served, free_port, wait_for

ROOT = Path(__file__).parents[2]


def test_the_unit_starts_again_after_a_port_was_in_use(launch, tmp_path):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(ROOT / "deploy" / "shadowgram.service")
    assert unit["Unit"]["After"] == unit["Unit"]["Wants"] == "network-online.target"
    daemon = Served(launch, tmp_path)
    with socket.create_server(("127.0.0.1", int(daemon.query.rpartition(":")[2]))):
        status = launch(*daemon.arguments).wait()
    assert status == 2
    assert (unit["Service"]["Restart"], unit["Unit"]["StartLimitIntervalSec"]) == ("always", "0")
    assert str(status) not in unit["Service"].get("RestartPreventExitStatus", "").split()
    assert daemon.start().status().degraded == []


def test_the_health_check_ignores_proxies(serve):
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", "")
    _, *arguments = json.loads(re.search(r"^HEALTHCHECK .* CMD (.*)", text, re.MULTILINE)[1])
    daemon = serve(f"http = {(port := free_port())}")
    environment = {"SHADOWGRAM_HTTP": f"127.0.0.1:{port}", "http_proxy": f"http://127.0.0.1:{free_port()}"}

    def is_healthy():
        return (
            subprocess.run([sys.executable, *arguments], env=environment, capture_output=True).returncode == 0
        )

    assert is_healthy()
    daemon.command.kill()
    assert not is_healthy()


def test_compose_clients_hear_a_restarted_daemon(launch, tmp_path):
    text = (ROOT / "deploy" / "compose.yaml").read_text()
    services = yaml.safe_load(text.replace("/run/shadowgram", str(tmp_path)))["services"]
    # A container's network ends with it, and a volume does not.
    assert {service.get("network_mode") for service in services.values()} == {"none"}
    assert all(f"sockets:{tmp_path}" in service["volumes"] for service in services.values())

    def start(name, *more):
        environment = services[name]["environment"] | {"SHADOWGRAM_STATE_DIR": os.fspath(tmp_path / "state")}
        return launch(*shlex.split(services[name]["command"]), *more, environment=environment)

    subscriber = start("subscriber")
    for life in (1, 2):
        daemon = start("daemon")
        wait_for(lambda daemon=daemon: daemon.logs("ready"))
        assert start("source", "--speed", 0, "--duration", 60, "--bursts", 1).wait() == 0
        wait_for(lambda life=life: subscriber.stdout.count(" initial ") == life)
        daemon.kill()
