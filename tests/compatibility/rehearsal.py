"""Writes a new release's folder, given its `settings/`: python -m tests.compatibility.rehearsal 0.3

The real market and commands keep a few hours of books on each of four days, each day under other rules. On
the last, the roof has a real node, with made-up devices. Whatever a release can newly store or send belongs
here, and `check_coverage` names what is missing.
"""

import asyncio
import json
import shutil
import sys
import tempfile
from contextlib import chdir, suppress
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import AsyncMock

from coordinator.ledger.backup import back_up
from coordinator.ledger.records import BODIES, SlotBody
from feira.pilot import enrolment
from feira.pilot.charters import for_nodes, next_revision, terms_for_nodes
from feira.pilot.files.invitation import read_invitation
from feira.pilot.files.keys import read_key, write_key
from feira.pilot.files.node_file import NodeFolder
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.stored import write_stored
from feira.pilot.showing import write_faults
from node.hardware.controls.base import DeviceState
from node.hardware.meters.base import Sample
from node.hardware.weather import WeatherService
from node.hardware.wiring.faults import Finding
from node.store import Store
from protocol import messages as say
from protocol import topics, wire
from protocol.errors import Dropped
from protocol.evidence import Reading, Trade
from protocol.signing import Signer
from tests.compatibility.offline import feira_json, node_at_rest
from tests.compatibility.surface import write_surface
from tests.feira.treasury.month import Month
from tests.parties import HOUR

LEDGER = "community/ledger.db"
KEYS = {"flat": Signer.generate(), "roof": Signer.generate()}
WH = {"flat": (1500, 0), "roof": (100, 2600)}
BASICS = 'name = "street"\ntimezone = "Europe/Lisbon"\ncurrency = "EUR"\nhorizon_hours = 4\n'
TARIFF = "tariff = { buy = 0.32, sell = 0.08, local_fee = 0.02 }\npace = { rebalance_seconds = 1800 }\n"


def at(day, hour=0):
    return int(datetime(2025, 3, day, hour, tzinfo=UTC).timestamp())


def run(command):
    return feira_json(*command.split())


def keep(name, value):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(json.dumps(value, indent=1) + "\n")


def download(name, day, hours, **kwh):
    rows = [f"2025-03-{day:02} {hour:02}:00,{','.join(map(str, kwh.values()))}\n" for hour in hours]
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(f"timestamp,{','.join(kwh)}\n" + "".join(rows))


def rule(month, day, rules):
    month.folder.settings.write_text(rules)
    month.now = at(day)
    month.restart()
    month.now = at(day, 10)


def file_hour(month, registers=WH, **fields):
    month.now += HOUR
    for member, wh in registers.items():
        month.file(member, month.now - HOUR, *wh, **fields)
    month.market.bookkeeper.tick(month.now + 300)


def negotiate(month):
    told = month.market.tick(month.now)
    while call := next((each for each in told if isinstance(each, say.Call)), None):
        told, beat = [], {"slot": call.slot, "negotiation": call.negotiation, "round": call.round}
        for member, net_kwh in (("flat", 1.8), ("roof", -2.0)):
            with suppress(Dropped):
                proposal = say.Proposal(member=member, net_kwh=[net_kwh] * 4, weight=0, **beat)
                told += month.market.receive(proposal, month.now)
        told = told or month.market.tick(month.market.host.wake_at)


def found():
    run("init community --timezone Europe/Lisbon --currency EUR --buy 0.32 --sell 0.08 --slot-minutes 60")
    folder = CommunityFolder(Path("community"))
    for member in ("shop", *KEYS):
        run(f"enroll {member} --dir community --connection-kw 17 --out {member}.invitation")
        invitation = read_invitation(f"{member}.invitation")
        invited, key = Signer(bytes.fromhex(invitation.seed)), KEYS.get(member) or Signer.generate()
        request = enrolment.JoinRequest.make(invitation.membership, invited, key).model_dump_json()
        if member in KEYS:
            enrolment.admit(folder, folder.read_roster(), request.encode(), at(3, 10))
        else:  # It stays invited, and its request is yet to come.
            Path("join.json").write_text(request + "\n")
    Path("roof.invitation").rename("invitation.txt")
    run("enroll flat --dir community --name Upstairs")
    return Month(folder, at(3), KEYS)


