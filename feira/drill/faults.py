"""The faults. Each waits for proof that it struck, and undoes itself. A new one is a function and a line."""

import math
import random
import signal
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from coordinator.credibility import BELIED
from coordinator.ledger.backup import back_up
from feira.drill.process import Process, Stuck, until
from feira.drill.stage import Stage

SLOT = 300
MOST_SKEW = 400
SLOW_SECONDS = 1320  # A little more than the coordinator lets pass.
LIE_KW = 20
MECHANISMS = ("community", "p2p", "auction")


async def kill_in_round(stage: Stage, victim: Process, draw: random.Random) -> None:
    await victim.doom("hear a round", die_on="orders" if stage.mechanism == "auction" else "proposal")
    await _revive(stage, victim, draw)


async def kill_in_settlement(stage: Stage, victim: Process, draw: random.Random) -> None:
    await victim.doom("settle a slot", die_in_commit=True)
    await _revive(stage, victim, draw)


async def kill_at_receipt(stage: Stage, victim: Process, draw: random.Random) -> None:
    await victim.doom("come to a receipt", die_on="receipt")
    await _revive(stage, victim, draw)


async def kill_node(stage: Stage, victim: Process, draw: random.Random) -> None:
    if moment := draw.choice([None, "filing", "receipt"]):
        await victim.doom(f"come to a {moment}", die_on=moment)
    else:
        await victim.stop(signal.SIGKILL)
    await _revive(stage, victim, draw)


async def kill_while_steering(stage: Stage, victim: Process, draw: random.Random) -> None:
    battery = stage.street.houses[victim.name].battery
    assert battery
    for _ in range(5):  # The node may hand the battery back in the instant before it dies.
        await until(lambda: battery.setpoint_kw is not None, f"{victim.name} to steer its battery")
        trips = battery.watchdog_trips
        await victim.stop(signal.SIGKILL)
        await _released(stage, victim)
        await stage.start(victim)
        if battery.watchdog_trips > trips:
            return
    raise Stuck("the watchdog never had to act")


async def restart_broker(stage: Stage, victim: Process, draw: random.Random) -> None:
    await victim.stop()  # It ends Mosquitto with SIGKILL.
    await _revive(stage, victim, draw)


async def cut_off(stage: Stage, victim: Process, draw: random.Random) -> None:
    stage.wires[victim.name].cut()
    await stage.clock.sleep(draw.uniform(2, 4) * SLOT)
    await _released(stage, victim)
    stage.wires[victim.name].mend()


async def duplicate(stage: Stage, victim: Process, draw: random.Random) -> None:
    await _tamper(stage, victim, duplicate=True, delay_seconds=draw.choice([0, 30, 2 * SLOT]))


async def delay(stage: Stage, victim: Process, draw: random.Random) -> None:
    await _tamper(stage, victim, delay_seconds=draw.uniform(20, 2 * SLOT))


async def skew(stage: Stage, victim: Process, draw: random.Random) -> None:
    await victim.order(skew_seconds=draw.choice([-1, 1]) * draw.uniform(10, MOST_SKEW))
    await stage.clock.sleep(draw.uniform(1, 2) * SLOT)
    await victim.order(skew_seconds=0)


async def fill_disk(stage: Stage, victim: Process, draw: random.Random) -> None:
    since, is_node = len(victim.said), victim is not stage.coordinator
    await victim.order(disk_full=True)
    await victim.says("has stopped trading" if is_node else "settlement has stopped", since=since)
    await stage.clock.sleep(draw.uniform(0.5, 1.5) * SLOT)
    await _released(stage, victim)
    if draw.random() < 0.5:  # The power fails before anyone has noticed.
        await victim.stop(signal.SIGKILL)
        await stage.start(victim)
    else:
        await victim.order(disk_full=False)
        await victim.says("can be written again" if is_node else "settlement goes on", since=since)


async def slow_clock(stage: Stage, victim: Process, draw: random.Random) -> None:
    stage.deserved.add((victim.name, "wrong clock"))
    await victim.order(skew_seconds=-SLOW_SECONDS)
    await stage.clock.sleep(SLOW_SECONDS + 2 * SLOT)
    await stage.coordinator.says(f"{victim.name} is flagged: wrong clock", since=0)
    await victim.order(skew_seconds=0)


async def lie(stage: Stage, victim: Process, draw: random.Random) -> None:
    stage.deserved.add((victim.name, BELIED))
    kw = draw.choice([-LIE_KW, LIE_KW])
    for _ in range(3):  # A node that is starting afresh forgets the order.
        await victim.order(lie_kw=kw)
        await stage.clock.sleep(SLOT)
    await stage.coordinator.says(f"{victim.name} is flagged: {BELIED}", since=0)  # A flag lasts a day.
    await victim.order(lie_kw=0)


