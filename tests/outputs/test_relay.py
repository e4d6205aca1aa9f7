"""The relay, between a real daemon and a mock Kafka cluster."""

import base64
import json
import shutil
import ssl
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import trustme
from confluent_kafka import KafkaError

from tests.daemon.processes import wait_for
from tests.outputs.cluster import Cluster
from tests.outputs.samples import RETRACTED, stream


@pytest.fixture
def cluster():
    with closing(Cluster()) as cluster:
        yield cluster


@pytest.fixture
def relay(launch, cluster, tmp_path):
    return lambda publish, *options, **more: launch(
        *("relay", "--brokers", cluster.address, "--topic", "alerts", "--publish", publish),
        *("--bookmark", tmp_path / "bookmark.json", *options),
        **more,
    )


def catch_up(command, daemon):
    """Return the journal's keys and values, once the relay has sent the last."""
    journal = daemon.journal()
    wait_for(lambda: journal[-1].sequence in [entry["sequence"] for entry in command.logs("relayed")])
    return [(alert.id, alert.to_json()) for alert in journal]


def test_every_alert_arrives_through_an_outage_and_a_kill(serve, relay, cluster):
    daemon = serve()
    daemon.send(stream())
    first = relay(daemon.publish)
    assert catch_up(first, daemon) == cluster.messages()

    cluster.go_down()
    daemon.send(stream(**RETRACTED))
    wait_for(lambda: first.logs("waiting for Kafka"))
    first.kill()
    second = relay(daemon.publish, "--query", daemon.query)
    wait_for(lambda: second.logs("waiting for Kafka"))
    assert not second.logs("relayed")
    cluster.come_up()
    assert catch_up(second, daemon) == cluster.messages()
    assert second.terminate() == 0


def test_a_new_journal_is_relayed_from_its_start(serve, relay, cluster):
    daemon, expected = serve(), []
    for _ in range(2):
        daemon.send(stream())
        command = relay(daemon.publish, "--query", daemon.query)
        expected += catch_up(command, daemon)
        assert command.terminate() == daemon.command.terminate() == 0
        shutil.rmtree(daemon.state_dir)
        daemon.start()
    assert cluster.messages() == expected
    # The same photons give the same ids and sequences, and the manual's rule still tells the records apart.
    records = [json.loads(value) for _, value in expected]
    assert len({(each["journal_id"], each["sequence"], each["id"]) for each in records}) == len(records)


def test_a_refused_alert_stops_the_relay_and_is_not_skipped(serve, relay, cluster, tmp_path):
    daemon = serve()
    daemon.send(stream())
    cluster.refuse_next_message(KafkaError.TOPIC_AUTHORIZATION_FAILED)
    command = relay(daemon.publish)
    assert command.wait() == 2
    assert "refused alert 1: Broker: Topic authorization failed" in command.stderr
    assert json.loads((tmp_path / "bookmark.json").read_text())["sequence"] == 0


def test_a_dead_broker_is_logged_while_nothing_is_sent_and_not_over_and_over(relay, cluster, tmp_path):
    command = relay(f"ipc://{tmp_path}/none")
    wait_for(lambda: command.logs("relaying"))
    time.sleep(0.5)
    assert not command.logs("Kafka is failing")
    cluster.go_down()
    wait_for(lambda: command.logs("Kafka is failing"))
    time.sleep(1.5)  # in which it tries again several times
    assert len(command.stderr.splitlines()) <= 6


@contextmanager
def login_server(authority, secret):
    """Serve OAuth tokens by HTTPS. Yields the address, and the status of each answer so far."""
    statuses = []

    class Login(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            is_known = base64.b64decode(self.headers["Authorization"].split()[1]) == f"me:{secret}".encode()
            claims = json.dumps({"sub": "me", "exp": int(time.time()) + 3600}).encode()
            token = f"e30.{base64.urlsafe_b64encode(claims).decode().rstrip('=')}.e30"
            body = json.dumps({"access_token": token} if is_known else {"error": "invalid_client"}).encode()
            statuses.append(200 if is_known else 401)
            self.send_response(statuses[-1])
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    authority.issue_cert("127.0.0.1").configure_cert(tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    with HTTPServer(("127.0.0.1", 0), Login) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"https://127.0.0.1:{server.server_port}/token", statuses
        finally:
            server.shutdown()


@pytest.mark.parametrize(("is_trusted", "secret"), [(True, "right"), (True, "wrong"), (False, "right")])
def test_the_login_trusts_the_systems_authorities_and_a_failure_is_logged(
    relay, tmp_path, is_trusted, secret
):
    authority = trustme.CA()
    (authority if is_trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "system.pem")
    with login_server(authority, "right") as (url, statuses):
        (tmp_path / "kafka.toml").write_text(
            'security.protocol = "sasl_plaintext"\nsasl.mechanisms = "OAUTHBEARER"\n[sasl.oauthbearer]\n'
            f'method = "oidc"\nclient.id = "me"\nclient.secret = "{secret}"\ntoken.endpoint.url = "{url}"'
        )
        environment = {"SSL_CERT_FILE": str(tmp_path / "system.pem"), "no_proxy": "*"}
        command = relay(
            f"ipc://{tmp_path}/none", "--properties", tmp_path / "kafka.toml", environment=environment
        )
        # The mock broker knows no SASL, and says so only to a client that has its token.
        cause = (
            "SASL" if is_trusted and secret == "right" else "invalid_client" if is_trusted else "certificate"
        )
        wait_for(lambda: any(cause in entry["cause"] for entry in command.logs("Kafka is failing")))
    assert set(statuses) == ({200 if secret == "right" else 401} if is_trusted else set())


def test_mistakes_are_named(relay, tmp_path):
    def complaint(*options):
        command = relay(f"ipc://{tmp_path}/none", *options)
        assert command.wait() == 2
        return command.stderr

    (tmp_path / "kafka.toml").write_text('sasl.usrname = "me"')
    assert '"sasl.usrname"' in complaint("--properties", tmp_path / "kafka.toml")
    assert "--topic" in complaint("--topic", "two words")
    assert "cannot be written" in complaint("--bookmark", tmp_path / "no" / "folder")
    (tmp_path / "bookmark.json").write_text('{"version": 2}')
    assert "is not a bookmark" in complaint()