def trade_among_peers(month):
    rule(month, 3, BASICS + TARIFF + 'mechanism = "p2p"')
    trade = Trade(slot=month.now, seller="roof", buyer="flat", energy_wh=1000, price=190_000)
    for member, key in KEYS.items():
        trade = trade.signed(month.charter.id, member, key)
    file_hour(month, trades=(trade,))
    file_hour(month, estimated=True)
    file_hour(month, WH | {"flat": (90_000, 0)})
    file_hour(month)
    month.file("flat", month.now - HOUR, 4000, 0, revision=1)
    month.market.bookkeeper.tick(month.now + 300)
    download("flat.csv", 3, range(11, 14), import_kwh=2.7)
    run(f"ledger correct {LEDGER} flat.csv --member flat --start 2025-03-03 --accept-assumptions")
    run(f"ledger reprice {LEDGER} --start 2025-03-03 --end 2025-03-03 --local-price")


def auction_and_negotiate(month):
    rule(month, 4, BASICS + TARIFF.replace("0.32", "0.35") + 'mechanism = "auction"')
    month.market.tick(month.now - 600)
    for member, side, price in (("flat", "buy", 250_000), ("roof", "sell", 100_000)):
        orders = (say.Order(side=side, energy_wh=1200, price=price),)
        month.market.receive(say.Orders(member=member, slot=month.now, orders=orders), month.now - 300)
    month.market.tick(month.now - 10)
    file_hour(month)
    run("enroll school --dir community --no-node --since 2025-03-04 --meter PT0031")
    month.folder.settings.write_text(BASICS + TARIFF.replace("0.32", "0.35"))
    month.restart()
    for _ in range(3):
        negotiate(month)
        file_hour(month)
    download("first/PT0031.csv", 4, range(10, 14), import_kwh=0.8, export_kwh=0)
    run(f"ledger import {LEDGER} first --accept-assumptions")
    month.folder.settings.write_text(BASICS + TARIFF)
    run(f"ledger reprice {LEDGER} --start 2025-03-04 --end 2025-03-04")


def share_a_connection(month):
    run("enroll main --dir community --no-node --since 2025-03-05")
    sharing = 'sharing = { scheme = "connection", main_meter = "main", peak_charge = 4 }\n'
    billing = 'billing = { treasurer = "Treasurer", instructions = "In cash." }\n'
    rule(month, 5, BASICS + TARIFF + sharing + billing)
    for _ in range(2):
        negotiate(month)
        file_hour(month)
    download("second/main.csv", 5, range(10, 12), import_kwh=0.9, export_kwh=0)
    download("second/PT0031.csv", 5, range(10, 12), import_kwh=1.7, export_kwh=0)
    run(f"ledger import {LEDGER} second --accept-assumptions")
    run("enroll main --dir community --last-day 2025-03-05")
    # A record leaves out what is as by default, so one slot has a key and nothing more.
    key = 'sharing = { scheme = "key" }\nmember = [{ id = "flat", share = 0.33 }]\n'
    month.folder.settings.write_text(BASICS + TARIFF + key + billing)
    month.restart()
    file_hour(month)


async def live(month, service, hours, *, heard=True):
    """The roof's node meters and files, and the flat files beside it."""
    agent, home = service.agent, service.agent.household.home
    for told in terms_for_nodes(month.charter, month.now):
        if told.member == "roof":
            agent.receive(told, month.now)
    agent.receive(
        say.Announcement(charter=for_nodes(month.charter, month.now), shadow_until=at(4)), month.now
    )
    for minute in range(round(60 * hours) + 1):
        now = month.now = round(month.now) + 60 * bool(minute)
        since = (now - at(6)) / HOUR
        home.take_grid(Sample(now, -since / 5, {"import": 100.0, "export": 200 + since**2 / 10}))
        for name, state in {
            "battery": DeviceState(now, 0.0, charge=0.5),
            "car": DeviceState(now, 2.0, plugged=True),
            "water_heater": DeviceState(now, temperature_c=60 - since % 3),
        }.items():
            await home._drivers[name].turn(AsyncMock(read=AsyncMock(return_value=state)))
        earnings = service.store.extras["earnings"].__self__
        earnings.note(now, home.storage("battery", now), 0.4, 0.05)
        earnings.note_savings(service.store.savings() / 10**6, paid=True)
        told = [each for each in agent.tick(now) if isinstance(each, say.Filing)]
        if minute % 30 == 0:
            agent.household.replan(agent.charter.beat_at(now), now)
        if minute and now % HOUR == 0:
            month.file("flat", now - HOUR, *WH["flat"])
        while told and heard:
            answers = [answer for filing in told for answer in month.market.receive(filing, now)]
            answers += month.market.bookkeeper.tick(now + 300)
            told = [m for each in answers if each.member == "roof" for m in agent.receive(each, now)]


