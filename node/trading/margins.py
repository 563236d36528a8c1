"""What one more kWh costs or earns this member at a quoted price, so that it plans the bill that it gets."""

from typing import NamedTuple

import numpy as np

from node.planning.plan import Plan, Tier
from protocol.messages import OwnTerms, Quote
from protocol.model import Vector


class Margins(NamedTuple):
    export: Vector
    fee: Vector  # What an import costs more than that.
    tier: Tier | None


def margins(terms: OwnTerms, quote: Quote, plan: Plan) -> Margins:
    own, scarcity = plan.prices, np.array(quote.scarcity)
    price, tier = np.array(quote.price) - scarcity, None
    export, local = np.maximum(price, own.sell), np.minimum(price, own.buy)
    if terms.sharing.scheme == "key":
        local = np.minimum(quote.local or own.buy, own.buy)
        share = terms.tariff.lots[terms.member].share
        tier = Tier(share * np.array(quote.allotted_kwh or 0 * price), own.buy - local)
    elif terms.local_price == "fixed":
        # The price then only tells how likely the street is to be short, and not what anyone is paid.
        short = np.clip((price - own.sell) / np.maximum(own.buy - own.sell, 1e-12), 0, 1)
        fixed = np.clip(terms.tariff.local or 0.0, own.sell, own.buy)
        export, local = own.sell + short * (fixed - own.sell), fixed + short * (own.buy - fixed)
    imports = local + own.fee
    # No home imports and exports at once. Where that would pay, it keeps to the side that it is on.
    importing = plan.net_kwh - plan.threshold > 0.01 * plan.weight
    export = np.where(importing, np.minimum(export, imports), export)
    return Margins(export + scarcity, np.maximum(imports - export, 0.0), tier)
