"""Health checks for a node's folder or a community's. They are safe beside the running services."""

import asyncio
import json
import shlex
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from broker.certificates import validity
from broker.clock import WallClock
from broker.mosquitto import find_mosquitto
from broker.mqtt import Address, MqttLink, Refused
from feira.pilot import access
from feira.pilot.files.keys import read_key
from feira.pilot.files.node_file import NodeFolder
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import market_clock
from feira.pilot.node_service import stored_charter
from feira.pilot.service import check_owner, is_running, locked
from feira.pilot.showing import read_faults
from node.devices import Battery, Car
from node.hardware.checkup import check_hardware
from node.hardware.commissioning import commission
from node.hardware.controls.ocpp import OcppControl
from node.hardware.meters.dsmr import DsmrMeter
from node.hardware.meters.replay import ReplayMeter
from node.hardware.plausibility import oversized
from node.hardware.wiring.faults import Finding
from node.hardware.wiring.recording import Recording
from node.store import Store
from protocol.errors import InputError

PULSE_PATIENCE_SECONDS = 15.0
SKEW_SECONDS = 2.0  # A round's length. Under p2p each node keeps the rounds by its own clock.
LEAST_FREE_MB = 50
RENEWAL = timedelta(days=90)
SET_THE_CLOCK = "Switch on time synchronisation, here and at the coordinator: sudo timedatectl set-ntp true."


async def examine(path: Path, seconds: float, *, steer: bool = False) -> list[Finding]:
    home = path.parent if path.suffix == ".toml" else path
    if CommunityFolder(home).roster.is_file():
        check_owner(home)
        if steer:
            raise InputError("a community has no battery to steer", file=path, remedy="Name a node's folder.")
        return await examine_community(CommunityFolder(home), seconds)
    if NodeFolder(home).membership.is_file():
        check_owner(home)
        return await (commission_node if steer else examine_node)(NodeFolder(home), seconds)
    raise InputError(
        "this is neither a node's folder nor a community's",
        file=path,
        remedy="Name the folder that feira join or feira init made.",
    )


async def examine_node(folder: NodeFolder, seconds: float) -> list[Finding]:
    findings: list[Finding] = []
    membership, file, charter, shadow = folder.read_membership(), None, None, None
    clock = market_clock(membership.rehearsal)
    with _checking("settings", findings):
        file = folder.read_settings()
        findings.append(Finding("settings", True, f"{folder.settings} is valid"))
    findings += [_secrets([folder.key, folder.settings, folder.state]), _disk(folder.path)]
    findings.append(_certificate(membership.authority))
    with _checking("state", findings), closing(Store(folder.state, read_only=True)) as store:
        charter = stored_charter(folder, store)
        findings.append(_backlog(len(store.filings())))
        shadow = None if (until := store.shadow_until()) is None else clock.now() < until
    with _checking("key", findings):
        address = access.member_address(
            membership, access.DOCTOR, read_key(folder.key), file.broker if file else None
        )
        remedies = (
            "Check the network, and ask the operator whether the broker runs and its port is open.",
            "The member was removed, or its key replaced. Ask the operator for a new invitation.",
        )
        topic = access.pulse_topic(membership.community)
        if pulse := await _listen(address, topic, seconds, remedies, findings):
            findings.append(_clock(clock, pulse["now"] + (time.time() - pulse["heard"]) * clock.speed))
            shadow = pulse.get("shadow")
    running = is_running(folder.path, "node")
    start = None if running else "Start it: sudo systemctl start feira-node, or feira node."
    findings.append(Finding("node", True, "running" if running else "not running", start))
    if file and any(control.enabled for control in file.control.present().values()):
        findings.append(_steering(shadow, file.steer_in_shadow))
    if running:
        findings += [replace(fault, subject=f"running {fault.subject}") for fault in read_faults(folder)]
    if file and charter:
        listed = charter.roster.get(membership.member)
        findings += oversized(file.preferences, file.meter, listed.connection_kw if listed else None)
        with _checking("meter", findings):
            series = folder.read_series(file, charter.timezone)
            stop = "To check it, stop the node first. The node's log shows its faults too."
            taken = running and isinstance(file.meter, DsmrMeter)
            if taken:  # A P1 port has one reader. A blank takes its place, and the rest is checked.
                file = file.model_copy(update={"meter": ReplayMeter(kind="replay")})
                series = Recording(0, 3600, [0], [0])
                findings.append(Finding("meter", True, "the P1 port is left to the running node", stop))
            if running and isinstance(file.control.present().get(Car.name), OcppControl):
                file = file.model_copy(update={"control": file.control.model_copy(update={Car.name: None})})
                findings.append(Finding("control.car", True, "the charger is left to the running node", stop))
            checked = await check_hardware(
                file, file.preferences, charter.timezone, clock, series=series, seconds=seconds, watch=True
            )
            findings += [finding for finding in checked if not (taken and finding.subject == "meter")]
    return findings


