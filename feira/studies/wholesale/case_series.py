"""Gathers the series that a case names, and lines them up on the same scenarios and periods."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from coordinator.upstream.synthetic import MONTH_HOURS, Generated
from feira.files.text import fold, quoted
from feira.files.toml import toml_error
from feira.files.toml_lines import Location
from feira.studies.wholesale.newave import Quantity
from feira.studies.wholesale.scenarios import (
    Series,
    read_demand,
    read_newave,
    read_probabilities,
    read_scenarios,
    sum_fault,
)
from protocol.errors import InputError
from protocol.model import MAX_KW, Vector

Locate = Callable[[str], Path | None]
"""From a name in a case to the file, or None if the case may not read it."""

GENERATED = "generated:"
MAX_MW = MAX_KW
MAX_VALUES = 20_000_000
"""Scenarios times periods times agents."""

_MONTHS = [
    "january janeiro", "february fevereiro", "march marco", "april abril", "may maio", "june junho",
    "july julho", "august agosto", "september setembro", "october outubro", "november novembro",
    "december dezembro",
]  # fmt: skip
_MONTH_NUMBERS = {
    key: str(number) for number, names in enumerate(_MONTHS, 1) for n in names.split() for key in (n, n[:3])
}


class CaseSeries:
    """Add every series under its place in the case, call `line_up`, then take the values by place."""

    def __init__(self, case: Path, locate: Locate | None) -> None:
        self._case, self._locate = case, locate or (lambda name: case.parent / name.replace("\\", "/"))
        self._series: dict[Location, Series] = {}
        self._flat: dict[Location, float] = {}
        self._to_generate: dict[Location, tuple[str, bool]] = {}
        self._read: dict[tuple[str, object], Series] = {}
        self.warnings: list[str] = []

    @property
    def generated(self) -> bool:
        return bool(self._to_generate)

    def is_listing(self, place: Location) -> bool:
        return place in self._series and self._series[place].first_month is not None

    def add_scenarios(
        self,
        place: Location,
        source: str | float,
        low: float,
        high: float,
        *,
        listing: Quantity | None = None,
        year: int | None = None,
    ) -> None:
        """`listing` is what a NEWAVE listing in this place must hold. Add the spot prices first."""
        prices = self._series["spot",] if self.is_listing(("spot",)) else None

        def read(path: Path, sheet: str | None) -> Series:
            return read_newave(path, listing, year, prices) or read_scenarios(path, sheet, low, high)

        self._add(place, source, True, read)

    def add_demand(self, place: Location, source: str | float) -> None:
        self._add(place, source, False, lambda path, sheet: read_demand(path, sheet, MAX_MW))

    def line_up(
        self,
        *,
        generate: Callable[[int, int], Generated],
        scenarios: int | None,
        seed: int,
        hours: Sequence[float] | None,
        probabilities: str | Sequence[float] | None,
        agents: int,
    ) -> None:
        self._generate(generate, scenarios, seed, hours is not None)
        if hours is not None:
            names = [str(period + 1) for period in range(len(hours))]
            self._series["hours",] = Series("hours", np.array(hours), names, hours=np.array(hours))
        series = self._series
        if series:
            first = next(iter(series.values()))
            series = {place: self._on_periods_of(first, one) for place, one in series.items()}
        if isinstance(probabilities, str):
            series["probabilities",] = read_probabilities(*self._file(("probabilities",), probabilities))
        tables = [one for one in series.values() if one.scenarios]
        self._series = {place: self._on_scenarios_of(tables, one) for place, one in series.items()}

        self.periods = next((one.periods for one in series.values() if one.periods), ["year"])
        count = len(tables[0].values) if tables else 1
        if count * len(self.periods) * agents > MAX_VALUES:
            raise InputError(
                f"{count:,} scenarios, {len(self.periods)} periods and {agents} agents make more than the "
                f"limit of {MAX_VALUES:,} values",
                file=self._case,
                remedy="Use fewer of one of them.",
            )
        self.hours = self._hours()
        weights = self._probabilities(count, None if isinstance(probabilities, str) else probabilities)
        self._possible = weights > 0
        self.probabilities = weights[self._possible] / weights.sum()
        self.warnings = list(dict.fromkeys(self.warnings))

    def by_scenario(self, place: Location) -> Vector:
        if place in self._flat:
            return np.full((len(self.probabilities), len(self.periods)), self._flat[place], dtype=float)
        return self._series[place].values[self._possible]

    def by_period(self, place: Location) -> Vector:
        if place in self._flat:
            return np.full(len(self.periods), self._flat[place], dtype=float)
        return self._series[place].values

    def _add(
        self, place: Location, source: str | float, random: bool, read: Callable[[Path, str | None], Series]
    ) -> None:
        if not isinstance(source, str):
            self._flat[place] = source
        elif source.startswith(GENERATED):
            self._to_generate[place] = source.removeprefix(GENERATED), random
        else:
            key = source, place[-1]  # Many agents may share one file, for one purpose.
            if key not in self._read:
                self._read[key] = read(*self._file(place, source))
                self.warnings += self._read[key].warnings
            self._series[place] = self._read[key]

    def _file(self, place: Location, source: str) -> tuple[Path, str | None]:
        """A workbook's sheet follows its name, as in scenarios.xlsx#hydro."""
        match = re.fullmatch(r"(.*\.xls[xm])#(.+)", source, re.IGNORECASE)
        name, sheet = match.groups() if match else (source, None)
        path = self._locate(name)
        if path is None:
            raise toml_error(self._case, place, f"{quoted(name)} is not among the files given", "Add it.")
        if "\0" in name or len(name) > 250 or not path.is_file():
            remedy = "Check the name. Paths are relative to the case file."
            raise toml_error(self._case, place, f"there is no file {quoted(name)}", remedy)
        return path, sheet

    def _generate(
        self, generate: Callable[[int, int], Generated], count: int | None, seed: int, timed: bool
    ) -> None:
        if not self._to_generate:
            return
        given = next((len(one.scenarios) for one in self._series.values() if one.scenarios), None)
        made = generate(count or given or 200, seed)
        timed = timed or any(one.hours is not None for one in self._series.values())
        if given and any(random for _, random in self._to_generate.values()):
            self.warnings.append("The generated series are independent of those read from files.")
        for place, (name, random) in self._to_generate.items():
            known = made.series if random else {"demand": made.demand}
            # Prices and power do not stand in for each other.
            known = {key: one for key, one in known.items() if (key == "spot") == (place == ("spot",))}
            if name not in known:
                choices = ", ".join(GENERATED + key for key in known)
                raise toml_error(
                    self._case, place, f"{quoted(name)} is not generated here", f"Use {choices}."
                )
            rows = [str(row + 1) for row in range(len(known[name]))] if random else None
            hours = None if timed else made.hours
            self._series[place] = Series(GENERATED + name, known[name], made.periods, rows, hours)

    def _on_periods_of(self, first: Series, series: Series) -> Series:
        count, before = len(first.periods), (first.first_month or 1) - 1
        if before and series is first:
            self.warnings.append(
                f"{_name(first)}: the study starts in {first.periods[0]}. "
                f"The zeros before it are not data, so the case covers the {count} months from then."
            )
        kept: Sequence[int] = range(len(series.periods))
        if before and len(kept) == count + before:
            # A table need not start in January, so its months are found by name where they have one.
            months = {_key(name) for name in first.periods}
            named = [at for at in kept if _key(series.periods[at]) in months]
            kept = named if len(named) == count else kept[before:]
        if len(kept) != count:
            remedy = "Give every table the same periods."
            if first.first_month and count > 12:
                remedy = (
                    "Choose one of the listing's years with spot_year, or give tables that cover them all."
                )
            cause = f"{_name(series)} has {len(kept)} periods, but {_name(first)} has {count}"
            raise InputError(cause, file=self._case, remedy=remedy)
        names = [series.periods[at] for at in kept]
        kept = [kept[at] for at in self._order(first, first.periods, series, names, "periods")]
        hours = None if series.hours is None else series.hours[kept]
        return replace(series, values=series.values[..., kept], hours=hours, periods=first.periods)

    def _on_scenarios_of(self, tables: list[Series], series: Series) -> Series:
        if not series.scenarios:
            return series
        first = tables[0]
        if len(series.scenarios) != len(first.values):
            raise InputError(
                f"{_name(series)} has {len(series.scenarios):,} scenarios, "
                f"but {_name(first)} has {len(first.values):,}",
                file=self._case,
                remedy="Give every table the same scenarios, one to a row.",
            )
        order = self._order(first, first.scenarios or [], series, series.scenarios, "scenarios")
        probabilities = None if series.probabilities is None else series.probabilities[order]
        return replace(series, values=series.values[order], probabilities=probabilities)

    def _order(
        self, first: Series, wanted: list[str], series: Series, names: list[str], what: str
    ) -> list[int]:
        """By name where both tables use the same names, and otherwise by position."""
        keys, wanted_keys = [_key(name) for name in names], [_key(name) for name in wanted]
        places = {key: at for at, key in enumerate(keys)}
        if len(places) == len(keys) and places.keys() == set(wanted_keys):
            return [places[key] for key in wanted_keys]
        if keys != wanted_keys and series.source != "hours":
            self.warnings.append(
                f"{_name(series)} and {_name(first)} name their {what} differently; "
                "they were paired in order."
            )
        return list(range(len(names)))

    def _hours(self) -> Vector:
        """A listing's calendar gives way to hours that the case states."""
        timed = [one for one in self._series.values() if one.hours is not None]
        timed = [one for one in timed if not one.first_month] or timed
        hours = [one.hours for one in timed if one.hours is not None]
        for one, its_hours in zip(timed, hours, strict=True):
            if not np.allclose(its_hours, hours[0]):
                cause = f"{_name(one)} and {_name(timed[0])} give the periods different hours"
                raise InputError(cause, file=self._case, remedy="Make them the same.")
        if hours:
            return hours[0]
        keys = [_key(name) for name in self.periods]
        if sorted(keys) == sorted(map(str, range(1, 13))):
            return np.array([MONTH_HOURS[int(key) - 1] for key in keys])
        if len(keys) == 1:
            return np.array([MONTH_HOURS.sum()])
        remedy = "Add a column of hours to a demand table, or hours = [...] to the case."
        raise InputError("nothing says how long the periods are", file=self._case, remedy=remedy)

    def _probabilities(self, count: int, listed: Sequence[float] | None) -> Vector:
        given = [one.probabilities for one in self._series.values() if one.probabilities is not None]
        if listed is not None:
            given.append(np.array(listed))
            wrong_count = f"there are {len(listed):,} probabilities for {count:,} scenarios"
            if fault := wrong_count if len(listed) != count else sum_fault(given[-1]):
                remedy = "Mend them, or leave them out for equal ones."
                raise toml_error(self._case, ("probabilities",), fault, remedy)
        if not all(np.allclose(one, given[0]) for one in given):
            cause = "the probabilities are given twice, and differ"
            raise InputError(cause, file=self._case, remedy="Give them in one place.")
        return given[0] if given else np.ones(count)


def _name(series: Series) -> str:
    return Path(series.source).name


def _key(name: str) -> str:
    """The same for 1, 01, Jan, janeiro and 2024-01."""
    if dated := re.fullmatch(r"\d{4}-(\d\d)(-01([ T]00:00.*)?)?", name):
        name = dated[1]
    return _MONTH_NUMBERS.get(fold(name)) or fold(name).lstrip("0") or name
