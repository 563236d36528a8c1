"""The coordinator as a service: the market, enrolment, the dashboard, and files that change under it."""

import asyncio
import json
import logging
import math
import time
from collections.abc import Callable
from contextlib import closing, suppress

from broker.clock import Clock
from broker.link import Link
from broker.mqtt import MqttLink
from broker.shell import Shell
from coordinator.ledger import Ledger, LedgerError
from coordinator.market import Market
from coordinator.notes import Notes
from coordinator.registry import Dates
from feira.dashboard.serve import serve_dashboard
from feira.pilot import access, enrolment
from feira.pilot.alerts import Watch
from feira.pilot.charters import (
    SettingsReader,
    compose,
    dates_of,
    for_nodes,
    next_change,
    next_revision,
    stale_prices,
    terms_for_nodes,
)
from feira.pilot.files.ledger import open_or_create, own_key
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import market_clock
from feira.pilot.links import dashboard_secret
from feira.pilot.service import POLL_SECONDS, Watched, allowance, locked, until_one_ends, until_set_back
from protocol import topics
from protocol.calendar import DAY
from protocol.charter import Charter
from protocol.errors import Dropped, InputError
from protocol.messages import NEVER, Announcement, Health

log = logging.getLogger(__name__)

PULSE_SECONDS = 2.0
MUTING_SECONDS = 2 * POLL_SECONDS  # Until the broker has taken up a mute.
SHEDDING_SECONDS = 30  # A flood that lasts longer was not muted, and reconnecting only adds to the harm.
DASHBOARD_RETRY_SECONDS = 600


