"""Runs Mosquitto, and keeps its logins and access list in step with the roster."""

import asyncio
import logging
import time
from collections.abc import Callable

from broker import certificates, mosquitto_config
from broker.mosquitto import Mosquitto, find_mosquitto
from feira.files.output import write_text
from feira.pilot.access import logins
from feira.pilot.files.operator import LOOPBACK, BrokerTable, CommunityFolder, OperatorFile
from feira.pilot.files.roster import Roster
from feira.pilot.service import POLL_SECONDS, Watched, locked
from protocol.errors import InputError

log = logging.getLogger(__name__)

REVIEW_SECONDS = 10  # Invitations and mutes run out without any file changing.


async def run_broker(folder: CommunityFolder, ready: Callable[[BrokerTable], None]) -> None:
    find_mosquitto()
    with locked(folder.broker, "broker"):
        roster = Watched(folder.read_roster, lambda: [folder.roster], atomic=True)
        settings = Watched(folder.read_settings, lambda: [folder.settings])
        table = settings.value.broker
        write_certificate(folder, table)
        write_access(folder, roster.value, settings.value, table)
        async with Mosquitto(folder.broker / "mosquitto.conf", table.local_host, table.port) as mosquitto:
            ready(table)
            review_at = 0.0
            while True:
                await asyncio.sleep(POLL_SECONDS)
                mosquitto.check()
                if any([await roster.refresh(), await settings.refresh(), time.monotonic() >= review_at]):
                    review_at = time.monotonic() + REVIEW_SECONDS
                    try:
                        if write_access(folder, roster.value, settings.value, table):
                            mosquitto.reload()
                    except OSError as error:
                        log.error("cannot update the broker's logins: %s", error)
                        mosquitto.reload()  # With whatever was written.


def write_access(folder: CommunityFolder, roster: Roster, file: OperatorFile, table: BrokerTable) -> bool:
    """Whether anything had changed. What has not is left alone, so that a broker starts on a full disk."""
    everyone = logins(roster, file, time.time())
    texts = {
        "passwords": mosquitto_config.passwords(everyone),
        "acl": mosquitto_config.access_list(everyone),
        "mosquitto.conf": mosquitto_config.configuration(
            folder.broker, table.port, table.interface, len(roster.seats)
        ),
    }
    changed = False
    for name, text in texts.items():
        path = folder.broker / name
        if not path.exists() or path.read_bytes() != text.encode():
            write_text(path, text, mode=0o600)
            changed = True
    return changed


def write_certificate(folder: CommunityFolder, table: BrokerTable) -> None:
    """Anew if the host has changed. The old names stay, for the nodes that still use them."""
    hosts = [table.host, table.local_host, "localhost", LOOPBACK]
    certificate, key = folder.broker / "server.pem", folder.broker / "server.key"
    try:
        known = certificates.hosts_of(certificate.read_text()) if certificate.exists() else []
        if key.exists() and set(hosts) <= set(known):
            return
        authority = certificates.Credential(
            folder.authority.read_text(), (folder.broker / "ca.key").read_text()
        )
        issued = certificates.issue(authority, hosts + known)
    except ValueError:
        remedy = "Restore the folder from a backup. If only server.pem is damaged, delete it."
        raise InputError("a certificate or its key is damaged", file=folder.broker, remedy=remedy) from None
    key.unlink(missing_ok=True)  # If this is cut short, the next start sees that the pair is incomplete.
    write_text(certificate, issued.certificate)
    write_text(key, issued.key, mode=0o600)