async def commission_node(folder: NodeFolder, seconds: float) -> list[Finding]:
    """It holds the node's lock, so that two never steer at once."""
    file = folder.read_settings()
    control = file.control.present().get(Battery.name)
    if file.battery is None or control is None or not (file.meter.sees_devices and file.meter.has_power):
        cause = "the test needs [battery], [control.battery] and a real [meter] that gives power"
        raise InputError(cause, file=folder.settings, remedy="See docs/control.md.")
    with locked(folder.path, "node"):
        with closing(Store(folder.state, read_only=True)) as store:
            timezone = stored_charter(folder, store).timezone
        return await commission(file, file.battery, timezone, WallClock(), seconds)


async def examine_community(folder: CommunityFolder, seconds: float) -> list[Finding]:
    from coordinator.ledger import Books
    from feira.pilot.charters import SettingsReader, stale_prices

    findings: list[Finding] = []
    roster, file = folder.read_roster(), None
    now = market_clock(roster.rehearsal).now()
    with _checking("settings", findings):
        settings = SettingsReader(folder).read()
        file, rules = settings.file, settings.rules_at(now)
        findings.append(Finding("settings", True, f"{folder.settings} is valid"))
        check = "Compare the tariff with a bill from the utility."
        findings += [Finding("prices", True, text, check) for text in settings.warnings]
        if warning := stale_prices(rules, now):
            findings.append(Finding("prices", False, warning, "Add the coming days' prices to the file."))
        if strangers := sorted({end for link in file.link for end in link.between} - roster.seats.keys()):
            detail = f"a link names {', '.join(strangers)}, and is ignored"
            findings.append(Finding("links", True, detail, "Use the ids of feira enroll --list."))
    private = [folder.key, folder.roster, folder.dashboard_secret, folder.ledger, folder.notes]
    private += [folder.broker / name for name in ("ca.key", "server.key", "passwords")]
    findings += [_secrets(private), _disk(folder.path)]
    with _checking("certificates", findings):
        findings.append(_certificate((folder.broker / "server.pem").read_text(errors="replace")))
    with _checking("mosquitto", findings):
        findings.append(Finding("mosquitto", True, find_mosquitto()))
    if folder.ledger.exists() or roster.joined:
        with _checking("ledger", findings), Books(folder.ledger) as books, books.snapshot():
            head = books.head()
            findings.append(Finding("ledger", True, f"{head.record + 1} records"))
            if (span := books.span()) and now < span[1]:
                findings.append(Finding("clock", False, "it is behind the last settled slot", SET_THE_CLOCK))
    findings += _synchronisation()
    if file:
        with _checking("key", findings):
            address = access.operator_address(folder, file, access.DOCTOR, read_key(folder.key))
            remedies = (
                "Start it: sudo systemctl start feira-broker, or feira broker.",
                "Another community's broker has this port, or coordinator.key is not this community's.",
            )
            if report := await _listen(
                address, access.report_topic(roster.community), seconds, remedies, findings
            ):
                findings += _market(
                    report, {m for m, seat in roster.seats.items() if time.time() < seat.muted_until}
                )
    return findings


