"""Finds numbers in JSON: on which topic or at which address, under what path, and in what unit."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import SequenceMatcher
from fnmatch import fnmatchcase
from itertools import islice
from typing import Annotated, Any

from pydantic import BeforeValidator

from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.plug import is_plugged
from node.hardware.wiring.settings import Table, Topic
from node.hardware.wiring.units import Dimension, number, scale, zero

MAX_PAYLOAD_BYTES = 65_536
MOST_PATHS, PATHS_SHOWN = 300, 16


class Signal(Table):
    """One number, as the owner describes it: `{ path = "ENERGY.Power", unit = "W" }`."""

    topic: Topic | None = None  # By default, the topic of the table around it.
    path: str = ""  # Keys and list positions joined by dots; `*` matches any. Empty for a bare number.
    unit: str | None = None
    invert: bool = False


def _as_list(value: object) -> object:
    if isinstance(value, str):
        raise ValueError('give the unit too, like { path = "power", unit = "W" }')
    return value if isinstance(value, list | tuple) else [value]


# Several are added up: phases, tariffs, or an import and an inverted export.
Signals = Annotated[tuple[Signal, ...], BeforeValidator(_as_list)]


@dataclass(frozen=True)
class Term:
    """One addend of a quantity, and the places (topic, path) to look for it, the best first."""

    quantity: str
    places: tuple[tuple[str, str], ...]
    scale: float
    optional: bool = False
    negative_when: tuple[str, str] | None = None  # (path, value), for devices that send no sign.
    valid: str | None = None  # The path of a flag by which the device may disown the value.
    typed: bool = False  # The owner wrote its path, and may have mistyped it.
    zero: float = 0.0
    parse: Callable[[object], float] = number
    adds_up: bool = True  # Several values at its path are phases or tariffs.


def terms_of(quantity: str, signals: Iterable[Signal], dimension: Dimension, topic: str | None) -> list[Term]:
    terms = []
    for signal in signals:
        places = _places(quantity, signal, topic)
        try:
            factor = scale(signal.unit, dimension)
        except ValueError as error:
            raise ValueError(f"`{quantity}` needs the right `unit`: {error}") from None
        factor = -factor if signal.invert else factor
        adds_up = dimension != "temperature"
        terms.append(Term(quantity, places, factor, typed=True, zero=zero(signal.unit), adds_up=adds_up))
    if len({term.places for term in terms}) < len(terms):
        raise ValueError(f"`{quantity}` names the same value twice")
    return terms


def plug_term(signal: Signal, topic: str | None) -> Term:
    """1 while a car is plugged in, and otherwise 0."""
    if signal.unit is not None:
        raise ValueError("`plugged` has no `unit`")
    sign, zero = (-1.0, 1.0) if signal.invert else (1.0, 0.0)
    places = _places("plugged", signal, topic)
    return Term("plugged", places, sign, typed=True, zero=zero, parse=is_plugged, adds_up=False)


def _places(quantity: str, signal: Signal, topic: str | None) -> tuple[tuple[str, str], ...]:
    if (source := signal.topic or topic) is None:
        raise ValueError(f"`{quantity}` needs a `topic`")
    return ((source, signal.path),)


def _members(item: Any) -> dict[str, Any]:
    if isinstance(item, list):
        return {str(i): each for i, each in enumerate(item)}
    return item if isinstance(item, dict) else {}


def _under(item: Any, key: str) -> list[Any]:
    members = _members(item)
    if "*" not in key or (key != "*" and key in members):
        return [members[key]] if key in members else []
    return [value for name, value in members.items() if fnmatchcase(name, key)]


def find(document: Any, path: str) -> list[Any]:
    """Every value at `path`. A list at its end, such as one value per phase, gives its items."""
    found = [document]
    for key in path.split(".") if path else ():
        found = [inner for item in found for inner in _under(item, key)]
    return [each for item in found for each in (item if isinstance(item, list) else [item])]


def _paths(item: Any, parse: Callable[[object], float], above: tuple[str, ...] = ()) -> Iterator[str]:
    """Where a document has values of the kind that is looked for."""
    if isinstance(item, dict | list):
        for key, value in _members(item).items():
            yield from _paths(value, parse, (*above, key))
    else:
        with suppress(ValueError):
            parse(item)
            yield "".join(filter(str.isprintable, ".".join(above)[:100]))


def _letters(path: str) -> str:
    return re.sub(r"[\W_]", "", path.lower())


def _value(term: Term, topic: str, document: Any) -> float | None:
    for place, path in term.places:
        if place == topic and (found := find(document, path)) and not (term.optional and None in found):
            if term.valid and find(document, term.valid) == [False]:
                raise ValueError(f"`{term.valid}` is false")
            if len(found) > 1 and not term.adds_up:
                raise ValueError(f"`{path}` names several values")
            value = sum(map(term.parse, found)) - term.zero
            if term.negative_when and term.negative_when[1] in find(document, term.negative_when[0]):
                value = -abs(value)
            return value * term.scale
    return None


class Board:
    """The latest value of each term. A quantity may be spread over several topics."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.topics = sorted({topic for term in terms for topic, _ in term.places})
        self.values: dict[Term, float] = {}
        self.heard_at: dict[Term, float] = {}
        self._unseen = list(terms)
        self._arrived: dict[str, list[str]] = {}  # By topic, the paths of the last message.

    def read(self, topic: str, payload: bytes) -> dict[Term, float]:
        """The terms that a message holds. One bad value spoils it all, as a sum would be short."""
        try:
            if len(payload) > MAX_PAYLOAD_BYTES:
                raise ValueError(f"it is longer than {MAX_PAYLOAD_BYTES} bytes")
            document = self._document(topic, payload)
            found = {term: _value(term, topic, document) for term in self.terms}
            values = {term: value for term, value in found.items() if value is not None}
            self._unseen = [term for term in self._unseen if term not in values]
            if self._unseen:
                parsers = dict.fromkeys(term.parse for term in self._unseen)
                paths = (path for parse in parsers for path in _paths(document, parse))
                self._arrived[topic] = list(dict.fromkeys(islice(paths, MOST_PATHS)))
        except (ValueError, RecursionError) as error:
            cause = "it is not JSON" if isinstance(error, json.JSONDecodeError | UnicodeError) else error
            raise DeviceError(
                f"a message from {topic} was ignored: {cause}",
                "If this persists, compare `preset` or `path` with what the device sends.",
            ) from None
        return values

    def _document(self, topic: str, payload: bytes) -> Any:
        try:
            return json.loads(payload)
        except json.JSONDecodeError:
            if any(term.parse is not number and (topic, "") in term.places for term in self.terms):
                return payload.decode()  # A bare word, without JSON's quotes.
            raise

    def keep(self, values: dict[Term, float], now: float) -> None:
        self.values.update(values)
        self.heard_at.update(dict.fromkeys(values, now))

    def forget(self, topic: str) -> None:
        for term in [term for term in self.values if term.places[0][0] == topic]:
            del self.values[term], self.heard_at[term]

    def total(self, quantity: str, since: float = float("-inf")) -> float | None:
        """None unless every term of the quantity has been heard since then."""
        terms = [term for term in self.terms if term.quantity == quantity]
        if terms and all(term in self.values and self.heard_at[term] >= since for term in terms):
            return sum(self.values[term] for term in terms)
        return None

    def missing(self) -> str | None:
        """In words, the first value that is needed and was never heard."""
        term = next((term for term in self.terms if not term.optional and term not in self.values), None)
        return self.describe(term) if term else None

    def describe(self, term: Term) -> str:
        """Where a term is looked for and, if it was never there, what is."""
        topic, path = term.places[0]
        wanted = (
            f"`{path}` on {topic}"
            if path
            else f"a {'number' if term.parse is number else 'state'} on {topic}"
        )
        if term not in self._unseen or topic not in self._arrived:
            return wanted
        paths = sorted(self._arrived[topic], key=lambda p: -SequenceMatcher(None, p, path.lower()).ratio())
        shown = ", ".join(f"`{each}`" if each else "a bare number" for each in paths[:PATHS_SHOWN])
        more = f" and {len(paths) - PATHS_SHOWN} more" if len(paths) > PATHS_SHOWN else ""
        return f"{wanted}, which has {shown or 'no numbers'}{more}"

    def lacking(self) -> DeviceError | None:
        """A value that its topic has spoken without. It may yet come, as some devices report in parts."""
        # A preset's paths are known to be right, if the device has any of them.
        fits = len(self._unseen) < len(self.terms)
        for term in self._unseen:
            if not term.optional and term.places[0][0] in self._arrived and (term.typed or not fits):
                return self.absent(term)
        return None

    def misspelt(self) -> DeviceError | None:
        """A value that will never come: the device writes its path with other capitals or punctuation."""
        named = {place for term in self.terms for place in term.places}
        for term in self._unseen:
            topic, path = term.places[0]
            for other in self._arrived.get(topic, ()) if term.typed else ():
                if _letters(other) == _letters(path) and (topic, other) not in named:
                    return self.absent(term)
        return None

    def absent(self, term: Term) -> DeviceError:
        return DeviceError(
            f"there is no {self.describe(term)}",
            "Write each `path` exactly as it arrives, or check the `preset` and its `channels`.",
        )
