import asyncio
import time
from datetime import UTC, datetime

import pytest

from broker.certificates import hosts_of
from broker.clock import WallClock
from feira.pilot import charters
from feira.pilot.broker_service import run_broker, write_certificate
from feira.pilot.charters import SettingsReader, compose, for_nodes, next_revision
from feira.pilot.coordinator_service import CoordinatorService
from feira.pilot.doctor import examine
from feira.pilot.files.node_file import NodeFolder
from feira.pilot.files.operator import BrokerTable
from feira.pilot.node_service import NodeService
from feira.pilot.showing import status_of
from protocol.calendar import DAY
from protocol.errors import InputError
from tests.feira.pilot.live import end, live, new_folder, until
from tests.node.hardware.stand_ins import START, SetClock


def write_prices(folder, first, days, price):
    rows = (
        f"{datetime.fromtimestamp(first + hour * 3600, UTC).isoformat()},{price(hour)},0.05\n"
        for hour in range(days * 24)
    )
    (folder.path / "prices.csv").write_text("timestamp,buy,sell\n" + "".join(rows))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("day", [-40, -1, 0, 30, 59, 61, 200])
def test_nodes_are_told_few_prices_and_the_same_ones(tmp_path, day):
    folder = new_folder(tmp_path)
    write_prices(folder, START, 60, lambda hour: round(0.1 + hour / 10_000, 4))
    edit(folder.settings, "buy = 0.3  # What", 'prices = "prices.csv"  # What')
    now = START + day * DAY
    charter = compose(SettingsReader(folder).read(), folder.read_roster(), 7, now)
    near = for_nodes(charter, now)
    assert len(near.tariff.series.buy) <= 16 * 24 and near.revision == 7
    assert [side.tolist() for side in near.prices.over(now - DAY, 96 * 14)] == [
        side.tolist() for side in charter.prices.over(now - DAY, 96 * 14)
    ]


def test_the_operator_hears_of_prices_that_look_mistaken(tmp_path):
    folder = new_folder(tmp_path)
    assert SettingsReader(folder).read().warnings == ()
    write_prices(folder, START, 2, lambda hour: 250 + hour)
    edit(folder.settings, "buy = 0.3  # What", 'prices = "prices.csv"  # What')
    assert "--unit MWh" in SettingsReader(folder).read().warnings[0]


def test_a_change_that_ends_a_price_file_ends_its_formulas(tmp_path):
    folder = new_folder(tmp_path)
    write_prices(folder, START, 2, lambda hour: 0.1)
    edit(folder.settings, '# prices = "prices.csv"', 'prices = "prices.csv"\nbuy_formula = { times = 2 }')
    edit(folder.settings, "# [[tariff_change]]", '[[tariff_change]]\nsince = 2030-01-01\nprices = ""')
    (_, before), (_, after) = SettingsReader(folder).read().tariffs
    assert (set(before.series.buy), after.series, after.buy) == ({0.2}, None, 0.3)


def test_revisions_rise_although_the_clock_goes_back_or_the_file_is_lost(tmp_path, monkeypatch):
    folder, now = new_folder(tmp_path), time.time()
    first = next_revision(folder, 0)
    monkeypatch.setattr(charters.time, "time", lambda: now - 3600)
    second = next_revision(folder, 0)
    folder.announced.unlink()
    monkeypatch.setattr(charters.time, "time", lambda: now + 60)
    assert first < second < next_revision(folder, 0)


async def test_changed_files_reach_a_node_and_mistakes_do_not(tmp_path, mosquitto_path, caplog):
    async with live(tmp_path) as street:
        folder, slot = street.folder, int(time.time()) // 3600 * 3600
        node = await street.run_node(await street.join("ana"))
        edit(folder.settings, '# prices = "prices.csv"', 'prices = "prices.csv"')
        await until(lambda: "prices.csv: there is no such file" in caplog.text)
        for price in (0.5, 0.7):
            write_prices(folder, slot - DAY, 3, lambda hour, price=price: price)
            await until(lambda price=price: node.agent.charter.prices.at(slot) == (price, 0.05))

        edit(folder.settings, "slot_minutes = 15", "slot_minutes = 30")
        await until(lambda: "line 10: the ledger was opened with slot_minutes = 15" in caplog.text)
        await street.join("bia")
        await until(lambda: "bia" in node.agent.charter.roster)
        assert node.store.charter() == node.agent.charter and node.agent.charter.slot_minutes == 15


