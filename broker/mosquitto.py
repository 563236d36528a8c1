"""Mosquitto as a child process."""

import asyncio
import contextlib
import ctypes
import os
import resource
import shutil
import signal
import socket
import struct
import subprocess
import sys
from pathlib import Path
from typing import Self

from protocol.errors import InputError

START_SECONDS = 60
_PR_SET_PDEATHSIG = 1


def find_mosquitto() -> str:
    # Packages put it in an sbin folder, which is not on an ordinary user's path.
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    path = shutil.which("mosquitto", path=os.pathsep.join(folders))
    if path is None:
        raise InputError(
            "Mosquitto is not installed",
            remedy="On Debian, Ubuntu or Raspberry Pi OS: sudo apt install mosquitto. "
            "On macOS: brew install mosquitto.",
        )
    return path


def is_listening(host: str, port: int) -> bool:
    try:
        with socket.create_connection((host, port), timeout=5) as probe:
            # End with a reset: Mosquitto logs a polite goodbye without a handshake as a TLS error.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    except OSError:
        return False
    return True


class Mosquitto:
    """Listening while it is entered. `host` and `port` say where its configuration makes it listen."""

    def __init__(self, configuration: Path, host: str, port: int) -> None:
        self._command = [find_mosquitto(), "-c", str(configuration)]
        self._host, self._port = host, port

    async def __aenter__(self) -> Self:
        if is_listening(self._host, self._port):
            raise InputError(
                f"port {self._port} is in use",
                remedy="Stop the broker that is running, or choose another port.",
            )
        libc = ctypes.CDLL(None) if sys.platform == "linux" else None

        def prepare() -> None:
            if libc:  # An orphan would keep the port, and go on admitting members who were removed.
                libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            with contextlib.suppress(ValueError, OSError):  # Each client takes a file descriptor.
                most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
                resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65_536) if most > 0 else 10_240, most))

        self._process = subprocess.Popen(
            self._command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            preexec_fn=prepare,
            start_new_session=True,
        )
        try:
            async with asyncio.timeout(START_SECONDS):
                while not is_listening(self._host, self._port):
                    self.check()
                    await asyncio.sleep(0.02)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._process.kill()  # It keeps nothing on disk.
        self._process.wait()

    def check(self) -> None:
        if (status := self._process.poll()) is not None:
            raise InputError(f"Mosquitto ended with status {status}", remedy="Its own message stands above.")

    def reload(self) -> None:
        """Clients whose login has gone are disconnected, and the others get the new access list."""
        self._process.send_signal(signal.SIGHUP)
