"""Who received what: a function for each scheme, from a slot's readings in Wh.

Each takes what members still want and can spare, and returns what they received and gave, in equal sums.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from coordinator.settlement.terms import Terms
from protocol.amounts import MICRO, apportion

Wh = Mapping[str, int]
Shared = tuple[dict[str, int], dict[str, int]]


def pooled(terms: Terms, wanted: Wh, spare: Wh) -> Shared:
    """By merit, for as long as there is a gain, and pro rata among equals. With one tariff, all are equal."""
    if not terms.own:
        volume = min(sum(wanted.values()), sum(spare.values())) if terms.sell <= terms.top else 0
        return _pro_rata(volume, wanted), _pro_rata(volume, spare)
    buyers, sellers = defaultdict[int, Counter[str]](Counter), defaultdict[int, Counter[str]](Counter)
    for member, wh in wanted.items():
        buyers[-terms.top_of(member)][member] = wh
    for member, wh in spare.items():
        sellers[terms.rates_of(member)[1]][member] = wh
    volume = max(
        (
            min(
                sum(each.total() for less_top, each in buyers.items() if -less_top >= price),
                sum(each.total() for sell, each in sellers.items() if sell <= price),
            )
            for price in sellers
        ),
        default=0,
    )
    return _in_turn(volume, buyers), _in_turn(volume, sellers)


def by_key(terms: Terms, wanted: Wh, spare: Wh) -> Shared:
    """In each round, a member gets its share of what was left at that round's start, if it needs that."""
    outcomes = (_rounds(terms, *suited) for suited in _suited(terms, wanted, spare))
    return max(outcomes, key=lambda shared: sum(shared[0].values()), default=({}, {}))


def _rounds(terms: Terms, wanted: Wh, spare: Wh) -> Shared:
    received, step = dict.fromkeys(wanted, 0), terms.step_wh
    for _ in range(terms.rounds):
        left = sum(spare.values()) - sum(received.values())
        for member, wh in wanted.items():
            received[member] += (
                min(wh - received[member], terms.shares.get(member, 0) * left // MICRO) // step * step
            )
    return received, _pro_rata(sum(received.values()), spare)


def behind_one_meter(terms: Terms, wanted: Wh, spare: Wh, unimported_wh: int) -> Shared:
    """Pro rata, of the members' imports that did not come through the main meter."""
    wanted, spare = who_gain(terms, wanted, spare)
    volume = max(min(unimported_wh, sum(wanted.values()), sum(spare.values())), 0)
    return _pro_rata(volume, wanted), _pro_rata(volume, spare)


def as_told(split: Wh, wanted: Wh, spare: Wh) -> Shared:
    """The grid operator's own figures. They shrink only if a meter's reading has since been corrected."""
    claims = {member: min(split.get(member, 0), wh) for member, wh in wanted.items()}
    volume = min(sum(claims.values()), sum(spare.values()))
    return _pro_rata(volume, claims), _pro_rata(volume, spare)


def _pro_rata(volume: int, claims: Wh) -> dict[str, int]:
    return apportion(volume, claims) if volume else {}


def _in_turn(volume: int, ranks: Mapping[int, Counter[str]]) -> dict[str, int]:
    served: dict[str, int] = {}
    for rank in sorted(ranks):
        served |= _pro_rata(part := min(volume, ranks[rank].total()), ranks[rank])
        volume -= part
    return served


def who_gain(terms: Terms, wanted: Wh, spare: Wh) -> tuple[Wh, Wh]:
    """Of the groups that one price suits, that which can share the most."""
    groups = _suited(terms, wanted, spare)
    return max(groups, key=lambda group: min(sum(side.values()) for side in group), default=({}, {}))


def _suited(terms: Terms, wanted: Wh, spare: Wh) -> Iterator[tuple[Wh, Wh]]:
    """For each price that an exporter could ask, those who would not lose by it. Usually, everyone."""
    for price in sorted({terms.rates_of(member)[1] for member in spare}, reverse=True):
        yield (
            {member: wh for member, wh in wanted.items() if terms.top_of(member) >= price},
            {member: wh for member, wh in spare.items() if terms.rates_of(member)[1] <= price},
        )