async def restore(stage: Stage, victim: Process, draw: random.Random) -> None:
    ledger, backup = stage.folder.ledger, stage.path / "backup.db"
    back_up(ledger, backup)
    newest = max(slots[-1] for slots in stage.slots_read().values()) + draw.randint(2, 3) * SLOT
    await until(lambda: any(slots[-1] >= newest for slots in stage.slots_read().values()), "slots to lose")
    await victim.stop()
    since = len(victim.said)
    for suffix in ("-wal", "-shm"):
        ledger.with_name(ledger.name + suffix).unlink(missing_ok=True)
    backup.replace(ledger)
    await stage.start(victim)
    await victim.says("the ledger is an older copy", since=since)


async def change_tariff(stage: Stage, victim: Process, draw: random.Random) -> None:
    """The slots of the outage are settled after the change, and must still cost what they did before it."""
    await victim.stop(signal.SIGKILL)
    await stage.clock.sleep(draw.uniform(1.5, 2.5) * SLOT)
    stage.street.running = False  # Across the change, so that it is known which Wh came before it.
    await _next_slot(stage)
    read, tariff = stage.slots_read(), (draw.randint(25, 45) / 100, draw.randint(5, 15) / 100)
    stage.configure(tariff={"buy": tariff[0], "sell": tariff[1]})
    await stage.start(victim)
    await until(lambda: stage.slots_read() != read, "the coordinator to be at work again")
    await _next_slot(stage)
    stage.street.tariff, stage.street.running = tariff, True


async def _next_slot(stage: Stage) -> None:
    """Until every meter has reported in it."""
    now, reports = stage.clock.now(), 3 * stage.street.report_seconds
    await stage.clock.sleep(math.ceil((now + reports) / SLOT) * SLOT + reports - now)


async def _revive(stage: Stage, victim: Process, draw: random.Random) -> None:
    await stage.clock.sleep(draw.uniform(0, SLOT))
    await stage.start(victim)


async def _released(stage: Stage, victim: Process) -> None:
    house = stage.street.houses.get(victim.name)
    if house and (battery := house.battery):
        await until(lambda: battery.setpoint_kw is None, f"the battery of {victim.name} to be released")


async def _tamper(stage: Stage, victim: Process, **orders: object) -> None:
    before = await victim.order(**orders)
    for _ in range(20):
        await stage.clock.sleep(1.2 * SLOT)
        if await victim.order() > before:
            await victim.order(duplicate=False, delay_seconds=0)
            return
    raise Stuck(f"{victim.name} had no message to tamper with")


@dataclass(frozen=True)
class Kind:
    name: str
    strike: Callable[[Stage, Process, random.Random], Awaitable[None]]
    victims: tuple[str, ...]
    mechanisms: tuple[str, ...] = MECHANISMS
    alone: bool = False  # No other fault is under way meanwhile.


_BATTERIES = ("store", "shop")
_NODES = ("flat", "roof", *_BATTERIES)
_COORDINATOR = ("coordinator",)

KINDS = (
    Kind("coordinator killed in mid-round", kill_in_round, _COORDINATOR, ("community", "auction")),
    Kind("coordinator killed in mid-settlement", kill_in_settlement, _COORDINATOR),
    Kind("coordinator killed before its receipts", kill_at_receipt, _COORDINATOR),
    Kind("node killed", kill_node, _NODES),
    Kind("node killed while steering", kill_while_steering, _BATTERIES, ("community", "p2p")),
    Kind("broker restarted", restart_broker, ("broker",)),
    Kind("node cut off", cut_off, _NODES),
    Kind("messages duplicated", duplicate, _NODES + 2 * _COORDINATOR),
    Kind("messages delayed", delay, _NODES + 2 * _COORDINATOR),
    Kind("clock skewed", skew, _NODES + _COORDINATOR),
    Kind("coordinator's disk full", fill_disk, _COORDINATOR),
    Kind("node's disk full", fill_disk, _NODES),
    Kind("ledger restored from a backup", restore, _COORDINATOR),
    Kind("tariff changed in an outage", change_tariff, _COORDINATOR, alone=True),
    Kind("node's clock slow", slow_clock, _NODES),
    # Under p2p a lie is no larger than what neighbours will trade, which here is too little to stand out.
    Kind("node lies", lie, ("flat",), ("community", "auction")),
)


@dataclass(frozen=True)
class Fault:
    kind: Kind
    victim: str
    mechanism: str
    seed: int


def plan(count: int, seed: int) -> list[Fault]:
    """Every kind comes once before any comes again. Each runs under the mechanism that has had fewest."""
    draw, faults = random.Random(seed), []
    shares = dict.fromkeys(MECHANISMS, 0)
    kinds = [kind for _ in range(0, count, len(KINDS)) for kind in draw.sample(KINDS, len(KINDS))]
    for kind in kinds[:count]:
        mechanism = min(kind.mechanisms, key=shares.__getitem__)
        shares[mechanism] += 1
        faults.append(Fault(kind, draw.choice(kind.victims), mechanism, draw.getrandbits(32)))
    return faults
