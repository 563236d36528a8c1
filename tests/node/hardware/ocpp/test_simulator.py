"""A charge point that is wholly someone else's: npm's ocpp-ws-cli. It accepts profiles, but obeys none."""

import asyncio
import time

import pytest

from broker.clock import WallClock
from node.hardware.controls.base import Command
from node.hardware.wiring.faults import DeviceError
from tests.node.hardware.ocpp.charge_point import CARD, ID, PASSWORD, installed, listening, reading
from tests.node.hardware.stand_ins import until


async def test_a_charge_from_start_to_stop(free_port, tmp_path):
    command = ["node", installed("ocpp-ws-cli") / "dist/index.js", "simulate", "--protocol", "ocpp1.6"]
    command += ["--endpoint", f"ws://{ID}:{PASSWORD}@127.0.0.1:{free_port}", "--identity", ID]
    command += ["--id-tag", CARD, "--report", "json"]
    async with listening(free_port, WallClock()) as port:
        pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.DEVNULL}
        simulator = await asyncio.create_subprocess_exec(*command, cwd=tmp_path, **pipes)
        press = simulator.stdin.write
        try:
            await reading(port, plugged=False)
            press(b"t")
            await reading(port, plugged=True)
            press(b"m")
            await reading(port, power_kw=pytest.approx(5, abs=0.1))
            for power_kw in (7.0, 0.0, None):
                await port.send(Command("car", power_kw, time.time(), time.time() + 180))
            press(b"e")
            await reading(port, plugged=False, power_kw=0)
        finally:
            simulator.kill()
            await simulator.wait()
        await until(lambda: port._server.session is None)
        with pytest.raises(DeviceError, match="lost its connection"):
            await port.read()
    assert port.warned == []
