"""The price of pooled energy, made so that no member gains by what it says.

Talk costs nothing, so the negotiated price stands only where the meters show the balance that it claimed.
A surplus moves it to what the utility pays, and a shortage to what the utility charges. But meters alone
would let a buyer call batteries into a surplus with a false demand, and buy that cheap. So in the balance
each member counts for its word or its meter, whichever is worse for itself.
"""

from collections.abc import Iterable, Mapping, Sequence

from coordinator.settlement.terms import Terms

# An imbalance of one part in this many moves the price all the way. With a step, the last Wh would decide.
PARTS = 10

Paid = Sequence[tuple[int, int]]  # Trades: the Wh that the meters bear out, and the price.


def pool_price(terms: Terms, import_wh: int, export_wh: int, paid: Paid) -> int:
    """Trades' prices count for the energy behind them, and the meters' price for the rest."""
    if terms.local_price != "marginal" or terms.rule == "contract":
        return talked_price(terms, paid)
    centre = talked_price(terms, ())
    short = import_wh - export_wh + terms.unmetered_wh + sum(terms.awaited.values())
    size = max(import_wh, export_wh, 1)
    end = terms.hold(terms.top if short > 0 else terms.sell)
    metered = centre + (end - centre) * min(abs(short) * PARTS, size) // size
    traded = sum(wh for wh, _ in paid)
    if not traded:
        return metered
    volume = max(min(import_wh, export_wh), traded)
    return (sum(wh * price for wh, price in paid) + (volume - traded) * metered) // volume


def talked_price(terms: Terms, trades: Paid) -> int:
    """The fixed or the negotiated price, or the trades' mean, or the midpoint. Format 1 settled on this."""
    if terms.local_price == "fixed" and terms.local is not None:
        return terms.hold(terms.local)
    if terms.local_price == "marginal":
        if terms.negotiated is not None:
            return terms.hold(terms.placed(terms.negotiated))
        if volume := sum(wh for wh, _ in trades):
            return terms.hold(sum(wh * terms.hold(price) for wh, price in trades) // volume)
    return terms.hold((terms.sell + terms.top) // 2)


def unmetered(said_wh: Mapping[str, int], metered_wh: Mapping[str, int], read: Iterable[str]) -> int:
    """What words add to the meters' net. `read` are those with a reading, even one that is not pooled.

    A buyer answers for demand that it claimed and never had, and a seller for such supply. Where a reading
    has yet to come, the member's word stands in for it.

    >>> unmetered({"buyer": 9000, "seller": 0, "late": 700}, {"buyer": 2000, "seller": -5000}, [])
    7700
    """
    total, read = 0, set(read)
    for member, said in said_wh.items():
        if net := metered_wh.get(member):
            total += max(said - net, 0) if net > 0 else min(said - net, 0)
        elif member not in read and member not in metered_wh:
            total += said
    return total
