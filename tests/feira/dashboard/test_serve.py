import asyncio
import socket
import subprocess
from contextlib import suppress

import httpx
import pytest

from feira.dashboard import serve
from feira.dashboard.serve import serve_dashboard
from feira.web.access import member_path
from protocol.errors import InputError
from tests.feira.dashboard.street import SECRET, Street


def dashboard_of(street, **options):
    return serve_dashboard(status=street.status, ledger=street.path, secret=SECRET, **options)


async def answered(url, status_code):
    """Waits until the address answers so."""
    async with asyncio.timeout(90), httpx.AsyncClient(trust_env=False, timeout=90) as client:
        while True:
            with suppress(httpx.TransportError):
                if (answer := await client.get(url)).status_code == status_code:
                    return answer
            await asyncio.sleep(0.1)


async def test_the_dashboard_has_its_own_process_which_is_replaced_if_it_dies(tmp_path, monkeypatch):
    children, start = [], subprocess.Popen

    def remembered(*arguments, **options):
        children.append(start(*arguments, **options))
        return children[-1]

    monkeypatch.setattr(serve.subprocess, "Popen", remembered)
    monkeypatch.setattr(serve, "RESTART_SECONDS", 0.1)
    street = Street(tmp_path)
    async with dashboard_of(street) as dashboard:
        link = dashboard.member_url("ana")
        assert link == dashboard.address + member_path(SECRET, "ana", street.keys["ana"].public_key)
        assert dashboard.address.startswith("http://127.0.0.1:")
        # This call blocks the market's loop, and is answered all the same: pages never run on it.
        assert httpx.get(link, trust_env=False, timeout=90).status_code == 200

        street.market.amend(street.market.charter.amended(members=street.market.charter.members[1:]))
        await answered(link, 401)

        children[0].kill()
        children[0].wait()
        await answered(dashboard.operator_url, 200)
    assert [child.poll() is not None for child in children] == [True, True]


async def test_a_port_in_use_is_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="another address"):
        async with dashboard_of(Street(tmp_path), port=taken.getsockname()[1]):
            pass
