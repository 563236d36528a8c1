import json
import os

import pytest
from typer.testing import CliRunner

from broker import mosquitto
from feira.cli import build_app
from protocol.errors import InputError


@pytest.fixture
def feira(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        result = CliRunner().invoke(build_app(arguments[:1]), [*arguments, "--json"], catch_exceptions=False)
        return json.loads(result.stdout)

    return run


def test_found_invite_list_and_remove(feira, tmp_path):
    founded = feira("init", "street", "--timezone", "Europe/Lisbon", "--buy", "0.2")
    assert founded["name"] == "street" and "currency = EUR, sell = 0.0" in founded["warnings"][0]
    assert "listener 8883 127.0.0.1" in (tmp_path / "street/broker/mosquitto.conf").read_text()
    with pytest.raises(InputError, match="never overwritten"):
        feira("init", "street")

    os.chdir("street")
    assert feira("enroll", "ana")["invitation"].startswith("feira1-")
    assert feira("enroll", "bia", "--connection-kw", "7", "--out", "bia.invitation")["invitation"] is None
    assert (tmp_path / "street/bia.invitation").stat().st_mode & 0o077 == 0
    feira("enroll", "ana", "--remove")
    assert feira("enroll", "--list")["members"] == [
        {"member": "bia", "state": "invited", "key": None, "connection_kw": 7, "name": None, "last_day": None}
        | {"meters": [], "first_day": None}
    ]
    for arguments, complaint in [
        (["ana", "--remove"], "not a member"),
        (["ana", "--replace-key"], "not a member"),
        (["a\nb"], "name a member"),
        ([], "name a member"),
        (["ana", "--connection-kw", "nan"], "cannot be nan"),
        (["ana", "--out", "coordinator.key"], "this file exists"),
        (["bia", "--remove", "--replace-key"], "different things"),
        (["bia", "--links"], "has not joined"),
    ]:
        with pytest.raises(InputError, match=complaint):
            feira("enroll", *arguments)


@pytest.mark.parametrize(
    "option",
    [
        ("--host", "pi:8883"),
        ("--host", "pi\nallow_anonymous true"),
        ("--host", "192.168.1.300"),
        ("--port", "0"),
        ("--dashboard-port", "70000"),
        ("--timezone", "Lisbon"),
        ("--sell", "0.9"),
        ("--buy", "inf"),
        ("--slot-minutes", "7"),
        ("--mechanism", "barter"),
        ("--speed", "0.5"),
    ],
)
def test_init_names_a_bad_option_and_leaves_nothing(feira, tmp_path, option):
    with pytest.raises(InputError, match=f"^{option[0]}"):
        feira("init", "street", *option)
    assert not list(tmp_path.iterdir())


def test_the_broker_says_how_to_install_mosquitto(monkeypatch):
    monkeypatch.setattr(mosquitto.shutil, "which", lambda *_, **__: None)
    with pytest.raises(InputError, match="apt install mosquitto"):
        mosquitto.find_mosquitto()


@pytest.mark.parametrize("command", ["broker", "coordinator", "node", "doctor"])
def test_a_wrong_folder_is_named(run_feira, tmp_path, command):
    result = run_feira(command, tmp_path)
    assert (result.returncode, result.stdout) == (2, "") and f"{tmp_path}: this is " in result.stderr
