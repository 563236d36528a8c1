"""Tells a member why its home acts as it does, from what the coordinator knows: prices and plans."""

from feira.dashboard.schema import MemberView
from feira.web.language import Language

# A battery loses about a tenth of what it stores, so a smaller spread moves none.
_WORTH_STORING = 0.1
_IDLE_KWH = 0.005


def explain(view: MemberView, lang: Language) -> list[str]:
    price, advice = _price(view, lang)
    if view.moves:
        price = f"{price} {advice}".strip()
    return [sentence for sentence in (_plan(view, lang), price) if sentence]


def recall(view: MemberView, lang: Language) -> list[str]:
    """The last day's peaks, beside the price that drew them."""
    if not view.recent:
        return []
    taking = max(view.recent, key=lambda slot: slot.account.import_kwh)
    giving = max(view.recent, key=lambda slot: slot.account.export_kwh)
    took = lang.text("In the last day your home took most at {time}, when the local price was {price}.")
    gave = lang.text("In the last day your home gave most at {time}, when the local price was {price}.")
    peaks = (took, taking, taking.account.import_kwh), (gave, giving, giving.account.export_kwh)
    return [
        sentence.format(
            time=lang.time(slot.start, view.now), price=lang.price(slot.price, view.community.currency)
        )
        for sentence, slot, kwh in peaks
        if kwh > _IDLE_KWH
    ]


def _plan(view: MemberView, lang: Language) -> str | None:
    _, net = lang.text, view.plan[0].net_kwh
    if net is None:
        return None
    energy = lang.energy(abs(net))
    if view.presence == "no_node":
        if net >= 0:
            return _(
                "From its past readings, your home is expected to take {energy} in this slot.", energy=energy
            )
        return _(
            "From its past readings, your home is expected to give {energy} in this slot.", energy=energy
        )
    if view.community.mechanism == "auction":
        if abs(net) < _IDLE_KWH:
            return _("Your home traded nothing in this slot's auction.")
        if net > 0:
            return _("Your home bought {energy} in this slot's auction.", energy=energy)
        return _("Your home sold {energy} in this slot's auction.", energy=energy)
    if abs(net) < _IDLE_KWH:
        return _("In this slot your home plans neither to take energy nor to give any.")
    if net > 0:
        return _("In this slot your home plans to take {energy}.", energy=energy)
    return _("In this slot your home plans to give {energy}.", energy=energy)


def _price(view: MemberView, lang: Language) -> tuple[str, str]:
    """What the price does, and what a battery makes of that."""
    _, slot = lang.text, view.plan[0]
    if view.community.local_price == "fixed":
        return _("The price between neighbours is fixed by the community, within the utility's tariffs."), ""
    if view.community.scheme == "key":
        return _("You receive your share of what neighbours give, as far as you use it in the same slot."), ""
    ahead = [(one.steering_price, one.start) for one in view.plan if one.steering_price is not None]
    if len({one.price for one in view.plan[: len(ahead)]}) == 1 and not view.moves:
        ahead = [(slot.price or 0.0, start) for _price, start in ahead]  # As under the midpoint rule.
    if slot.steering_price is None or len(ahead) < 2:
        return (
            _("Energy is cheap when neighbours have it to spare, and dear when they are short."),
            _("A battery charges when it is cheap, and discharges when it is dear."),
        )
    now, low, high = slot.steering_price, min(ahead)[0], max(ahead)[0]
    spread = high - low
    margin = 0.05 * max(abs(slot.buy), slot.buy - slot.sell)  # A negotiation is only nearly exact.
    if view.community.import_limit_kw is not None and now > slot.buy + margin:
        return _("The transformer is at its import limit."), _("Batteries are asked to discharge.")
    if view.community.export_limit_kw is not None and now < slot.sell - margin:
        return _("The transformer is at its export limit."), _("Batteries are asked to charge.")
    if spread <= _WORTH_STORING * max(abs(high), abs(low)):
        return _("The price hardly changes in the hours ahead."), _(
            "A battery gains little by storing energy."
        )
    cheap = next(index for index, (price, _start) in enumerate(ahead) if price <= low + spread / 10)
    dear = next(index for index, (price, _start) in enumerate(ahead) if price >= high - spread / 10)

    def at(index: int) -> dict[str, str]:
        # Beyond the tariff, a steering price only pushes batteries, and is no price that anybody pays.
        then = next(one for one in view.plan if one.start == ahead[index][1])
        return {
            "price": lang.price(then.price, view.community.currency),
            "time": lang.time(then.start, view.now),
        }

    if now <= low + spread / 4:
        text = _("Energy is cheap now, and worth {price} at {time}.", **at(dear))
        return text, _("A battery with room gains by charging.")
    if now >= high - spread / 4:
        text = _("Energy is dear now, and falls to {price} at {time}.", **at(cheap))
        return text, _("A battery gains by discharging.")
    if dear < cheap:
        text = _("Energy will be worth more at {time}: {price}.", **at(dear))
        return text, _("A battery keeps or tops up its charge for then.")
    text = _("Energy will be cheaper at {time}: {price}.", **at(cheap))
    return text, _("A battery can spend its charge now, and refill then.")