async def share_by_a_key(month, settings):
    node = NodeFolder(Path("node"))
    node.path.mkdir()
    shutil.copy(settings / "prices.csv", "community")
    shutil.copy(settings / "node.toml", "node")
    download("node/roof.csv", 6, range(24), load_kwh=0.5, pv_kwh=3)
    rule(month, 6, (settings / "community.toml").read_text())
    write_key(node.key, KEYS["roof"])
    write_stored(node.membership, read_invitation("invitation.txt").membership)
    store = Store(node.state)
    store.keep_charter(for_nodes(month.charter, month.now))
    store.close()

    clock = SimpleNamespace(now=lambda: month.now)

    async def run_node(hours, **options):
        async with node_at_rest(node, clock) as service:
            await live(month, service, hours, **options)

    await run_node(1)
    month.now += 2 * HOUR  # An outage, which leaves estimates.
    await run_node(1)
    # The ledger is put back from a backup, and then so is the node.
    back_up(Path(LEDGER), Path("ledger.backup"))
    await run_node(2)
    month.stop()
    shutil.copy("ledger.backup", LEDGER)
    month.restart()
    await run_node(1)
    shutil.copy(node.state, "node.backup")
    await run_node(2)
    shutil.copy("node.backup", node.state)
    await run_node(2)
    # It ends with filings that await their receipts, the last of them an estimate after an outage.
    await run_node(1, heard=False)
    month.now += 1.2 * HOUR
    await run_node(0.4, heard=False)

    file = node.read_settings()
    WeatherService(file.weather, node.weather, clock, lambda sky: None)._keep({at(7, 12): 540.0})
    write_faults(
        node, [Finding("control.car", False, "it takes more than it is allowed", "Check the charger.")]
    )


def keep_accounts():
    run(f"ledger confirm-netting {LEDGER} --since 2025-03-04")
    run(f"bill {LEDGER} --start 2025-03-03 --end 2025-03-03 --close")
    run(f"ledger adjust {LEDGER} --all --amount 5 --reason Membership --date 2025-03-04")
    run(f"ledger adjust {LEDGER} --member flat --to roof --amount 2 --reason Cable --date 2025-03-05")
    run(f"bill {LEDGER} --start 2025-03-04 --end 2025-03-05 --close")
    run(f"ledger paid {LEDGER} --all --except school --date 2025-03-06 --note Transfer")
    download("downloads/PT0031.csv", 6, range(10, 13), import_kwh=0.9, export_kwh=0)
    run(f"ledger import {LEDGER} downloads --accept-assumptions")
    Path("split.csv").write_text(
        "member,time,received_kwh\nflat,2025-03-06 10:00,1\nPT0031,2025-03-06 10:00,0.5\n"
    )
    run(f"ledger import-split {LEDGER} split.csv")
    # These two reach back into closed days.
    download("late/flat.csv", 4, range(10, 12), import_kwh=1.7, export_kwh=0)
    run(f"ledger import {LEDGER} late --accept-assumptions")
    run("enroll school --dir community --since 2025-03-05")


