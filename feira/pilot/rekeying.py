"""The key that a community shares by, and the tables of community.toml that would change it."""

from dataclasses import dataclass
from datetime import date

from tomlkit import string

from coordinator.billing.timeline import ONE_DAY, BillingPeriod, Timeline
from coordinator.ledger import Books
from coordinator.ledger.chronicle import tariff_at
from feira.pilot.charters import SettingsReader
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import market_clock
from feira.treasury.shares import Key, Shares
from protocol.amounts import MICRO, to_micro, to_wh
from protocol.errors import InputError


@dataclass(frozen=True)
class KeyInForce:
    key: Key
    tariffs: dict[str, str]  # Members' own.
    since: date | None = None  # Of a change. A simulation has none.

    def tables(self, shares: Shares) -> str:
        """A table replaces the member's earlier one whole, so it repeats the tariff."""
        tables = []
        for member in sorted({*shares, *self.key.shares}):
            lines = ["[[member]]", f"id = {string(member).as_string()}"]
            lines += [f"since = {self.since}"] if self.since else []
            lines += (
                [f"tariff = {string(self.tariffs[member]).as_string()}"] if member in self.tariffs else []
            )
            tables.append("\n".join([*lines, f"share = {shares.get(member, 0) / MICRO}\n"]))
        return "\n".join(tables)


def key_in_force(books: Books, since: date | None) -> KeyInForce:
    """By community.toml, on the day of the change. A ledger without its folder has its last slot's."""
    folder = CommunityFolder(books.path.parent)
    with books.snapshot():
        timeline = Timeline(books)
        terms = books.state(timeline.settled()[1]).terms
    assert terms
    scheme, found = terms.scheme, KeyInForce(Key(terms.shares, terms.rounds, terms.step_wh), {}, since)
    if folder.roster.is_file():
        settings, now = SettingsReader(folder).read(), market_clock(folder.read_roster().rehearsal).now()
        latest = max((member.since for member in settings.file.member), default=date.min)
        since = since or BillingPeriod.month_of(max(latest, timeline.day(int(now)))).last + ONE_DAY
        if since <= latest:
            cause = f"a [[member]] table holds from {latest}, so these shares might not add up beside it"
            raise InputError(cause, file=folder.settings, remedy="Give a later --since.")
        sharing = settings.rules.sharing
        lots = tariff_at(settings.tariffs, timeline.slots(BillingPeriod(since, since))[0]).lots
        shares = {member: to_micro(lot.share) for member, lot in lots.items() if lot.share}
        tariffs = {member: lot.tariff for member, lot in lots.items() if lot.tariff}
        scheme = sharing.scheme
        found = KeyInForce(Key(shares, sharing.rounds, to_wh(sharing.step_kwh)), tariffs, since)
    if scheme != "key":
        remedy = 'Shares count only under scheme = "key": see docs/rules.md.'
        raise InputError(f'this community has scheme = "{scheme}"', file=books.path, remedy=remedy)
    return found
