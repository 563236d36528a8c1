"""Green Button XML (NAESB ESPI): an Atom feed whose entries refer to each other by their links."""

from array import array
from dataclasses import dataclass, field, replace
from zoneinfo import ZoneInfo

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from feira.files.meter.options import Inquiry
from feira.files.meter.track import Times, Track
from feira.files.meter.words import meaning
from feira.files.tabular.grid import MAX_ROWS
from feira.files.text import quoted
from feira.files.zones import DAY

MAX_DEPTH = 50
MAX_ENTRIES = 200_000

_UNITS = {"72": "Wh", "38": "W"}
_FLOWS = {"1": "import", "19": "export", "4": "net"}
_RUNNING_COUNTS = {"1", "3", "9"}  # accumulationBehaviour: bulk quantity, cumulative, summation.
_ZONES = {
    "-28800": "America/Los_Angeles", "-25200": "America/Denver", "-21600": "America/Chicago",
    "-18000": "America/New_York", "-14400": "America/Halifax",
}  # fmt: skip
_KINDS = {"ReadingType", "MeterReading", "UsagePoint", "LocalTimeParameters", "IntervalBlock"}


@dataclass
class _Entry:
    kind: str = ""
    links: dict[str, list[str]] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)
    readings: "array[float]" = field(default_factory=lambda: array("d"))  # Start, duration, value, line.


class _Feed:
    """Takes the parser's events and keeps only what is needed, so that no tree is built."""

    def __init__(self, inquiry: Inquiry) -> None:
        self.inquiry, self.entries = inquiry, [_Entry()]
        self.parser = DefusedXMLParser(target=self, forbid_dtd=True)
        self.depth = self.count = 0
        self.text: list[str] = []
        self.reading: dict[str, str] | None = None

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name, entry = tag.rpartition("}")[2], self.entries[-1]
        self.depth += 1
        self.text.clear()
        if name == "IntervalReading":
            self.reading = {}
            self.count += 1
        elif name == "entry" or (name in _KINDS and entry.kind not in ("", name)):
            self.entries.append(_Entry(kind=name if name in _KINDS else ""))
        elif name in _KINDS:
            entry.kind = name
        elif name == "link":
            entry.links.setdefault(attributes.get("rel", ""), []).append(
                attributes.get("href", "").rstrip("/")
            )
        if self.depth > MAX_DEPTH or self.count > MAX_ROWS or len(self.entries) > MAX_ENTRIES:
            limits = f"{MAX_ROWS:,} readings, {MAX_ENTRIES:,} entries and {MAX_DEPTH} levels"
            raise self.inquiry.error(f"the XML is past the limit of {limits}", "Give a shorter period.")

    def data(self, text: str) -> None:
        self.text.append(text)

    def end(self, tag: str) -> None:
        name, entry = tag.rpartition("}")[2], self.entries[-1]
        self.depth -= 1
        if self.reading is None:
            entry.fields.setdefault(name, "".join(self.text).strip())
        elif name != "IntervalReading":
            self.reading[name] = "".join(self.text).strip()
        else:
            line, reading, self.reading = self.parser.parser.CurrentLineNumber, self.reading, None
            try:
                start, length = float(reading["start"]), float(reading.get("duration") or 0)
                value = float(reading.get("value") or "nan")
            except (KeyError, ValueError):
                start = length = value = -1
            if not (0 < start < 7e9 and 0 <= length < 400 * DAY) or abs(value) > 1e18:
                cause = "this IntervalReading has no valid start, duration or value"
                raise self.inquiry.error(cause, "Download the file again.", line=line)
            entry.readings.extend((start, length, value, line))
        self.text.clear()

    def close(self) -> None:
        pass


