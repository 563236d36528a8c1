import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.streets import street
from broker.mqtt import MqttLink
from feira import load_community
from feira.testbed.distributed import team
from feira.testbed.distributed.worker import work
from feira.testbed.distributed.workers import Workers
from feira.testbed.parties import make_parties
from feira.testbed.runs import clear, simulate
from feira.testbed.worlds.linked import LinkedWorld
from node.devices import Battery
from protocol import topics, wire
from protocol.charter import Pace
from protocol.errors import InputError
from protocol.messages import Close

STREET = street(1, 4, days=1, mixed=True)
FILE = """
name = "rua #1/2"
timezone = "America/Sao_Paulo"
currency = "BRL"
tariff = { buy = 0.7, sell = 0.2 }
generate = { start = 2026-03-02, days = 200, history_days = 2 }

[[member]]
id = "a"
generate = { daily_kwh = 10, pv_kwp = 5 }
battery = { capacity_kwh = 10, power_kw = 5 }

[[member]]
id = "b"
generate = { daily_kwh = 15 }
"""


def together(run, broker, shares, *, workers=2, wait=60, community=STREET, **options):
    """A run, and a thread for each worker's (community, share, workers). Gives their finished futures."""
    with ThreadPoolExecutor(len(shares) + 1) as threads:
        remote = Workers(workers, remote=True, wait_seconds=wait)
        return [
            threads.submit(run, community, broker=broker, workers=remote, yardsticks=False, **options),
            *(
                threads.submit(work, own, broker=broker, share=share, workers=of, wait_seconds=wait)
                for own, share, of in shares
            ),
        ]


def assert_same(spread, alone):
    assert spread.summary | {"seconds": 0} == alone.summary | {"seconds": 0}
    assert spread.summary["energy"]["local_kwh"] > 0
    for table in ("slots", "market", "trades", "convergence"):
        assert getattr(spread, table).equals(getattr(alone, table)), table
    for name, table in alone.details.items():
        assert spread.details[name].equals(table), name


@pytest.mark.parametrize(
    ("run", "mechanism"),
    [(simulate, "community"), (simulate, "auction"), (simulate, "p2p"), (clear, "community"), (clear, "p2p")],
)
def test_two_workers_give_what_one_process_gives(mosquitto, run, mechanism):
    options = {"mechanism": mechanism, "details": mechanism == "auction"}
    ran, first, second = together(run, mosquitto.url, [(STREET, 1, 2), (STREET, 2, 2)], **options)
    assert_same(ran.result(), run(STREET, yardsticks=False, **options))
    assert sorted(first.result()["members"] + second.result()["members"]) == [m.id for m in STREET.members]


def test_lost_messages_and_long_notes_change_nothing(mosquitto, monkeypatch):
    publish, numbers, lost = MqttLink.publish, count(), set()

    def lossy(link, topic, payload, **options):
        if next(numbers) % 23 == 22:
            lost.add(topic.rpartition("/")[2])
        else:
            publish(link, topic, payload, **options)

    monkeypatch.setattr(MqttLink, "publish", lossy)
    monkeypatch.setattr(team, "PULSE_SECONDS", 0.02)
    monkeypatch.setattr(team, "SILENT_PULSES", 3000)
    monkeypatch.setattr(team, "PIECE_LETTERS", 300)
    monkeypatch.setattr("feira.testbed.distributed.shared_world.MOST_ASKS", 1000)
    ran, *workers = together(clear, mosquitto.url, [(STREET, 1, 2), (STREET, 2, 2)])
    assert_same(ran.result(), clear(STREET, yardsticks=False))
    assert [worker.result()["slots"] for worker in workers] == [24, 24]
    assert {"notes", "proposal"} <= lost


def test_when_nothing_is_lost_no_piece_is_sent_over_and_over(mosquitto, monkeypatch):
    publish, pieces = MqttLink.publish, Counter()

    def counted(link, topic, payload, **options):
        if topic.endswith("/notes") and json.loads(payload)["turn"] is not None:
            pieces[payload] += 1
        publish(link, topic, payload, **options)

    monkeypatch.setattr(MqttLink, "publish", counted)
    monkeypatch.setattr(team, "STALLED_PULSES", 1000)
    together(clear, mosquitto.url, [(STREET, 1, 2), (STREET, 2, 2)])[0].result()
    assert max(pieces.values()) <= 3  # Once, and again for each process that joined later.


def test_a_forged_broadcast_is_left_for_each_node_to_drop():
    parties, world = make_parties(STREET, Pace()), LinkedWorld(None, 0)
    close = Close(slot=0, negotiation=0, price=[1.0])
    topic, party = topics.topic_of(parties.charter.id, close), SimpleNamespace(charter=parties.charter)
    forged = wire.seal(topic, close, parties.signers["home-01"])
    assert world.opened(party, topic, wire.seal(topic, close, parties.coordinator)) == close
    assert world.opened(party, topic, forged) is None


def with_first(**changes):
    return replace(STREET, members=(replace(STREET.members[0], **changes), *STREET.members[1:]))


OTHER_BATTERY = STREET.members[0].preferences.model_copy(
    update={"battery": Battery(capacity_kwh=1, power_kw=1)}
)