class CoordinatorService:
    """The drill gives it another `clock`, and a `tamper` that stands between the market and its link."""

    # These exist while it runs.
    ledger: Ledger
    market: Market
    _notes: Notes
    _shell: Shell
    _mqtt: MqttLink
    _link: Link

    def __init__(
        self,
        folder: CommunityFolder,
        *,
        dashboard: bool = True,
        clock: Clock | None = None,
        tamper: Callable[[Link], Link] = lambda link: link,
    ) -> None:
        self.folder, self._tamper = folder, tamper
        reader = SettingsReader(folder)
        self.roster = Watched(folder.read_roster, lambda: [folder.roster], atomic=True)
        self.settings = Watched(reader.read, reader.paths)
        self.clock = clock or market_clock(self.roster.value.rehearsal)
        self.dashboard = dashboard and self.settings.value.file.dashboard.enabled
        self._signer = own_key(folder, self.roster.value)
        self._revision, self._renew_at, self._dates = 0, math.inf, Dates()
        self._shadow_until = NEVER
        self._muted_at: dict[str, float] = {}

    async def run(self, ready: Callable[[], None] = lambda: None) -> None:
        """Until cancelled."""
        community, file = self.roster.value.community, self.settings.value.file

        def link(role: str, subscriptions: list[str]) -> MqttLink:
            address = access.operator_address(self.folder, file, role, self._signer)
            return MqttLink(address, subscriptions, must_connect=False)

        with (
            locked(self.folder.path, "coordinator"),
            open_or_create(self.folder, self.roster.value, self._compose(0), self._signer) as self.ledger,
            closing(Notes(community, self.folder.notes)) as self._notes,
        ):
            async with (
                link(access.COORDINATOR, topics.subscriptions(community, None)) as market_link,
                link(access.REGISTRAR, [access.join_topic(community, None)]) as registrar,
            ):
                self._mqtt, self._link = market_link, self._tamper(market_link)
                self._open_market()
                ready()
                works = [self._trade(), self._enrol(registrar), self._pulse(registrar), self._alert()]
                await until_one_ends(*works, *([self._show()] if self.dashboard else []))

    def _open_market(self) -> None:
        now, dates = self.clock.now(), dates_of(self.settings.value, self.roster.value)
        self.market = Market(
            self._compose(0), self._signer, self.ledger, now=now, dates=dates, notes=self._notes
        )
        self._shell = Shell(self.market, self._link, self.clock)
        self._announce()

    def _compose(self, revision: int) -> Charter:
        return compose(self.settings.value, self.roster.value, revision, self.clock.now())

    def _announce(self) -> None:
        now, self._revision = self.clock.now(), next_revision(self.folder, self._revision)
        settings, roster = self.settings.value, self.roster.value
        charter, dates = compose(settings, roster, self._revision, now), dates_of(settings, roster)
        self.market.amend(charter, now, dates)
        self._shell.messages_per_minute = allowance(charter)
        self._shadow_until = self._first_payable()
        self._shell.send(
            [
                *terms_for_nodes(charter, now),
                Announcement(
                    charter=for_nodes(charter, now), shadow_until=self._shadow_until, takes=(Health.kind,)
                ),
            ]
        )
        self._dates = dates
        self._renew_at = min(
            next_change(settings, roster, now), now + DAY if charter.tariff.all_series else math.inf
        )
        for text in settings.warnings:
            log.warning("%s", text)
        if warning := stale_prices(charter, now):
            log.warning("%s", warning)

    def _first_payable(self) -> int:
        """Another process confirms the netting, so the ledger must be asked."""
        try:
            since = self.ledger.netted_since()
        except LedgerError:
            return self._shadow_until
        return NEVER if since is None else since

    async def _trade(self) -> None:
        while True:
            await until_one_ends(self._shell.run(), self._follow_files(), until_set_back(self.clock))
            self._open_market()

    async def _follow_files(self) -> None:
        changed, retry_at = False, 0.0
        while True:
            await asyncio.sleep(POLL_SECONDS)
            self._mute_flooders()
            if any([await self.roster.refresh(), await self.settings.refresh()]):
                charter = self.market.charter
                dates = dates_of(self.settings.value, self.roster.value)
                changed = self._compose(charter.revision) != charter or dates != self._dates
            changed |= self._first_payable() != self._shadow_until
            if (changed or self.clock.now() >= self._renew_at) and time.monotonic() >= retry_at:
                try:
                    self._announce()
                    changed = False
                    log.info("announced the charter, with %d members", len(self.market.charter.members))
                except LedgerError as error:
                    log.error("a change of members or terms must wait: %s", error)
                    retry_at = time.monotonic() + 10

    def _mute_flooders(self) -> None:
        """Ignoring a flood is not enough: others' messages would queue behind it."""
        flooders, self._shell.flooders = self._shell.flooders, set()
        now = time.monotonic()
        for member in flooders:
            since = now - self._muted_at.get(member, -math.inf)
            if since > enrolment.MUTE_SECONDS:
                self._muted_at[member] = now
                try:
                    enrolment.mute(self.folder, member)
                    log.warning("member %s floods the broker, and is muted for a while", member)
                except (OSError, InputError) as error:
                    log.error("cannot mute %s: %s", member, error)
            elif MUTING_SECONDS < since < SHEDDING_SECONDS:
                # The broker has stopped it by now, so this is the backlog, which could take minutes to read.
                self._mqtt.shed()

    async def _enrol(self, link: MqttLink) -> None:
        async for _, payload in link.messages():
            assert isinstance(payload, bytes)
            try:
                with suppress(Dropped):
                    slot = self.ledger.unsettled_from(self.market.charter.calendar.slot_at(self.clock.now()))
                    log.info("%s has joined", enrolment.admit(self.folder, self.roster.value, payload, slot))
            except (OSError, InputError) as error:
                log.error("cannot admit a member: %s", error)
            await asyncio.sleep(0.01)  # The market goes first, however many requests there are.

    async def _pulse(self, link: MqttLink) -> None:
        community = self.roster.value.community
        while True:
            await link.connected.wait()
            status = self.market.status(self.clock.now())
            pulse = {"version": 1, "now": status.now, "shadow": status.now < self._shadow_until}
            report = pulse | {
                "ledger_error": status.ledger_error,
                "flags": status.flags,
                "main_meter_silent": status.main_meter_silent,
                "members": {
                    member: {
                        "presence": each.presence,
                        "flags": each.flags,
                        "faults": each.faults,
                        "steers_in_shadow": each.steers_in_shadow,
                        "must_update": each.must_update,
                    }
                    for member, each in status.members.items()
                },
            }
            link.publish(access.pulse_topic(community), json.dumps(pulse).encode())
            link.publish(access.report_topic(community), json.dumps(report).encode())
            await asyncio.sleep(PULSE_SECONDS)

    async def _alert(self) -> None:
        watch = Watch()
        while True:
            await asyncio.sleep(PULSE_SECONDS)
            if table := self.settings.value.file.alerts:
                await watch.tell(self.market.status(self.clock.now()), table)

    async def _show(self) -> None:
        table = self.settings.value.file.dashboard
        while True:
            try:
                async with serve_dashboard(
                    status=lambda: self.market.status(self.clock.now()),
                    ledger=self.folder.ledger,
                    secret=dashboard_secret(self.folder),
                    host=table.listen,
                    port=table.port,
                ) as site:
                    log.info("the dashboard is at %s; feira enroll --links prints the ways in", site.address)
                    await asyncio.Event().wait()
            except (OSError, InputError) as error:
                log.error("the market runs without its dashboard: %s", error)
            await asyncio.sleep(DASHBOARD_RETRY_SECONDS)
