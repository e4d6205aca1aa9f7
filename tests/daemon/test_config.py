import re
from pathlib import Path

import pytest

from shadowgram import InputError
from shadowgram.config import load_config


@pytest.fixture
def file(tmp_path):
    return tmp_path / "config.toml"


def test_flags_override_the_environment_which_overrides_the_file(file, monkeypatch):
    file.write_text('queue_mb = 1\nhttp = 1\nwhen_full = "drop"\n[trigger]\nwarm_up_s = 5\nrate_sigma = 6')
    for name, value in {"QUEUE_MB": "2", "HTTP": "2", "TRIGGER__WARM_UP_S": "7", "DATA": "ignored"}.items():
        monkeypatch.setenv(f"SHADOWGRAM_{name}", value)
    config = load_config(file, http="3", when_full=None)
    assert (config.when_full, config.queue_mb, config.http) == ("drop", 2, "127.0.0.1:3")
    assert (config.trigger.rate_sigma, config.trigger.warm_up_s) == (6, 7)


def test_paths_in_the_file_are_relative_to_it_and_those_of_flags_are_not(file, tmp_path):
    file.write_text('\ufeffinstrument = "mine.toml"\ncatalogue = "known.csv"\nstate_dir = "a"', "utf-8")
    config = load_config(file, state_dir=Path("b"))
    assert (config.instrument, config.catalogue) == (str(tmp_path / "mine.toml"), tmp_path / "known.csv")
    assert config.state_dir == Path("b")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ingets = 1", "ingets: unknown key"),
        ("[stream]\njump = 1", "stream.jump: unknown key"),
        ("[stream]\nsilence_s = 20", "silence_s is longer than jump_s"),
        ("queue_mb = 0", "queue_mb: Input should be greater than 0"),
        ('http = "everywhere"', "neither a port nor HOST:PORT"),
        ("[curve]\nsenders = []", "curve.secret_key: missing"),
        ("= 1", "line 1"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(file, text, cause):
    file.write_text(text)
    with pytest.raises(InputError, match=f"{re.escape(str(file))}.*{cause}"):
        load_config(file)


def test_values_may_be_in_any_letter_case(file, monkeypatch):
    file.write_text(
        'instrument = "HETE-WXM"\nwhen_full = "Drop"\ningest = "TCP://LocalHost:1"\nquery = "IPC://Socket"\n'
        'http = "LOCALHOST:2"\nstate_dir = "State"\n[trigger]\nmethod = "EXACT"'
    )
    monkeypatch.setenv("SHADOWGRAM_SKY_MAPS__EMBED", "TRUE")
    config = load_config(file)
    assert (config.instrument, config.when_full, config.trigger.method) == ("hete-wxm", "drop", "exact")
    assert (config.ingest, config.query, config.http) == ("tcp://localhost:1", "ipc://Socket", "localhost:2")
    assert (config.state_dir.name, config.sky_maps.embed) == ("State", True)
    monkeypatch.setenv("SHADOWGRAM_TRIGGER__METHOD", "Approximate")
    assert load_config(file).trigger.method == "approximate"


def test_an_unknown_variable_is_an_error(monkeypatch):
    monkeypatch.setenv("SHADOWGRAM_INGETS", "1")
    with pytest.raises(InputError, match=r"SHADOWGRAM_INGETS.*unknown key"):
        load_config(None)


def test_a_variable_that_is_like_no_setting_is_left_alone(monkeypatch):
    monkeypatch.setenv("SHADOWGRAM_SERVICE_HOST", "set by Kubernetes")
    assert load_config(None).instrument is None
