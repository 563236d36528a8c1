"""Tells the operator, by a webhook, what has been wrong for a while, and when it is right again."""

import asyncio
import logging
import time

import httpx

from coordinator.market import Status
from feira.pilot.files.operator import AlertsTable

log = logging.getLogger(__name__)

TIMEOUT_SECONDS, RETRY_SECONDS = 10.0, 60.0
MENDED_SECONDS = 300.0  # A fault that comes and goes is one fault.
MOST_NAMED = 10

Trouble = tuple[str | None, str]  # A member, or None for the community; and what is wrong.


def troubles(status: Status) -> set[Trouble]:
    found: set[Trouble] = {(None, flag) for flag in status.flags}
    if status.ledger_error:
        found.add((None, "the ledger cannot be written"))
    if status.main_meter_silent:
        found.add((status.charter.sharing.main_meter, "the main meter is silent, so nothing is shared"))
    for name, member in status.members.items():
        found |= {(name, f"flagged: {flag}") for flag in member.flags}
        found |= {(name, f"{part} fault") for part in member.faults or ()}
        if member.presence == "silent" and name != status.charter.sharing.main_meter:
            found.add((name, "silent"))
    return found


class Watch:
    def __init__(self) -> None:
        self._seen: dict[Trouble, tuple[float, float]] = {}  # When first, and when last.
        self._told: set[Trouble] = set()
        self._retry_at, self._failing = 0.0, False

    async def tell(self, status: Status, table: AlertsTable) -> None:
        now = status.now
        self._seen = {
            trouble: times for trouble, times in self._seen.items() if now - times[1] < MENDED_SECONDS
        }
        self._seen |= {trouble: (self._seen.get(trouble, (now,))[0], now) for trouble in troubles(status)}
        due = {
            trouble
            for trouble, (first, last) in self._seen.items()
            if last - first >= 60 * table.after_minutes
        }
        if due == self._told or time.monotonic() < self._retry_at:
            return
        lasting = sorted(due, key=lambda trouble: (trouble[0] or "", trouble[1]))
        body = {
            "version": 1,
            "community": status.charter.name,
            "text": _text(status.charter.name, lasting),
            "problems": [
                {"member": member, "problem": problem, "since": int(self._seen[member, problem][0])}
                for member, problem in lasting
            ],
        }
        if fault := await _post(table.webhook.get_secret_value(), body):
            log.log(logging.DEBUG if self._failing else logging.WARNING, "the webhook of [alerts] %s", fault)
            self._retry_at = time.monotonic() + RETRY_SECONDS
        else:
            self._told = due
        self._failing = fault is not None


def _text(community: str, lasting: list[Trouble]) -> str:
    named = [f"{member}: {problem}" if member else problem for member, problem in lasting[:MOST_NAMED]]
    more = f"; and {len(lasting) - MOST_NAMED} more" if len(lasting) > MOST_NAMED else ""
    text = f"feira, {community}: {'; '.join(named) or 'all is well again'}{more}."
    # Chat services read these as links and mentions.
    return text.translate({ord("<"): "‹", ord(">"): "›", ord("@"): "＠", ord("["): "(", ord("]"): ")"})


async def _post(url: str, body: object) -> str | None:
    """What went wrong, without the address, which is a secret."""
    try:
        async with (
            asyncio.timeout(TIMEOUT_SECONDS),
            httpx.AsyncClient(timeout=None) as client,
            client.stream("POST", url, json=body) as response,
        ):
            return None if response.is_success else f"answered with status {response.status_code}"
    except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
        return f"cannot be reached ({type(error).__name__})"
