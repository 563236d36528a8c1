"""Words, numbers, money and dates as English and Brazilian Portuguese write them.

English is the source text. Its translations are the `"English" = "Português"` lines of the file
`pt-BR.toml` that each feature keeps. Text without a translation stays in English.

>>> portuguese = get_language("pt-BR")
>>> portuguese.number(1234.5, 1), portuguese.percent(0.25), portuguese.energy(2.5)
('1.234,5', '25%', '2,5\\xa0kWh')
"""

import datetime as dt
import math
import tomllib
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

from babel import Locale, dates, numbers

from protocol.errors import InputError

LANGUAGES = {"en": "English", "pt-BR": "Português"}
MISSING = "–"


@dataclass(frozen=True)
class Language:
    """Every formatter writes a dash for None and NaN."""

    code: str
    locale: Locale
    translations: dict[str, str]

    @property
    def day_month_format(self) -> str:
        """For a chart's axis, in d3's notation."""
        return "%b %-d" if self.code == "en" else "%-d %b"

    def text(self, english: str, /, **values: object) -> str:
        """Translates, then fills in `{names}`. Templates know this as `_`. Users' text goes in `values`."""
        translated = self.translations.get(english, english)
        return translated.format(**values) if values else translated

    def plural(self, count: int, one: str, many: str, /, **values: object) -> str:
        """Like `text`, choosing by `count`, which the text may use as `{count}`."""
        return self.text(one if count == 1 else many, count=self.number(count), **values)

    def number(self, value: float | None, digits: int = 0) -> str:
        if value is None or not math.isfinite(value):
            return MISSING
        return numbers.format_decimal(_rounded(value, digits), _parsed(_pattern(digits)), locale=self.locale)

    def percent(self, share: float | None, digits: int = 0) -> str:
        """A share of 0.25 is 25%."""
        return (
            MISSING if share is None or not math.isfinite(share) else f"{self.number(100 * share, digits)}%"
        )

    def money(self, amount: float | None, currency: str, digits: int | None = None) -> str:
        if amount is None or not math.isfinite(amount):
            return MISSING
        digits = numbers.get_currency_precision(currency) if digits is None else digits
        pattern = self.locale.currency_formats["standard"].pattern.replace("#,##0.00", _pattern(digits))
        return numbers.format_currency(
            _rounded(amount, digits), currency, _parsed(pattern), locale=self.locale, currency_digits=False
        )

    def price(self, per_kwh: float | None, currency: str) -> str:
        text = self.money(per_kwh, currency, 3)
        return text if text == MISSING else f"{text}/kWh"

    def symbol(self, currency: str) -> str:
        return numbers.get_currency_symbol(currency, self.locale)

    def energy(self, kwh: float | None) -> str:
        """Fewer decimals as the figure grows."""
        return self._quantity(kwh, "kWh")

    def power(self, kw: float | None) -> str:
        return self._quantity(kw, "kW")

    def date(self, day: dt.date) -> str:
        return _medium(day.toordinal(), self.locale)

    def month(self, day: dt.date) -> str:
        return dates.format_skeleton("yMMMM", dt.datetime.combine(day, dt.time()), locale=self.locale)

    def time(self, moment: dt.datetime, now: dt.datetime | None = None) -> str:
        """On its own zone's 24-hour clock, like tariffs and charts. With its day, if that is not `now`'s."""
        clock, days = f"{moment:%H:%M}", (moment.date() - now.date()).days if now else 0
        if days == 1:
            return self.text("{time} tomorrow", time=clock)
        return (
            self.text("{time} yesterday", time=clock)
            if days == -1
            else self.moment(moment)
            if days
            else clock
        )

    def moment(self, moment: dt.datetime) -> str:
        return f"{self.date(moment.date())}, {self.time(moment)}"

    def _quantity(self, value: float | None, unit: str) -> str:
        if value is None or not math.isfinite(value):
            return MISSING
        size = abs(value)
        digits = 0 if size >= 100 or size == 0 else 1 if size >= 1 else 2 if size >= 0.01 else 3
        return f"{self.number(value, digits)}\N{NO-BREAK SPACE}{unit}"


@cache
def get_language(code: str = "en") -> Language:
    """Takes `en` or `pt-BR`, in any case, or a bare `pt`."""
    known = match_language(code)
    if known is None:
        raise InputError(f"there is no language {code!r}", remedy=f"Choose {' or '.join(LANGUAGES)}.")
    translations: dict[str, str] = {}
    for path in sorted(Path(__file__).parents[1].rglob(f"{known}.toml")):
        translations |= tomllib.loads(path.read_text(encoding="utf-8"))
    return Language(known, Locale.parse(known, sep="-"), translations)


def match_language(wishes: str) -> str | None:
    """The first of ours in a list such as a browser's Accept-Language, which comes best first."""
    for wish in wishes.replace("_", "-").lower().split(","):
        for code in LANGUAGES:
            if wish.partition(";")[0].strip().partition("-")[0] == code.partition("-")[0]:
                return code
    return None


_parsed = cache(numbers.parse_pattern)


@lru_cache(maxsize=4096)
def _medium(ordinal: int, locale: Locale) -> str:
    return dates.format_date(dt.date.fromordinal(ordinal), "medium", locale=locale)


def _pattern(digits: int) -> str:
    return "#,##0." + "0" * digits if digits else "#,##0"


def _rounded(value: float, digits: int) -> float:
    # Adding zero turns -0.0 into 0.0, so that a tiny loss never reads "-0.00".
    return round(float(value), digits) + 0.0
