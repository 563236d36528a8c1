"""The text of Mosquitto 2's three files: its configuration, its passwords and its access list."""

import hashlib
import os
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import InputError

# Mosquitto's own default. Our passwords are 256 random bits, which no number of rounds would improve.
ROUNDS = 101
HASH_PATTERN = rf"^\$7\${ROUNDS}\$[A-Za-z0-9+/]{{16}}\$[A-Za-z0-9+/]{{86}}==$"
HEADER = "# Written by feira, which overwrites any change.\n"


@dataclass(frozen=True)
class Login:
    """It may read and write these topic filters, and nothing else."""

    username: str
    password_hash: str
    reads: Sequence[str] = ()
    writes: Sequence[str] = ()


def hash_password(password: str) -> str:
    """As mosquitto_passwd does it."""
    salt = os.urandom(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, ROUNDS)
    return f"$7${ROUNDS}${b64encode(salt).decode()}${b64encode(digest).decode()}"


def passwords(logins: Sequence[Login]) -> str:
    return HEADER + "".join(f"{login.username}:{login.password_hash}\n" for login in logins)


def access_list(logins: Sequence[Login]) -> str:
    lines = []
    for login in logins:
        lines += ["", f"user {login.username}"]
        lines += [f"topic read {topic}" for topic in login.reads]
        lines += [f"topic write {topic}" for topic in login.writes]
    return HEADER + "\n".join(lines) + "\n"


def configuration(folder: Path, port: int, listen: str | None, clients: int) -> str:
    """`folder` holds server.pem, server.key, passwords and acl. With no `listen`, every interface."""
    folder = folder.resolve()
    if not str(folder).isprintable():
        raise InputError("Mosquitto cannot read a path with control characters", remedy="Rename the folder.")
    return f"""{HEADER}
listener {port} {listen or ""}
certfile {folder}/server.pem
keyfile {folder}/server.key
# Otherwise one client could throw out another, by connecting under its id.
use_username_as_clientid true

allow_anonymous false
password_file {folder}/passwords
acl_file {folder}/acl

# This has no effect unless root starts it. Then nobody else could read the files above.
user root
# Whatever matters is kept by its sender, and sent again.
persistence false
set_tcp_nodelay true
sys_interval 0
max_packet_size {500_000 + 2000 * clients}
max_inflight_messages 200
max_queued_messages {2000 + 100 * clients}
max_queued_bytes {20_000_000 + 50_000 * clients}

log_dest stderr
log_timestamp false
log_type error
log_type warning
"""
