"""A node's side of the peer-to-peer negotiation: rounds and deadlines, kept by its own clock.

At each beat it offers on every link. A round ends when all live partners have answered, or at its deadline;
`consensus` then moves the plan, and the next offers go out. A link closes once both ends are settled. When
none is live the plan takes effect, and after a slot's last beat `deals` has the trades signed.
"""

import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from node.planning.household import Beat, Household
from node.trading.consensus import Consensus, Links
from node.trading.deals import Deals
from node.trading.preferences import Preferences
from node.trading.trader import Trader
from protocol.errors import Dropped
from protocol.messages import LEAST_WEIGHT, Deal, Message, Offer
from protocol.model import MAX_KW, Vector
from protocol.planning import planning_prices, shifted

PATIENCE = 5  # After this many rounds of silence a link stays as last agreed, until its partner is heard.
# A link's residual is mostly doubt about who supplies whom, which costs nothing. So it may be larger.
SLACK = 6
ABSURD_PRICE = 1e4  # Times the tariff. Honest offers stray from its range, but only by a few times.


class PeerTrader(Trader):
    """`residuals` follows the latest negotiation, a figure a round."""

    def __init__(self, member: str, household: Household, preferences: Preferences, deals: Deals) -> None:
        super().__init__(member, household)
        self.partners: dict[str, int] = {}
        self.residuals: list[float] = []
        self.consensus: Consensus | None = None
        self._preferences, self._deals = preferences, deals
        self._running = self._settled = False
        self._round = self._start = 0
        # A row for each partner.
        self._latest = np.zeros(0, dtype=int)  # The last round heard,
        self._silence = np.zeros(0, dtype=int)  # and how many have passed without a word.
        self._closed = np.zeros(0, dtype=bool)
        self._my_offers = self.their_offers = np.zeros((0, 0))
        self._inbox: dict[int, dict[int, Offer]] = defaultdict(dict)  # This beat's, by round and row.
        self._early: dict[str, Offer] = {}

    def begin(self, beat: Beat, now: float) -> list[Message]:
        messages = self.tick(now) if self.wake_at <= now else []
        charter, preferences = self.household.charter, self._preferences
        linked = charter.partners.get(self.member, {})
        wanted = set(linked if preferences.partners is None else preferences.partners)
        wanted -= {*preferences.avoid, *self.household.doubted}
        partners = {name: row for row, name in enumerate(sorted(wanted & linked.keys()))}
        plan = self.household.replan(beat, now) if partners else None
        links = self._carried_over(beat, partners, np.array([linked[name] for name in partners]))
        self.beat, self.partners, self.residuals = beat, partners, []
        self._round, self._start = 0, charter.beat_span(*beat)[0]
        self._inbox.clear()
        self._latest = np.full(len(partners), -1)
        self._closed = np.zeros(len(partners), dtype=bool)
        self._silence = np.full(len(partners), PATIENCE - 1)
        self.their_offers = np.zeros_like(links.energy)
        self.consensus = Consensus(plan, links) if plan else None
        self._running = plan is not None
        # Those we do not trade with are told so, and need not wait for us.
        messages += [self._offer(name, [], []) for name in linked if not plan or name not in partners]
        messages += self._make_offers() if plan else self._finish(now)
        early, self._early = self._early, {}
        for offer in early.values():
            if (offer.slot, offer.negotiation) == beat:
                messages += self.receive(offer, now)
        return messages

    def tick(self, now: float) -> list[Message]:
        if self._running:
            return self._advance(now, overdue=True)
        self.wake_at = math.inf
        return self._deals.propose(self.beat[0], self.positions(0), now)

    def receive(self, message: Message, now: float) -> list[Message]:
        charter = self.household.charter
        if not isinstance(message, Offer | Deal) or message.member not in charter.partners.get(
            self.member, {}
        ):
            raise Dropped("unexpected")
        if isinstance(message, Deal):
            return self._deals.receive(message, now)
        self._check(message)
        beat = message.slot, message.negotiation
        if beat != self.beat:
            if not self.is_imminent(beat, now):
                raise Dropped("stale")
            self._early[message.member] = message
            return []
        row = self.partners.get(message.member)
        if row is None or self._closed[row] or not self._has_time(now):
            return []
        if message.round <= self._latest[row]:
            raise Dropped("replayed")
        self._latest[row], self._silence[row] = message.round, 0
        if message.round >= self._round or not message.energy_kwh:
            self._inbox[max(message.round, self._round)][row] = message
        # We may have stopped for want of anyone to talk to. A partner that was only late takes us up again.
        resumed = [] if self._running else self._make_offers()
        self._running = True
        return resumed + self._advance(now, overdue=False)

    def positions(self, step: int) -> dict[str, tuple[float, float]]:
        """By partner, the kWh that we would sign for in a step (negative to sell), and their price.

        That is the smaller of the two last offers, cut to what our own schedule will bear out.
        """
        if self.consensus is None:
            return {}
        mine, theirs = self._my_offers[:, step], -self.their_offers[:, step]
        energy = np.where(mine * theirs > 0, np.sign(mine) * np.minimum(np.abs(mine), np.abs(theirs)), 0.0)
        net = float(self.consensus.plan.net_kwh[step])
        if self.household.charter.settlement == "delivered":  # No meter bears out energy that is passed on.
            energy[energy * net <= 0] = 0.0
        if excess := energy.sum() - np.clip(energy.sum(), min(net, 0), max(net, 0)):
            too_much = energy * excess > 0
            energy[too_much] *= 1 - excess / energy[too_much].sum()
        price = self.consensus.agreed_price[:, step]
        return {name: (float(energy[row]), float(price[row])) for name, row in self.partners.items()}

    def _check(self, offer: Offer) -> None:
        charter, steps = self.household.charter, len(offer.energy_kwh)
        if (
            steps not in (0, charter.steps)
            or steps != len(offer.price)
            or offer.round >= charter.pace.max_rounds
        ):
            raise Dropped("malformed")
        if not steps:
            return
        most = (charter.roster[offer.member].connection_kw or MAX_KW) * charter.calendar.slot_hours
        # A link's weight is at most the root of its node's size.
        if max(max(offer.energy_kwh), -min(offer.energy_kwh)) > 1.001 * most or offer.weight**2 > 8 * most:
            raise Dropped("beyond its connection")
        prices = planning_prices(charter, self.beat[0] or charter.calendar.slot_at(offer.slot))
        absurd = ABSURD_PRICE * (prices.scale + abs(prices.buy[0]))
        if offer.weight < LEAST_WEIGHT or max(max(offer.price), -min(offer.price)) > absurd:
            raise Dropped("malformed")

    def _carried_over(self, beat: Beat, partners: dict[str, int], fee: Vector) -> Links:
        charter = self.household.charter
        if self.consensus and partners == self.partners and self.consensus.agreed.shape[1] == charter.steps:
            moved = (beat[0] - self.beat[0]) // charter.calendar.slot_seconds
            old, per_day = self.consensus.links, charter.calendar.slots_per_day
            energy, price = shifted(self.consensus.agreed, moved, per_day), shifted(old.price, moved, per_day)
            return Links(fee, energy, price, old.their_weight, old.weight)
        buy, sell = charter.prices.over(beat[0], charter.steps)
        price = np.tile((buy + sell) / 2, (len(partners), 1))
        return Links(fee, np.zeros_like(price), price, np.zeros(len(partners)))

    def _live(self) -> NDArray[np.bool_]:
        return ~self._closed & (self._silence < PATIENCE)

    def _has_time(self, now: float) -> bool:
        pace = self.household.charter.pace
        in_time = self._round < pace.max_rounds and now < self._start + pace.negotiation_seconds
        return in_time and self.consensus is not None

    def _advance(self, now: float, *, overdue: bool) -> list[Message]:
        messages: list[Message] = []
        while self._running and (overdue or (self._latest[self._live()] >= self._round).all()):
            self._take_offers()
            self._round += 1
            messages += (
                self._make_offers() if self._has_time(now) and self._live().any() else self._finish(now)
            )
            overdue = False
        return messages

    def _take_offers(self) -> None:
        assert self.consensus
        offers = self._inbox.pop(self._round, {})
        self._silence[self._latest < self._round] += 1
        for row, offer in offers.items():
            self._closed[row] |= not offer.energy_kwh or (offer.settled and self._settled)
            if not offer.energy_kwh:
                self.consensus.agreed[row] = self.their_offers[row] = 0.0
        self.consensus.agreed[self._latest < 0] = 0.0
        if rows := sorted(row for row, offer in offers.items() if offer.energy_kwh):
            self.their_offers[rows] = [offers[row].energy_kwh for row in rows]
            price, weight = (
                np.array([offers[row].price for row in rows]),
                np.array([offers[row].weight for row in rows]),
            )
            self.consensus.agree(rows, self.their_offers[rows], price, weight)
            self.residuals.append(self.consensus.residual)

    def _make_offers(self) -> list[Message]:
        assert self.consensus
        pace = self.household.charter.pace
        self._settled = self.consensus.residual < SLACK * pace.tolerance
        energy, price = self.consensus.offer(self._live())
        self._my_offers = energy
        # Deadlines stand on a grid that all share. If each node timed its rounds from its own start,
        # one that waited in vain would be late for all its partners, and they for theirs.
        pitch = (pace.negotiation_seconds - pace.round_seconds) / pace.max_rounds
        self.wake_at = self._start + pace.round_seconds + self._round * pitch
        energies, prices = energy.round(7).tolist(), price.round(9).tolist()
        return [
            self._offer(name, energies[row], prices[row])
            for name, row in self.partners.items()
            if not self._closed[row]
        ]

    def _offer(self, partner: str, energy: list[float], price: list[float]) -> Offer:
        return Offer(
            member=self.member,
            partner=partner,
            slot=self.beat[0],
            negotiation=self.beat[1],
            round=self._round,
            energy_kwh=energy,
            price=price,
            weight=self.consensus.links.weight if self.consensus else 0.0,
            settled=not energy or self._settled,
        )

    def _finish(self, now: float) -> list[Message]:
        charter, household = self.household.charter, self.household
        self._running = False
        start, end = charter.beat_span(*self.beat)
        if self.consensus and self.residuals:
            household.plan, household.price = self.consensus.plan, self.consensus.price
            household.follow_plan(self.beat, now)
            self._deals.note_prices(self.beat, self.positions(0), end - start)
        else:
            household.serve_home(self.beat, now)
        # The slot's last negotiation covers all of it, what was metered included, and is the one to sign.
        last = end == self.beat[0] + charter.calendar.slot_seconds
        self.wake_at = start + charter.pace.negotiation_seconds if last else math.inf
        return []