def record_messages(month):
    """One of each kind, with every field given."""
    charter, key, slot = month.charter, read_key(month.folder.key), at(6, 10)
    steps, beat = [0.2, 0.1, 0.15, 0.3], {"slot": slot, "negotiation": 1, "round": 2}
    call = {"price": steps, "correction": steps, "rho": steps, "everyone": True, "missing": ("flat",), **beat}
    roof, link = {"member": "roof", "slot": slot}, {"member": "roof", "partner": "flat"}
    trade = Trade(slot=slot, seller="roof", buyer="flat", energy_wh=1000, price=190_000)
    for member, signer in KEYS.items():
        trade = trade.signed(charter.id, member, signer)
    reading = Reading(**roof, import_wh=100, export_wh=2600, revision=1).signed(charter.id, KEYS["roof"])
    record = month.ledger.head()
    proof = {"record": record.record, "hash": record.hash, "signature": record.signature}
    told = [
        say.Announcement(charter=for_nodes(charter, slot), shadow_until=at(4), takes=("health",)),
        *terms_for_nodes(charter, slot),
        say.Call(**call),
        say.Quote(**call, scarcity=steps, local=steps, allotted_kwh=steps),
        say.Proposal(
            **beat, member="roof", net_kwh=steps, weight=2, pliancy=steps, metered_kwh=0.1, stands=True
        ),
        say.Close(slot=slot, negotiation=1, price=steps),
        say.Orders(**roof, revision=1, orders=(say.Order(side="sell", energy_wh=1200, price=100_000),)),
        say.Clearing(slot=slot, price=175_000, volume_wh=1200, demand_wh=300, supply_wh=200),
        say.Award(**roof, bought_wh=0, sold_wh=1200, price=175_000),
        say.Refusal(**roof, reason="reading too old", revision=7),
        say.Offer(**beat, **link, energy_kwh=steps, price=steps, weight=1, settled=True),
        say.Deal(**link, trade=trade),
        say.Complaint(**link, slot=slot, reason="flooding"),
        say.Health(member="roof", sent_at=slot, meter=True, clock=True, control=False, steers_in_shadow=True),
        say.Filing(
            **roof,
            revision=7,
            reading=reading,
            trades=(trade,),
            estimated=True,
            sent_at=slot + HOUR,
            proof=proof,
        ),
        say.Receipt(
            **roof, **proof, revision=7, amount=-245, utility_only=-125, booked_wh=(90, 2500), avoid=("flat",)
        ),
        say.Recall(member="roof", hash=record.hash, after=4),
    ]
    sealed = {}
    for message in told:
        topic, signer = topics.topic_of(charter.id, message), key
        if isinstance(message, say.FromMember | say.ToPeer):
            signer = KEYS[message.member]
        sealed[topic] = wire.seal(topic, message, signer).decode()
    keep(
        "messages.json",
        {"charter": told[0].charter.model_dump(mode="json", by_alias=True), "messages": sealed},
    )
    return told


def check_coverage(month, told):
    records = month.ledger.db.execute("SELECT kind, body FROM records").fetchall()
    slots = [json.loads(body) for kind, body in records if kind == "slot"]
    reasons = SlotBody.model_json_schema()["properties"]["reason"]["anyOf"][0]["enum"]
    missing = {
        "kinds of record": BODIES.keys() - {kind for kind, _ in records},
        "keys of a slot": SlotBody.model_fields.keys() - {key for body in slots for key in body},
        "reasons": set(reasons) - {body.get("reason") for body in slots},
        "kinds of message": say.KINDS.keys() - {message.kind for message in told},
        "fields": {f for each in told for f in type(each).model_fields.keys() - each.model_fields_set}
        - {"version"},
    }
    assert not any(missing.values()), missing


def rehearse(settings):
    month = found()
    trade_among_peers(month)
    auction_and_negotiate(month)
    share_a_connection(month)
    asyncio.run(share_by_a_key(month, settings))
    keep_accounts()
    check_coverage(month, record_messages(month))
    month.stop()
    next_revision(month.folder, 0)
    keep("links.json", run("enroll --links --dir community"))
    keep("bill.json", run(f"bill {LEDGER}"))
    keep("bill-shadow.json", run(f"bill {LEDGER} --start 2025-03-03 --end 2025-03-03"))
    keep("bill-closed.json", run(f"bill {LEDGER} --start 2025-03-04 --end 2025-03-05"))
    store = Store(Path("node/node.db"))
    filings = [[f.slot, f.reading.export_wh, len(f.trades)] for f in store.filings()]
    counts = {"receipts": store.receipts(), "history": list(store.history()), "recalled": store.recalled()}
    about = {"filings": filings, "estimates": [filing.slot for filing in store.estimates(0)]}
    keep("node.json", about | {name: len(rows) for name, rows in counts.items()})
    store.close()


def write_release(folder):
    if [path.name for path in folder.iterdir()] != ["settings"]:
        sys.exit(f"{folder} must hold settings/ and nothing else. A release's files are never replaced.")
    with tempfile.TemporaryDirectory() as work, chdir(work):
        rehearse(folder / "settings")
        # Mosquitto's own files are written anew at each start, and name this machine's paths.
        left_out = shutil.ignore_patterns("*.lock", "*-wal", "*-shm", "mosquitto.conf", "acl", "passwords")
        for name in ("community", "node", "downloads"):
            shutil.copytree(name, folder / name, ignore=left_out)
        for path in (*Path().glob("*.json"), "invitation.txt", "split.csv"):
            shutil.copy(path, folder)
    write_surface(folder)


if __name__ == "__main__":
    write_release(Path(__file__).parent.resolve() / sys.argv[1])
