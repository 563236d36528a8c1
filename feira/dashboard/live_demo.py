"""`feira demo --live`: a simulation on a fast clock, behind the real dashboard."""

import asyncio
import json as json_format
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from feira.dashboard.serve import serve_dashboard
from feira.testbed.community import Community
from feira.testbed.period import choose_period
from feira.testbed.runs import run_to_end
from feira.testbed.simulation import open_simulation

SECONDS_PER_SLOT = 3.0
# Enough to fill the charts' day behind, and to arrive in the morning, when there is something to see.
HEAD_START_HOURS = 34


def run_live_demo(
    community: Community, *, broker: str = "embedded", port: int = 0, language: str = "en", json: bool = False
) -> None:
    """Prints the dashboard's addresses, and runs until interrupted."""

    def announce(url: str, members: dict[str, str]) -> None:
        # English is not forced, so that the browser's own language still counts.
        suffix = "" if language == "en" else f"&language={language}"
        url, members = url + suffix, {member: link + suffix for member, link in members.items()}
        if json:
            print(json_format.dumps({"url": url, "members": members}))
        else:
            member, link = next(iter(members.items()))
            print(f"The dashboard is at {url}\nWhat {member} sees:  {link}")
            print(f"These homes are generated. A slot passes every {SECONDS_PER_SLOT:g} s; Ctrl-C stops.")
        sys.stdout.flush()

    with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory(prefix="feira-") as folder:
        run_to_end(_show(community, Path(folder, "ledger.db"), broker, port, announce))


async def _show(
    community: Community,
    ledger: Path,
    broker: str,
    port: int,
    announce: Callable[[str, dict[str, str]], None],
) -> None:
    # Without a start, the days that a quick demo keeps as history are played too.
    period = choose_period(replace(community, start=None))
    async with open_simulation(period, ledger, broker=broker) as simulation:
        while simulation.slots_done < min(HEAD_START_HOURS / period.calendar.slot_hours, period.slots):
            await simulation.step()
        async with serve_dashboard(
            status=lambda: simulation.market.status(simulation.world.now()),
            ledger=ledger,
            secret=secrets.token_bytes(32),
            port=port,
            refresh_seconds=1,
            generated=community.generated,
        ) as dashboard:
            links = {member.id: dashboard.member_url(member.id) for member in community.members}
            announce(dashboard.operator_url, links)
            while simulation.slots_done < period.slots:
                await asyncio.sleep(SECONDS_PER_SLOT)
                await simulation.step()
            print("The last day is over. The pages stay up until you press Ctrl-C.", file=sys.stderr)
            await asyncio.Event().wait()
