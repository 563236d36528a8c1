"""The community.toml that a new community starts with."""

from feira.pilot.files.operator import OperatorFile


def settings_text(file: OperatorFile, *, rehearsal: bool = False) -> str:
    from tomlkit import string

    slot = file.slot_minutes * 60
    pace = f"""
[pace]  # On a fast clock, the usual deadlines would pass in milliseconds.
rebalance_seconds = {slot}
round_seconds = {slot // 20}
negotiation_seconds = {slot // 2}
auction_lead_seconds = {slot // 10}
grace_seconds = {slot // 4}
"""
    tariff, main = file.tariff, file.sharing.main_meter
    middle = ((tariff.buy or 0) + (tariff.sell or 0)) / 2
    local = f"# local = {middle:g}" if tariff.local is None else f"local = {tariff.local!r}"
    main_meter = f"main_meter = {string(main).as_string()}" if main else '# main_meter = "main"'
    return f"""# A live feira community. The running coordinator takes up changes to the rules and the tariff.
name = {string(file.name).as_string()}
mechanism = "{file.mechanism}"  # community | p2p | auction
settlement = "{file.settlement}"  # delivered | contract
local_price = "{file.local_price}"  # marginal | midpoint | fixed

# These three are fixed once the coordinator, or an import, has opened the ledger.
timezone = {string(file.timezone).as_string()}
currency = {string(file.currency).as_string()}
slot_minutes = {file.slot_minutes}

[sharing]  # Who receives what is exported: see docs/rules.md.
scheme = "{file.sharing.scheme}"  # pooled | key | connection
# rounds = 1  # Under key: how often what is left is offered again,
# step_kwh = 0.001  # and what each round's amounts are rounded down to.
{main_meter}  # Under connection: the id of the utility's meter,
# peak_charge = 0.0  # and its charge for each kW of the month's highest import.

[tariff]
buy = {file.tariff.buy!r}  # What the utility charges for a kWh,
sell = {file.tariff.sell!r}  # and what it pays for one.
local_fee = 0.0  # The network's charge on a kWh bought from a neighbour.
{local}  # The price between neighbours, where local_price is "fixed".
# prices = "prices.csv"  # A dynamic tariff, as downloaded, or as timestamp,buy,sell.

# [[tariff.period]]
# days = "weekdays"
# from = "18:00"
# to = "21:00"
# buy = {file.tariff.buy!r}

# [[tariff_change]]  # New prices, from a day on.
# since = 2027-01-01
# buy = {file.tariff.buy!r}

# [tariffs.white]  # Another supplier's prices. A [[tariff_change]] with name = "white" changes them.
# buy = {file.tariff.buy!r}
# sell = {file.tariff.sell!r}

# [[member]]  # Only for one who has its own tariff, or a share.
# id = "home-01"
# tariff = "white"
# share = 0.25  # Under key. All shares add up to at most 1.
# since = 2027-01-01  # Only for a change, which replaces the member's earlier table.

# [billing]
# treasurer = "The street's association"  # Without one, members pay each other.
# due_days = 14
# instructions = "Pay by bank transfer, and quote your id."

# [grid]  # The shared transformer.
# import_limit_kw = 60
# export_limit_kw = 40

# After a change below, restart the broker and the coordinator.
[broker]
host = "{file.broker.host}"  # The name or address by which members reach this machine.
port = {file.broker.port}

[dashboard]
listen = "{file.dashboard.listen}"
port = {file.dashboard.port}
{pace if rehearsal else ""}"""