@contextmanager
def _checking(subject: str, findings: list[Finding]) -> Iterator[None]:
    """One fault must not hide the others."""
    typed = subject in ("settings", "meter")
    remedy = "Correct the file, and check again." if typed else "Correct it, or restore it from a backup."
    try:
        yield
    except InputError as error:
        cause = str(InputError(error.cause, file=error.file, line=error.line))
        findings.append(Finding(subject, False, cause, error.remedy or remedy))
    except OSError as error:
        findings.append(Finding(subject, False, str(error), remedy))


async def _listen(
    address: Address, topic: str, seconds: float, remedies: tuple[str, str], findings: list[Finding]
) -> dict[str, Any] | None:
    """The coordinator's next word on a topic. `remedies` are for an absent broker and a refusing one."""
    try:
        async with MqttLink(address, [topic]) as link:
            findings.append(Finding("broker", True, f"logged in to {address}"))
            with suppress(TimeoutError):
                async with asyncio.timeout(min(max(seconds, 3), PULSE_PATIENCE_SECONDS)):
                    _, payload = await anext(link.messages())
                assert isinstance(payload, bytes)
                findings.append(Finding("coordinator", True, "running"))
                return dict(json.loads(payload), heard=time.time())
        remedy = "The operator starts it: sudo systemctl start feira-coordinator, or feira coordinator."
        findings.append(Finding("coordinator", False, "silent", remedy))
    except Refused:
        findings.append(Finding("broker", False, f"{address} refuses the login", remedies[1]))
    except InputError as error:
        remedy = remedies[0]
        if "not yet valid" in error.cause or "has expired" in error.cause:
            remedy = SET_THE_CLOCK
        elif "CERTIFICATE_VERIFY_FAILED" in error.cause:
            remedy = "This is not the community's broker, or not under the name in its [broker] table."
        findings.append(Finding("broker", False, error.cause, remedy))
    return None


def _clock(clock: WallClock, theirs: float) -> Finding:
    skew = (clock.now() - theirs) / clock.speed
    if abs(skew) <= SKEW_SECONDS:
        return Finding("clock", True, f"within {SKEW_SECONDS:g} s of the coordinator's")
    detail = f"{abs(skew):.0f} s {'ahead of' if skew > 0 else 'behind'} the coordinator's"
    return Finding("clock", False, detail, SET_THE_CLOCK)


def _synchronisation() -> list[Finding]:
    """The coordinator's clock has no other to be held against, so we ask systemd, where there is one."""
    with suppress(OSError, subprocess.SubprocessError):
        command = ["timedatectl", "show", "--property=NTPSynchronized", "--value"]
        if (
            subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout.strip()
            == "yes"
        ):
            return [Finding("clock", True, "synchronised")]
        return [Finding("clock", False, "not synchronised", SET_THE_CLOCK)]
    detail = f"it reads {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC, and may not be synchronised"
    return [Finding("clock", True, detail, "Compare it with a clock that is.")]


def _certificate(text: str) -> Finding:
    try:
        start, end = validity(text)
    except ValueError:
        return Finding("certificates", False, "damaged", "Delete broker/server.pem, and restart the broker.")
    now = datetime.now(UTC)
    if now < start:
        return Finding("certificates", False, f"not valid before {start:%Y-%m-%d}", SET_THE_CLOCK)
    remedy = "If today's date is right, the community must be founded anew." if now > end - RENEWAL else None
    return Finding("certificates", now < end, f"valid until {end:%Y-%m-%d}", remedy)