def read_tracks(text: str, inquiry: Inquiry) -> list[Track]:
    inquiry.format = "Green Button XML"
    entries = _parse(text, inquiry)
    for entry in entries:
        if entry.kind == "LocalTimeParameters" and entry.fields.get("dstOffset") == "3600":
            name = _ZONES.get(entry.fields.get("tzOffset", ""))
            inquiry.own_zone = ZoneInfo(name) if name else None
    series: dict[tuple[str, int], tuple[_Entry, list[_Entry]]] = {}
    for block, kind in _with_reading_types(entries, inquiry):
        if kind.fields.get("uom") in _UNITS and kind.fields.get("commodity", "1") in ("0", "1", "2"):
            link = (block.links.get("self") or block.links.get("up") or [""])[0]
            point = link.partition("UsagePoint/")[2].partition("/")[0]
            series.setdefault((point, id(kind)), (kind, []))[1].append(block)
    if not series:
        raise inquiry.error("the feed has no readings of electrical energy", "Download the electricity data.")
    points, chosen = sorted({point for point, _ in series}), inquiry.options.select
    flows = [(kind.fields.get("flowDirection"), point) for (point, _), (kind, _) in series.items()]
    # Some utilities give one home a usage point for each direction.
    if (chosen and chosen not in points) or (not chosen and len(set(flows)) > len(dict(flows))):
        raise inquiry.ask(
            f"the feed holds the usage points {', '.join(map(quoted, points[:8]))}", "select", points[0]
        )
    return [
        _track(kind, blocks, inquiry)
        for (point, _), (kind, blocks) in series.items()
        if chosen in (None, point)
    ]


def _parse(text: str, inquiry: Inquiry) -> list[_Entry]:
    feed = _Feed(inquiry)
    try:
        feed.parser.feed(text.lstrip())
        feed.parser.close()
    except DefusedXmlException:
        cause = "the XML declares a document type or entities, which can expand without limit"
        raise inquiry.error(cause, "Give the file as the utility wrote it.") from None
    except ParseError as error:
        cause = f"the XML is damaged or cut short ({str(error).partition(':')[0]})"
        raise inquiry.error(cause, "Download the file again.", line=error.position[0]) from None
    return feed.entries


def _with_reading_types(entries: list[_Entry], inquiry: Inquiry) -> list[tuple[_Entry, _Entry]]:
    """Follows the links from each block to its ReadingType. Without links, takes the latest before it."""
    types = [entry for entry in entries if entry.kind == "ReadingType"]
    if not types:
        raise inquiry.error("the feed has no ReadingType, which gives the unit", "Download the file again.")
    by_link = {link: entry for entry in types for link in entry.links.get("self", [])}
    for entry in entries:
        related = entry.links.get("related", [])
        if entry.kind == "MeterReading" and (own := [by_link[link] for link in related if link in by_link]):
            for link in related + entry.links.get("self", []):
                by_link[link.partition("/IntervalBlock")[0]] = own[0]
    pairs, latest = [], types[0]
    for entry in entries:
        if entry.kind == "ReadingType":
            latest = entry
        if entry.readings:
            links = [
                link.partition("/IntervalBlock")[0]
                for rel in ("up", "self")
                for link in entry.links.get(rel, [])
            ]
            pairs.append((entry, next((by_link[link] for link in links if link in by_link), latest)))
    return pairs


def _track(kind: _Entry, blocks: list[_Entry], inquiry: Inquiry) -> Track:
    start, length, values, lines = np.concatenate([block.readings for block in blocks]).reshape(-1, 4).T
    exponent = kind.fields.get("powerOfTenMultiplier") or "0"
    if exponent not in map(str, range(-12, 13)):
        raise inquiry.error(f"powerOfTenMultiplier is {quoted(exponent)}", "Download the file again.")
    flow, moments = kind.fields.get("flowDirection", ""), start.astype(np.int64)
    lengths = length.astype(np.int64) if length.min() >= 1 else None
    times = Times(
        moments // DAY, moments % DAY, np.zeros_like(moments), lines.astype(np.int64), lengths, "start"
    )
    said = replace(meaning(_UNITS[kind.fields["uom"]]), role=_FLOWS.get(flow))
    name = {"1": "delivered", "19": "received", "4": "net"}.get(flow, "readings")
    # Some utilities mark interval data as cumulative, so the values have the last word on that.
    cumulative = None if kind.fields.get("accumulationBehaviour") in _RUNNING_COUNTS else False
    return Track((name,), said, times, values * 10.0 ** int(exponent), cumulative=cumulative)
