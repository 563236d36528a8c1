"""Fixtures for what may be missing from a machine. With FEIRA_REQUIRE set, a missing one fails instead."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def missing(what, reason):
    if what in os.environ.get("FEIRA_REQUIRE", "").split():
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        missing("shared", "the reference data folder ../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def mosquitto_path():
    path = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    return path or missing("mosquitto", "Mosquitto is not installed")


@pytest.fixture(scope="session")
def chromium_path():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    return path or missing("chromium", "Chromium is not installed")


@pytest.fixture
def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Mosquitto:
    """An open broker on loopback, which a test may stop and start again."""

    def __init__(self, path, folder, port):
        self.port, self.url = port, f"mqtt://127.0.0.1:{port}"
        config = folder / "mosquitto.conf"
        config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
        self.command = [path, "-c", str(config)]

    def start(self):
        self.process = subprocess.Popen(self.command, stderr=subprocess.DEVNULL)
        for _ in range(500):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.02)
        raise RuntimeError("Mosquitto did not start")

    def stop(self):
        self.process.terminate()
        self.process.wait()


@pytest.fixture
def mosquitto(mosquitto_path, tmp_path_factory, free_port):
    server = Mosquitto(mosquitto_path, tmp_path_factory.mktemp("mosquitto"), free_port)
    server.start()
    yield server
    server.stop()


@pytest.fixture(scope="session")
def run_feira():
    """Runs the command as a user would, and returns the finished process."""

    def run(*arguments, cwd=None):
        command = [sys.executable, "-m", "feira", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=600)

    return run
