"""Units of energy, power and price, as people write them in headers and cells."""

import re
from dataclasses import dataclass
from functools import lru_cache

from feira.files.text import plain
from protocol.currency import USUAL_PRICE

# In kWh, or in kW.
UNITS = {
    prefix + base: size
    for base in ("Wh", "W")
    for prefix, size in {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6, "m": 1e-6}.items()
}
POWER = {unit for unit in UNITS if unit.endswith("W")}


_SIGNS = {"€": "EUR", "£": "GBP", "r$": "BRL", "zl": "PLN", "zł": "PLN", "euro": "EUR", "euros": "EUR"}
_CENTS = r"(?:euro?|€|\$)? ?(?:c|cts?|cents?|centavos?|centimos?|centimes?|centesimi|¢)(?: ?(?:€|eur))?"
_HUNDREDTH = rf"{_CENTS}|p|pence|[oø]e?re|snt|rp|rappen|gr|groszy?"
_MONEY = re.compile(
    rf"(?<![a-z])(?:(?P<hundredth>{_HUNDREDTH})|(?P<main>{'|'.join(map(re.escape, [*_SIGNS, *USUAL_PRICE]))}"
    r"|us\$|\$|dollars?|kr))(?![a-z])",
    re.IGNORECASE,
)
_PREFIXES = {"k": "k", "q": "k", "m": "M", "g": "G", "": ""}
ENERGY_UNIT = re.compile(
    r"(?:(?<![^\W\d_])|(?<=[a-z])(?=[kK]W|Kwh?\b|kwh|(?:Kilo|Mega)[wW]att|[MG]?Wh?(?![a-z]))(?<![kKmM]))"
    r"(?i:(?P<prefix>[mg]|(?:k|kilo|quilo|mega|giga|milli)[ _-]?)?w(?:atts?)?"
    r"(?P<hours>hel?|[ _.·*/-]?(?:h|hrs?|hours?|horas?|heures?|stunden?|uur|or[ae]))?)(?![a-zà-ÿ])"
)
_IN_CELL = re.compile(r"(?P<number>[-+−]?[\d.,][\d.,\s]*?)\s*(?P<unit>[^\d\s.,].{0,24})")


def unit_name(match: re.Match[str]) -> str:
    """Of a match of ENERGY_UNIT. Only mW, written just so, has the small m of a thousandth."""
    prefix = (match["prefix"] or "").lower()
    milli = prefix.startswith("mil") or match[0].startswith("mW")
    return ("m" if milli else _PREFIXES[prefix[:1]]) + ("Wh" if match["hours"] else "W")


@dataclass(frozen=True)
class Unit:
    energy: str | None = None  # A key of UNITS.
    money: float | None = None  # 1 for a currency's main unit, and 0.01 for cents or pence.
    currency: str | None = None

    def __or__(self, other: "Unit") -> "Unit":
        """What this one leaves open is taken from the other."""
        return Unit(self.energy or other.energy, self.money or other.money, self.currency or other.currency)


@lru_cache(maxsize=4096)
def unit_in(text: str) -> Unit:
    """What a header or a label says of its unit.

    >>> unit_in("Import price (p/kWh)"), unit_in("price_eur_mwh").currency
    (Unit(energy='kWh', money=0.01, currency=None), 'EUR')
    """
    text = text[:300]
    energy = next(map(unit_name, ENERGY_UNIT.finditer(text)), None)
    said = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", ENERGY_UNIT.sub(" § ", text)))
    # Beside a whole unit in brackets, "ore" is an hour and "C" a zone.
    said = next(filter(_MONEY.search, re.findall(r"[(\[][^()\[\]]*§[^()\[\]]*[)\]]", said)), said)
    money = currency = None
    for found in _MONEY.finditer(said):
        # A lone letter, and a code that is also a word, are money only where a unit would stand.
        placed = re.match(r"[ ._]*(?:/|per|por|pro|par)?[ _]*§|[)\]]", said[found.end() :])
        if found["main"]:
            code = _SIGNS.get(found[0], found[0].upper())
            money, currency = money or 1.0, currency or (code if code in USUAL_PRICE else None)
        elif placed or len(found[0]) > 2 or found[0] == said.strip():
            money = 0.01
    return Unit("MWh" if money and energy == "mWh" else energy, money, currency)


def is_price_unit(text: str) -> bool:
    """Money per energy, said outright: in "Phase C kWh" and "P (kW)", the letters are no cents or pence."""
    return bool(unit_in(text).money and re.search(r"(?i)(?:/|p[eoa]r|pro)[ _]*(?:[km]wh|kilo|mega)", text))


@lru_cache(maxsize=4096)
def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else, such as kWh, [R$/MWh] or %."""
    rest = _MONEY.sub(" ", plain(ENERGY_UNIT.sub(" ", text)))
    return rest != plain(text) and not re.sub(r"\b(per|por|in|em)\b|[\s/()\[\].]", "", rest)


def split_unit(cell: str) -> tuple[str, str]:
    """
    >>> split_unit("1,5 kWh"), split_unit("3 apples")
    (('1,5', 'kWh'), ('3 apples', ''))
    """
    found = _IN_CELL.fullmatch(cell)
    return (found["number"], found["unit"]) if found and is_unit(found["unit"]) else (cell, "")


def factor(written: Unit, wanted: Unit) -> float | None:
    """What turns a number in one unit into the other. None if they measure different things."""
    energy = written.energy or wanted.energy
    if bool(written.money) != bool(wanted.money) or (energy in POWER) != ((wanted.energy or energy) in POWER):
        return None
    ratio = UNITS[energy] / UNITS[wanted.energy] if energy and wanted.energy else 1.0
    return written.money / wanted.money / ratio if written.money and wanted.money else ratio
