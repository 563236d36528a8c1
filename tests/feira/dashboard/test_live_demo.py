import json
import signal
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from tests.feira.web.browser import browser, tab  # noqa: F401


def test_the_live_demo_prints_its_address_and_slots_arrive(tab):  # noqa: F811
    command = [sys.executable, "-m", "feira", "demo", "--live", "--json", "--broker", "memory"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would hand down an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as demo:
        try:
            printed = json.loads(demo.stdout.readline())
            tab.open(printed["url"])
            assert tab.charts_drawn() == 2
            assert tab.page.inner_text("h1") == "All is well."
            settled = tab.page.inner_text("#last-settled")
            tab.page.wait_for_function(
                "before => document.getElementById('last-settled').innerText != before", arg=settled
            )
            tab.open(printed["members"]["home-01"])
            assert tab.page.inner_text("h1").startswith("home-01, you have saved R$")
            tab.page.close()
            demo.send_signal(signal.SIGINT)
            assert demo.communicate(timeout=90) == ("", "")
        finally:
            demo.kill()
    assert demo.returncode == 0
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", urlsplit(printed["url"]).port))
