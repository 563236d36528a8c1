"""A node as a service: the agent, the real house, and its state on disk."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import closing

from broker.clock import Clock
from broker.link import Link
from broker.mqtt import MqttLink
from broker.shell import Shell
from feira.files.toml import toml_error
from feira.pilot.access import MEMBER, member_address
from feira.pilot.files.keys import read_key
from feira.pilot.files.node_file import NodeFolder
from feira.pilot.files.roster import market_clock
from feira.pilot.service import allowance, locked, stamp, until_one_ends, until_set_back
from node.agent import Agent
from node.devices import Battery
from node.hardware.discovery import Discovery, Status
from node.hardware.live import LiveHome
from node.hardware.wiring.recording import Recording
from node.planning.household import Household
from node.store import Store
from protocol import topics
from protocol.amounts import MICRO
from protocol.charter import Charter
from protocol.errors import InputError

log = logging.getLogger(__name__)

TEND_SECONDS = 1.0
SHOW_SECONDS = 5.0


class NodeService:
    """The drill gives it another `clock`, and a `tamper` that stands between the agent and its link."""

    # These exist while it runs.
    store: Store
    agent: Agent
    _series: Recording | None

    def __init__(
        self,
        folder: NodeFolder,
        *,
        clock: Clock | None = None,
        tamper: Callable[[Link], Link] = lambda link: link,
    ) -> None:
        self.folder, self._tamper = folder, tamper
        self.membership, self.file = folder.read_membership(), folder.read_settings()
        self.clock = clock or market_clock(self.membership.rehearsal)
        for name, control in self.file.control.present().items():
            if control.enabled and self.membership.rehearsal and clock is None:
                cause = "this community is a rehearsal, whose fast clock must steer no device"
                raise toml_error(folder.settings, ("control", name, "enabled"), cause, "Set enabled = false.")

    async def run(self, ready: Callable[[], None] = lambda: None) -> None:
        """Until cancelled. On its way out it hands the devices back."""
        with locked(self.folder.path, "node"), closing(Store(self.folder.state)) as self.store:
            self._series = self.folder.read_series(
                self.file, stored_charter(self.folder, self.store).timezone
            )
            self.file.check_against(self.file.preferences, self._series)
            read_key(self.folder.key)
            ready()
            while True:
                await self._session()

    async def _session(self) -> None:
        """Until the key is replaced, or the clock set back."""
        folder, file, store, member = self.folder, self.file, self.store, self.membership.member
        key_stamp, signer, charter = stamp([folder.key]), read_key(folder.key), stored_charter(folder, store)
        self.membership = folder.read_membership()
        home = LiveHome(
            file, file.preferences, charter.calendar, self.clock, series=self._series, snapshot=store.meter()
        )
        store.meter_state = home.snapshot
        agent = self.agent = Agent(charter, member, signer, file.preferences, home, store=store)
        address = member_address(self.membership, MEMBER, signer, file.broker)

        async def trade() -> None:
            async with MqttLink(
                address, topics.subscriptions(charter.id, member), must_connect=False
            ) as link:
                shell = Shell(agent, self._tamper(link), self.clock, messages_per_minute=allowance(charter))
                await until_one_ends(shell.run(), tend(shell))

        async def tend(shell: Shell) -> None:
            saved = False
            while stamp([folder.key]) == key_stamp:
                shell.messages_per_minute = allowance(agent.charter)
                if not saved and home.present(self.clock.now()):
                    # A new meter's first registers: were we to die now, its first slot would be lost.
                    saved = agent.outbox.save()
                await asyncio.sleep(TEND_SECONDS)
            log.info("the key was replaced")

        works = [home.run(), trade(), until_set_back(self.clock)]
        if file.discovery and file.discovery.enabled:
            discovery = Discovery(
                file.discovery,
                file.home_broker,
                community=charter.id,
                member=member,
                currency=charter.currency,
            )
            works += [discovery.run(), self._show(discovery)]
        try:
            await until_one_ends(*works)
        finally:
            agent.outbox.save()

    async def _show(self, discovery: Discovery) -> None:
        while True:
            discovery.update(status_of(self.agent.household, self.clock.now(), self.store.savings() / MICRO))
            await asyncio.sleep(SHOW_SECONDS)


def stored_charter(folder: NodeFolder, store: Store) -> Charter:
    charter = store.charter()
    if charter is None:
        raise InputError(
            "the node's state is empty",
            file=folder.state,
            remedy="Ask the operator to run feira enroll with --replace-key, and join again.",
        )
    return charter


def status_of(household: Household, now: float, savings: float) -> Status:
    plan, price = household.plan, household.price
    prices = [] if price is None else price.tolist()
    if plan is None:
        return Status(price=prices[0] if prices else None, savings=savings)
    calendar = household.charter.calendar
    hours, slot, step = plan.outlook.hours, calendar.slot_at(now), calendar.slot_seconds
    ahead = plan.net_kwh.copy()
    ahead[0] -= plan.outlook.metered_kwh
    net_kw = (ahead / hours).tolist()
    battery = plan.energy.get(Battery.name)
    return Status(
        price=prices[0] if prices else None,
        planned_net_kw=net_kw[0],
        planned_battery_kw=None if battery is None else float(battery[0] / hours[0]),
        savings=savings,
        plan=tuple(
            (slot + index * step, prices[index] if index < len(prices) else None, kw)
            for index, kw in enumerate(net_kw)
        ),
    )
