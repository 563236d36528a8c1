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
from feira.pilot.showing import status_of, write_faults
from node.agent import Agent
from node.devices import Battery
from node.hardware.discovery import Discovery
from node.hardware.earnings import Earnings
from node.hardware.live import LiveHome
from node.hardware.weather import WeatherService
from node.hardware.wiring.recording import Recording
from node.planning.irradiance import Irradiance
from node.planning.sky import Sky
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
            file,
            file.preferences,
            charter.calendar,
            self.clock,
            series=self._series,
            snapshot=store.meter(),
            writes_left=store.extra("writes_left"),
            uses=store.extra("uses"),
            connection_kw=charter.roster[member].connection_kw if member in charter.roster else None,
        )
        store.meter_state, store.extras["writes_left"] = home.snapshot, home.writes_left
        agent = self.agent = Agent(
            charter,
            member,
            signer,
            file.preferences,
            home,
            store=store,
            steer_in_shadow=file.steer_in_shadow,
            soundness=home.soundness,
        )
        if habits := agent.household.habits:
            for name, learnt in (store.extra("habits") or {}).items():
                if name in habits:
                    habits[name].restore(learnt)
            store.extras["habits"] = lambda: {name: habit.snapshot() for name, habit in habits.items()}
            store.extras["uses"] = home.uses
        address = member_address(self.membership, MEMBER, signer, file.broker)

        async def trade() -> None:
            async with MqttLink(
                address, topics.subscriptions(charter.id, member), must_connect=False
            ) as link:
                shell = Shell(agent, self._tamper(link), self.clock, messages_per_minute=allowance(charter))
                await until_one_ends(shell.run(), tend(shell))

        async def tend(shell: Shell) -> None:
            saved, told = False, None
            while stamp([folder.key]) == key_stamp:
                shell.messages_per_minute = allowance(agent.charter)
                if not saved and home.present(self.clock.now()):
                    # A new meter's first registers: were we to die now, its first slot would be lost.
                    saved = agent.outbox.save()
                faults = home.lasting_faults()
                if told != (told := [(fault.subject, fault.remedy) for fault in faults]):
                    write_faults(folder, faults)
                await asyncio.sleep(TEND_SECONDS)
            log.info("the key was replaced")

        works = [home.run(), trade(), until_set_back(self.clock)]
        if file.weather:
            works.append(WeatherService(file.weather, folder.weather, self.clock, self._take_weather).run())
        earnings = None
        if file.battery and (control := file.control.present().get(Battery.name)) and control.enabled:
            earnings = Earnings(file.battery, store.extra("earnings"))
            store.extras["earnings"] = earnings.snapshot
            works.append(self._reckon(earnings, home))
        if file.discovery and file.discovery.enabled:
            discovery = Discovery(
                file.discovery,
                file.home_broker,
                community=charter.id,
                member=member,
                currency=charter.currency,
                battery=earnings is not None,
            )
            works += [discovery.run(), self._show(discovery, earnings)]
        try:
            await until_one_ends(*works)
        finally:
            agent.outbox.save()

    def _take_weather(self, irradiance: Irradiance) -> None:
        household = self.agent.household
        household.sky = Sky(household.history, irradiance)

    async def _reckon(self, earnings: Earnings, home: LiveHome) -> None:
        while True:
            now, charter = self.clock.now(), self.agent.charter
            slot = charter.calendar.slot_at(now)
            earnings.note(now, home.storage(Battery.name, now), *self.agent.household.prices.at(slot))
            # Receipts come for the slot before.
            earnings.note_savings(self.store.savings() / MICRO, paid=slot > (self.agent.shadow_until or 0))
            await asyncio.sleep(TEND_SECONDS)

    async def _show(self, discovery: Discovery, earnings: Earnings | None) -> None:
        while True:
            savings, earned = self.store.savings() / MICRO, round(earnings.earned, 3) if earnings else None
            discovery.update(status_of(self.agent.household, self.clock.now(), savings, earned))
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