@pytest.mark.parametrize(
    ("other", "workers", "named"),
    [
        (STREET.changed(tariff={"buy": 0.3, "sell": 0.1}), 2, "the setting tariff"),
        (replace(STREET, members=STREET.members[:3]), 2, "the list of members"),
        (with_first(preferences=OTHER_BATTERY), 2, "the settings of home-01"),
        (with_first(pv_scale=0.5), 2, "the settings of home-01"),
        (with_first(profile=STREET.members[1].profile), 1, "the data of home-01"),
    ],
)
def test_another_version_of_the_community_is_refused_by_name(mosquitto, tmp_path, other, workers, named):
    ledger = tmp_path / "ledger.db"
    ran, worker = together(simulate, mosquitto.url, [(other, 1, workers)], workers=workers, ledger=ledger)
    with pytest.raises(InputError, match=f"worker 1/{workers} has stopped: .* in {named}"):
        ran.result()
    with pytest.raises(InputError, match=named):
        worker.result()
    assert not ledger.exists()


def test_a_share_of_another_number_of_workers_is_refused(mosquitto):
    for future in together(simulate, mosquitto.url, [(STREET, 3, 3)]):
        with pytest.raises(InputError, match="the run has 2 shares, and the worker was started as 3/3"):
            future.result()


def test_a_share_cannot_be_held_twice(mosquitto):
    ran, *_ = together(simulate, mosquitto.url, [(STREET, 1, 2), (STREET, 1, 2)])
    with pytest.raises(InputError, match="two processes have joined as worker 1/2"):
        ran.result()


def test_nobody_waits_for_ever(mosquitto):
    with pytest.raises(InputError, match=r"worker 1/2, worker 2/2 did not join within 0.2 s"):
        simulate(STREET, broker=mosquitto.url, workers=Workers(2, remote=True, wait_seconds=0.2))
    with pytest.raises(InputError, match="no run of street asked for a worker"):
        work(STREET, broker=mosquitto.url, share=1, workers=2, wait_seconds=0.2)


@pytest.mark.parametrize(
    ("workers", "broker", "cause"),
    [
        (Workers(0), "embedded", "from 1 to 4"),
        (Workers(5), "embedded", "from 1 to 4"),
        (Workers(2), "memory", "cannot reach the memory broker"),
        (Workers(2, remote=True), "embedded", "cannot reach the embedded broker"),
    ],
)
def test_workers_that_could_not_work_are_refused(workers, broker, cause):
    with pytest.raises(InputError, match=cause):
        simulate(STREET, broker=broker, workers=workers)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "street.toml").write_text(FILE)
    return tmp_path / "street.toml"


@pytest.fixture
def start():
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "feira", *map(str, arguments)]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_the_commands_give_the_bills_of_one_process(mosquitto, file, tmp_path, start):
    broker = "--broker", mosquitto.url, "--json"
    worker = start("worker", file, "--share", "2/2", *broker)
    flags = "--days", 1, "--no-yardsticks", "--workers", 2, "--remote"
    run = start("simulate", file, "--out", tmp_path, *flags, *broker)
    work(load_community(file), broker=mosquitto.url, share=1, workers=2)
    alone = simulate(load_community(file), days=1, yardsticks=False)
    assert json.loads(run.communicate(timeout=120)[0])["bills"] == alone.summary["bills"]
    assert json.loads(worker.communicate(timeout=120)[0])["members"] == ["b"]
    assert (run.returncode, worker.returncode) == (0, 0)


def test_a_remote_worker_that_dies_is_named(mosquitto, file, start, monkeypatch):
    worker = start("worker", file, "--broker", mosquitto.url, "--share", "1/1")

    def kill(done, total):
        worker.kill()
        monkeypatch.setattr(team, "SILENT_PULSES", 1)

    with pytest.raises(InputError, match="worker 1/1 has been silent"):
        simulate(load_community(file), broker=mosquitto.url, workers=Workers(1, remote=True), progress=kill)


def children(pid):
    listings = list(Path(f"/proc/{pid}/task").glob("*/children"))
    if not listings:
        pytest.skip("this system does not list a process's children")
    return {int(child) for listing in listings for child in listing.read_text().split()}


def test_a_local_worker_that_dies_is_named_and_the_other_is_ended(mosquitto):
    before = children(os.getpid())

    def kill(done, total):
        if done == 1:
            os.kill(max(children(os.getpid()) - before), signal.SIGKILL)

    with pytest.raises(InputError, match=r"worker [12]/2 ended with status -9"):
        simulate(STREET, broker=mosquitto.url, workers=Workers(2), progress=kill)
    assert children(os.getpid()) == before


def test_ctrl_c_leaves_no_process_and_a_ledger_that_verifies(file, tmp_path, start, run_feira):
    run, journal = start("simulate", file, "--out", tmp_path, "--workers", 2), tmp_path / "ledger.db-wal"
    deadline = time.monotonic() + 120
    while not (journal.exists() and journal.stat().st_size > 300_000):
        assert run.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)
    workers = children(run.pid)
    run.send_signal(signal.SIGINT)
    _, errors = run.communicate(timeout=120)
    assert run.returncode != 0 and "Traceback" not in errors
    assert len(workers) == 2 and not any(Path(f"/proc/{pid}").exists() for pid in workers)
    verified = run_feira("ledger", "verify", tmp_path / "ledger.db", "--json")
    assert verified.returncode == 0 and json.loads(verified.stdout)["slots"] > 0
