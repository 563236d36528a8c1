"""Finds numbers in MQTT messages: which topic, where in its JSON, and in what unit."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator

from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.settings import Table, Topic
from node.hardware.wiring.units import Dimension, number, scale

MAX_PAYLOAD_BYTES = 65_536


class Signal(Table):
    """One number, as the owner describes it: `{ path = "ENERGY.Power", unit = "W" }`."""

    topic: Topic | None = None  # By default, the topic of the table around it.
    path: str = ""  # Keys and list positions joined by dots; `*` is every one. Empty for a bare number.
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
    """One addend of a quantity, and the places (topic, path) in which a device may give it."""

    quantity: str
    places: tuple[tuple[str, str], ...]
    scale: float
    optional: bool = False
    negative_when: tuple[str, str] | None = None  # (path, value), for devices that send no sign.


def terms_of(quantity: str, signals: Iterable[Signal], dimension: Dimension, topic: str | None) -> list[Term]:
    terms = []
    for signal in signals:
        source = signal.topic or topic
        if source is None:
            raise ValueError(f"`{quantity}` needs a `topic`")
        try:
            factor = scale(signal.unit, dimension)
        except ValueError as error:
            raise ValueError(f"`{quantity}` needs the right `unit`: {error}") from None
        terms.append(Term(quantity, ((source, signal.path),), -factor if signal.invert else factor))
    if len({term.places for term in terms}) < len(terms):
        raise ValueError(f"`{quantity}` names the same value twice")
    return terms


def find(document: Any, path: str) -> list[Any]:
    """Every value at `path`. A list at its end, such as one value per phase, gives its items."""
    found = [document]
    for key in path.split(".") if path else ():
        inner: list[Any] = []
        for item in found:
            members = {str(i): each for i, each in enumerate(item)} if isinstance(item, list) else item
            if isinstance(members, dict):
                inner += members.values() if key == "*" else [members[key]] if key in members else []
        found = inner
    return [each for item in found for each in (item if isinstance(item, list) else [item])]


class Board:
    """The latest value of each term. A quantity may be spread over several topics."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.topics = sorted({topic for term in terms for topic, _ in term.places})
        self.values: dict[Term, float] = {}
        self.heard_at: dict[Term, float] = {}

    def read(self, topic: str, payload: bytes) -> dict[Term, float]:
        """The terms that a message holds. One bad value spoils it all, as a sum would be short."""
        try:
            if len(payload) > MAX_PAYLOAD_BYTES:
                raise ValueError(f"it is longer than {MAX_PAYLOAD_BYTES} bytes")
            document = json.loads(payload)
            values = {}
            for term in self.terms:
                for place, path in term.places:
                    if place == topic and (found := find(document, path)):
                        if term.optional and found == [None]:
                            continue
                        value = sum(map(number, found))
                        if term.negative_when and term.negative_when[1] in find(
                            document, term.negative_when[0]
                        ):
                            value = -abs(value)
                        values[term] = value * term.scale
        except (ValueError, RecursionError) as error:
            cause = "it is not JSON" if isinstance(error, json.JSONDecodeError | UnicodeError) else error
            raise DeviceError(
                f"a message on {topic} was ignored: {cause}",
                "If this persists, compare `topic` and `path` with what the device publishes.",
            ) from None
        return values

    def keep(self, values: dict[Term, float], now: float) -> None:
        self.values.update(values)
        self.heard_at.update(dict.fromkeys(values, now))

    def total(self, quantity: str, since: float = float("-inf")) -> float | None:
        """None unless every term of the quantity has been heard since then."""
        terms = [term for term in self.terms if term.quantity == quantity]
        if terms and all(term in self.values and self.heard_at[term] >= since for term in terms):
            return sum(self.values[term] for term in terms)
        return None

    def missing(self) -> str | None:
        """In words, the first value that is needed and was never heard."""
        for term in self.terms:
            if not term.optional and term not in self.values:
                topic, path = term.places[0]
                return f"`{path}` on {topic}" if path else f"a number on {topic}"
        return None