async def test_a_clock_that_is_set_back_stalls_nobody(tmp_path, mosquitto_path):
    clock = SetClock(START + 365 * DAY)
    async with live(tmp_path, clock=clock) as street:
        node = await street.run_node(await street.join("ana"), clock)
        await until(
            lambda: street.coordinator.market.wake_at > clock.time and node.agent.wake_at > clock.time
        )
        clock.time = START
        await until(lambda: START < street.coordinator.market.wake_at <= START + 60)
        await until(lambda: START < node.agent.wake_at <= START + 60)


async def test_a_node_counts_its_first_slot_through_a_restart_and_shows_its_savings(tmp_path, mosquitto_path):
    clock = SetClock(START)
    async with live(tmp_path, clock=clock) as street:
        homes = await asyncio.gather(street.join("ana", load=2.0), street.join("bia", load=0.0, pv=4.0))
        for home in homes:
            node = await street.run_node(home, clock)
            await until(node.store.meter)
            await end(node.task)
        clock.time += 930
        ana, _ = [await street.run_node(home, clock) for home in homes]
        async with asyncio.timeout(90):
            while not (saved := ana.store.savings()):
                # The first slot is an estimate, so savings come with the second. Its middle passes quickly.
                clock.time += 90 if START + 1000 < clock.time < START + 1700 else 10
                await asyncio.sleep(0.2)
        assert street.coordinator.ledger.state(START).filed["ana"].reading.import_wh == 500
        assert saved == sum(receipt.utility_only - receipt.amount for receipt in ana.store.receipts())
        ana.agent.household.replan(ana.agent.charter.beat_at(clock.time), clock.time)
        status = status_of(ana.agent.household, clock.time, 1.0)
        assert status.planned_net_kw == pytest.approx(2.0) and len(status.plan) == 96


async def test_what_a_service_refuses(tmp_path, mosquitto_path):
    async with live(tmp_path, speed=10) as street:
        home = await street.join("ana")
        await street.run_node(home)
        for second in (
            NodeService(home).run(),
            CoordinatorService(street.folder).run(),
            run_broker(street.folder, print),
        ):
            with pytest.raises(InputError, match="running already"):
                await second
    street.folder.ledger.unlink()
    with pytest.raises(InputError, match="the ledger is missing"):
        await CoordinatorService(street.folder).run()

    control = '[home_broker]\nurl = "mqtt://127.0.0.1"\n'
    control += '[control.elastic]\nkind = "mqtt"\nenabled = true\nwatchdog = true'
    home.settings.write_text(home.settings.read_text() + control)
    with pytest.raises(InputError, match="rehearsal"):
        NodeService(home)
    with pytest.raises(InputError, match="not a node's folder"):
        NodeFolder.open(street.folder.path)


async def test_the_doctor_names_each_remedy(tmp_path, mosquitto_path):
    async def faults(path, seconds=60):
        findings = await examine(path, seconds)
        return {each.subject: f"{each.detail}. {each.remedy}" for each in findings if not each.ok}

    async with live(tmp_path, clock=WallClock(start=-600)) as street:
        home = await street.join("ana")
        found = await faults(home.path)
        assert list(found) == ["clock"] and "ahead of the coordinator's" in found["clock"]
        assert "set-ntp" in found["clock"]

        await end(street.coordinating)
        home.key.chmod(0o644)
        edit(home.settings, "# [battery]", "[batery]")
        found = await faults(home.path, 1)
        assert list(found) == ["settings", "secrets", "coordinator"]
        assert "Did you mean 'battery'" in found["settings"] and f"chmod 600 {home.key}" in found["secrets"]

        home.key.write_bytes(street.folder.key.read_bytes())
        assert "new invitation" in (await faults(home.path))["broker"]
    assert "feira broker" in (await faults(street.folder.path))["broker"]


def test_a_broker_that_moves_serves_its_old_name_too(tmp_path):
    folder = new_folder(tmp_path, broker={"host": "Old.example.org"})
    assert "listener 8883 \n" in (folder.broker / "mosquitto.conf").read_text()
    write_certificate(folder, BrokerTable(host="192.0.2.7"))
    assert {"old.example.org", "192.0.2.7"} <= set(hosts_of((folder.broker / "server.pem").read_text()))
