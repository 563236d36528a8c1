"""Which of a table's series of numbers are the prices, and in which unit."""

import re
from dataclasses import replace

import numpy as np

from feira.files.market.price_options import PriceOptions
from feira.files.meter.layout import Layout
from feira.files.meter.options import Inquiry
from feira.files.meter.parts import sum_among
from feira.files.meter.registers import MAX_LABELS, Registers, is_serial, repeated_share, split_by
from feira.files.meter.tabular import TimedTable, daily_tracks, read_values, timed_table
from feira.files.meter.track import Track, listed
from feira.files.meter.words import TIME, any_of, meaning, says, words
from feira.files.tabular.grid import spread
from feira.files.tabular.units import Unit, is_unit, unit_in
from feira.files.text import fold, quoted

_PRICE = any_of("""
    *price* *preis* *prijs* *pris *priser precos? precios? prix prezz[oi] *hinta cena ceny hind kaina
    tarif* rates? costs? spot* pld cmo pvpc pun lmp lbmp spp rrp rce day_ahead
""")
_BUY = any_of("buy* import* compra purchase* consum* *bezug* afname inkoop* levering* achat acquisto kop")
_SELL = any_of("""
    sell* export* feed_in outgoing vend[ae] venta vente vendita inje[ct]* inyec* excedent* *einspeis* terug*
    verkoop* verkauf*
""")
_NO_PRICE = any_of("volumes? demand* load quantity *menge capacity flag* version revision")
# The headers of a file that was written for feira, best first.
OWN_TIME = ("timestamp", "time", "date", "datetime", "start", "data", "datahora")
_OWN_BUY = ("buy", "price", "buyprice", "import", "importprice", "compra", "preco")
_OWN_SELL = ("sell", "sellprice", "export", "exportprice", "feedin", "venda")


def read_series(layout: Layout, area: str | None, inquiry: Inquiry) -> list[Track]:
    """A track for each column of numbers, and within it for each area that has rows of its own."""
    timed = timed_table(layout, inquiry)
    table, layout, times = timed.table, timed.layout, timed.times
    values = timed.wide.columns if timed.wide else [i for i in timed.spare if _may_be_prices(timed, i)]
    labels = [index for index in timed.spare if index not in values]
    groups = _rows_by_label(timed, labels, area, inquiry)
    if timed.wide:
        return daily_tracks(table, layout, timed.wide, times, groups, inquiry)
    if is_own(layout.header) and any(fold(title) in OWN_TIME for title in layout.header):
        times.stamps = times.stamps or "start"
    tracks = []
    for index in values:
        title, numbers = layout.header[index] or f"column {index + 1}", read_values(table, index, inquiry)
        tracks += [
            Track((title, *names), meaning(title), times[rows], numbers[rows], layout.titles)
            for names, rows in groups.items()
        ]
    return tracks


def is_own(names: list[str] | tuple[str, ...]) -> bool:
    return any(fold(name) in _OWN_BUY for name in names)


def _may_be_prices(timed: TimedTable, index: int) -> bool:
    title, cells = timed.layout.header[index], timed.table.cells(index)
    if fold(title) in _OWN_BUY + _OWN_SELL:
        return True
    if not timed.table.is_numeric(index) or is_serial(timed.table, index):
        return False
    sample, said = spread(cells), meaning(title)
    whole = all(re.fullmatch(r"\d*", cell) for cell in sample)
    # Whole numbers that name or count something: an area's code, an hour, a Unix time.
    code = said.identifier or says(TIME, title) or len(set(sample)) <= len(sample) / 6 or len(sample[0]) > 8
    return _is_priced(title) or not (said.remark or (whole and code))


def _is_priced(text: str) -> bool:
    return _has_price_unit(text) or says(_PRICE, text)


def _has_price_unit(text: str) -> bool:
    """Anything per kWh is a price, whatever the script of its currency."""
    return bool(unit_in(text).money or re.search(r"(?i)/ ?[km]wh", text))


def _rows_by_label(timed: TimedTable, labels: list[int], area: str | None, inquiry: Inquiry) -> Registers:
    """Rows are parted by the columns that tell equal times apart, and by those that give a unit."""
    table, wall = timed.table, timed.times.wall
    groups: Registers = {(): np.arange(len(table))}
    # A market may list thousands of places, which are too many to part and then choose from.
    places = [cells for cells in map(table.cells, labels) if area and len(set(spread(cells))) > MAX_LABELS]
    for cells in places:
        if (chosen := cells == area).any():
            groups = {(): np.flatnonzero(chosen)}
    samples = {index: set(spread(table.cells(index)[groups[()]])) - {""} for index in labels}
    # Twice, since a column of kinds shows what it parts only once that of many areas has been used.
    for index in 2 * sorted(labels, key=lambda index: len(samples[index])):
        repeats, sample = repeated_share(groups, wall), samples[index]
        if len(sample) > 1 and all(map(is_unit, sample)):
            samples[index] = set()
            if len(set(map(unit_in, sample))) > 1:
                groups = split_by(groups, table, index, inquiry)
            else:  # One unit, in several spellings.
                groups = {(*names, min(sample)): rows for names, rows in groups.items()}
        elif repeats > 0.2 or (timed.wide and repeats):
            parted = split_by(groups, table, index, inquiry)
            lasting = timed.wide or max(map(len, parted.values())) >= len(np.unique(wall)) / 2
            if repeated_share(parted, wall) < repeats - (0 if timed.wide else 0.1) and lasting:
                groups = parted
    for index in labels:  # What is the same in all the rows of a series is one more name for it.
        cells = table.cells(index)
        same = {names: set(cells[rows].tolist()) - {"", *names} for names, rows in groups.items()}
        groups = {
            (*names, *(same[names] if len(same[names]) == 1 else ())): groups[names] for names in groups
        }
    return groups


