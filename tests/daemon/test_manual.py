"""The examples and tables of the pages about the daemon are true."""

import ctypes
import shutil
import subprocess
import sys

import numpy as np
import pytest
from pydantic import BaseModel

from shadowgram.config import Config, CurveSettings, load_config
from shadowgram_protocol import Alert, Heartbeat, PhotonBatch, endpoints
from shadowgram_protocol.messages import CredibleRegion
from tests.daemon.processes import wait_for
from tests.daemon.streams import telemetry
from tests.manual import DOCS, examples


def test_the_python_examples_send_and_receive(serve):
    daemon = serve()
    exec(examples("sending.md", "python")[0].replace(endpoints.INGEST, daemon.ingest), {})
    wait_for(lambda: daemon.count("batches") == 31)
    assert daemon.count("events") == 30 * 250

    daemon.send(telemetry(20))
    code = examples("alerts.md", "python")[0].replace(endpoints.PUBLISH, daemon.publish)
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as reader:
        line = reader.stdout.readline()
        reader.kill()
    assert line.startswith(f"1 {daemon.journal()[0].id} initial ")


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_c_example_packs_a_batch(tmp_path):
    (tmp_path / "pack.c").write_text(examples("protocol.md", "c")[0])
    subprocess.run(
        ["cc", "-Wall", "-Werror", "-shared", "-fPIC", "-o", "pack.so", "pack.c"], cwd=tmp_path, check=True
    )
    model, frame = telemetry(20)[0], ctypes.create_string_buffer(100_000)
    columns = {name: getattr(model, name) for name in ("time", "energy", "x", "y", "camera")}
    size = ctypes.CDLL(str(tmp_path / "pack.so")).pack(
        *(frame, 7, ctypes.c_uint64(9), ctypes.c_double(0), ctypes.c_double(0.5), len(model)),
        *(np.ascontiguousarray(column).ctypes for column in columns.values()),
    )
    assert frame.raw[:size] == PhotonBatch(start=0, stop=0.5, run_id=7, sequence=9, **columns).encode()


def test_the_configuration_examples_load(tmp_path):
    (path := tmp_path / "config.toml").write_text(examples("configuration.md", "toml")[0])
    assert load_config(path).recording.input_mb == 5000
    path.write_text(examples("operating.md", "toml")[0])
    assert load_config(path).curve.senders == (tmp_path / "station.key",)


def test_every_setting_and_field_is_described():
    tables = [type(value) for _, value in Config() if isinstance(value, BaseModel)]
    for page, models in {
        "configuration.md": [Config, CurveSettings, *tables],
        "alerts.md": [Alert, CredibleRegion, Heartbeat],
    }.items():
        text = (DOCS / page).read_text()
        names = {name for model in models for name in model.model_fields}
        assert {name for name in names if f"`{name}`" not in text and f"## {name}\n" not in text} == set()
