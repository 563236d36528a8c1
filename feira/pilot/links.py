"""The dashboard's private links."""

import secrets

from coordinator.ledger.records import NO_NODE
from feira.pilot.files.keys import read_key, write_key
from feira.pilot.files.operator import CommunityFolder, DashboardTable
from feira.pilot.service import locked
from feira.web.access import base_url, member_path, operator_path
from protocol.signing import Signer


def dashboard_secret(folder: CommunityFolder) -> bytes:
    """Made when it is missing. So deleting it ends every link, from the coordinator's next start."""
    with locked(folder.path, "roster", wait=True):
        if not folder.dashboard_secret.exists():
            write_key(folder.dashboard_secret, Signer(secrets.token_bytes(32)))
    return read_key(folder.dashboard_secret).seed


def dashboard_links(folder: CommunityFolder, table: DashboardTable) -> tuple[str, dict[str, str]]:
    """The operator's, and each member's."""
    secret, base = dashboard_secret(folder), table.url or base_url(table.listen, table.port)
    seats, main_meter = folder.read_roster().members.items(), folder.read_settings().sharing.main_meter
    members = {
        member: base + member_path(secret, member, seat.node.key if seat.node else NO_NODE)
        for member, seat in seats
        if member != main_meter
    }
    return base + operator_path(secret), members