def _secrets(paths: list[Path]) -> Finding:
    exposed = [str(path) for path in paths if path.exists() and path.stat().st_mode & 0o077]
    if exposed:
        return Finding("secrets", False, "others may read them", f"Run: chmod 600 {shlex.join(exposed)}")
    return Finding("secrets", True, "readable by their owner only")


def _disk(folder: Path) -> Finding:
    free = shutil.disk_usage(folder).free // 10**6
    enough = free >= LEAST_FREE_MB
    return Finding("disk", enough, f"{free:,} MB free", None if enough else "Free some space.")


def _steering(shadow: bool | None, opted_in: bool) -> Finding:
    cost = "Nobody pays you for that while bills are shadow bills, and it can raise your utility bill."
    if shadow is None:
        detail = "for the neighbours too; the coordinator has not said whether bills are payable"
        return Finding("steering", True, detail, f"{cost} Ask the operator to update feira.")
    if not shadow:
        return Finding("steering", True, "for the neighbours too, since bills are payable")
    if opted_in:
        return Finding("steering", True, "for the neighbours too, by `steer_in_shadow`", cost)
    return Finding("steering", True, "for this home only, since bills are shadow bills")


def _backlog(slots: int) -> Finding:
    remedy = "They are sent once the node and the coordinator can reach each other." if slots > 2 else None
    return Finding("state", True, f"slots awaiting a receipt: {slots}", remedy)


def _market(report: dict[str, Any], muted: set[str]) -> list[Finding]:
    findings = []
    if report["ledger_error"]:
        detail = f"stopped: {report['ledger_error']}"
        findings.append(Finding("settlement", False, detail, "Nodes keep their readings meanwhile."))
    if "price jump" in report.get("flags", ()):
        remedy = "If it was mistyped, mend community.toml, and then the books with feira ledger reprice."
        findings.append(
            Finding("tariff", False, "a price has jumped about tenfold or more within the last day", remedy)
        )
    if "ledger restored" in report.get("flags", ()):
        remedy = "Enter again what was closed, corrected or paid after that backup."
        findings.append(
            Finding("ledger", True, "it was restored, and nodes are filing again what it lost", remedy)
        )
    if report.get("main_meter_silent"):
        remedy = "Run feira doctor on its node. If it has none, enrol the id of [sharing] main_meter."
        findings.append(Finding("main meter", False, "silent, so nothing is shared", remedy))
    if old := [member for member, status in report["members"].items() if status.get("must_update")]:
        detail = f"the nodes of {', '.join(old)} are of release 0.1, which cannot plan under these rules"
        remedy = "Ask their owners to update feira. Meanwhile they are settled on their meters."
        findings.append(Finding("updates", False, detail, remedy))
    if report.get("shadow"):
        detail = "devices serve only their own homes, since bills are shadow bills"
        if steering := [member for member, status in report["members"].items() if status["steers_in_shadow"]]:
            remedy = "Their owners bear the cost. Unless they have opted in, ask them to update feira."
            findings.append(
                Finding("steering", True, f"{detail}; but not those of {', '.join(steering)}", remedy)
            )
        else:
            findings.append(Finding("steering", True, detail))
    elif "shadow" in report:
        findings.append(Finding("steering", True, "for the neighbours too, since bills are payable"))
    for member, status in report["members"].items():
        subject, flags = f"member {member}", [*status["flags"], *(["muted"] if member in muted else [])]
        if flags:
            remedy = "Talk to the member, correct its --connection-kw, or remove it with feira enroll."
            findings.append(Finding(subject, False, f"flagged: {', '.join(flags)}", remedy))
        elif faults := status.get("faults"):
            detail = f"{status['presence']}, with a fault of its {' and '.join(faults)}"
            findings.append(Finding(subject, False, detail, "Ask the member to run feira doctor."))
        else:
            remedy = "If that lasts, ask the member to run feira doctor."
            findings.append(
                Finding(subject, True, status["presence"], None if status["presence"] == "online" else remedy)
            )
    return findings