def choose(
    tracks: list[Track], options: PriceOptions, currency: str | None, inquiry: Inquiry
) -> tuple[Track | None, Track | None, list[Track]]:
    """The buy price and the sell price, of which the file has at least one; and its other numbers."""
    if empty := [track for track in tracks if track.empty and _side(track)]:
        inquiry.warn(f"Left out {listed(empty)}: no values.")
    tracks = [track for track in tracks if not track.empty]
    if not tracks:
        raise inquiry.error("no column holds prices", "Give a file with a price for each interval.")
    if options.select is not None:
        tracks = _called(options.select, tracks, inquiry)
    priced = [t for t in tracks if not _is_quantity(t)] or tracks
    priced = [t for t in priced if any(map(_is_priced, t.names)) or _side(t)] or priced
    sells = [track for track in priced if _side(track) == "sell"]
    if options.sell_column is not None:
        sells = _called(options.sell_column, tracks, inquiry)
    if options.column is not None:
        buys = _called(options.column, tracks, inquiry)
        buys = [track for track in buys if track not in sells] or buys
    else:
        rest = [track for track in priced if track not in sells]
        buys = _own(rest, _OWN_BUY) or [track for track in rest if _side(track) == "buy"] or rest
    buy = _one(buys, "column", options, currency, inquiry)
    sells = [track for track in sells if track is not buy or options.sell_column]
    sells = [t for t in sells if buy and t.names[1:] == buy.names[1:]] or sells
    sell = _one(_own(sells, _OWN_SELL) or sells, "sell_column", options, currency, inquiry)
    return buy, sell, [track for track in tracks if track not in (buy, sell)]


def _side(track: Track) -> str | None:
    return "sell" if says(_SELL, track.name) else "buy" if says(_BUY, track.name) else None


def _is_quantity(track: Track) -> bool:
    if any(map(_has_price_unit, track.names)):
        return False
    measured = says(_NO_PRICE, track.names[0]) or unit_in(track.names[0]).energy
    return bool(measured) and not says(_PRICE, track.names[0])


def _own(tracks: list[Track], names: tuple[str, ...]) -> list[Track]:
    found = ([track for track in tracks if fold(track.names[0]) == name] for name in names)
    return next(filter(None, found), [])


def _called(wanted: str, tracks: list[Track], inquiry: Inquiry) -> list[Track]:
    """By a whole name if there is one, and else by some whole words of it."""
    latin = not re.search(r"[^\W\x00-\u024f]", wanted)  # Other scripts are not parted into words.
    for fits in (
        lambda name: name == wanted,
        lambda name: fold(name) == fold(wanted) != "",
        lambda name: latin and words(wanted) and f" {words(wanted)} " in f" {words(name)} ",
        lambda name: not latin and wanted in name,
    ):
        if found := [track for track in tracks if any(map(fits, (track.name, *track.names)))]:
            return found
    raise inquiry.error(
        f"no column or row of prices is called {quoted(wanted)}", f"There are {listed(tracks)}."
    )


def _one(
    tracks: list[Track], option: str, options: PriceOptions, currency: str | None, inquiry: Inquiry
) -> Track | None:
    if currency and len(tracks) > 1:
        tracks = [track for track in tracks if stated_unit(track).currency == currency.upper()] or tracks
    if len(tracks) <= 1:
        return next(iter(tracks), None)
    first = (sum_among(tracks) if len(tracks) > 2 else None) or tracks[0]  # A whole price, not its parts.
    # The shortest thing to type that leaves one series.
    alone = [name for name in first.names if sum(name in track.names for track in tracks) == 1]
    example = alone[0] if alone else first.name
    if option == "column" and options.select is None and example in first.names[1:]:
        option = "select"
    shown = [
        replace(t, names=tuple(n for n in t.names if not all(n in o.names for o in tracks)) or t.names)
        for t in tracks
    ]
    raise inquiry.ask(f"the file has several prices: {listed(shown)}", option, example)


def stated_unit(track: Track) -> Unit:
    """By a column of units, then by the header and labels, then by the titles if they agree."""
    unit = Unit()
    for name in sorted(track.names, key=lambda name: not is_unit(name)):
        unit |= unit_in(name)
    titles = {said for said in map(unit_in, track.titles) if said.money and said.energy}
    titles = titles or {said for title in track.titles if is_unit(title) and (said := unit_in(title))}
    return unit | titles.pop() if len(titles) == 1 else unit
