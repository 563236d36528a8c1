"""The charts of one run. Long runs and large communities are summed up, so that each stays readable."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from feira.testbed.result import Result
from feira.web import charts
from feira.web.charts import Figure, Series
from feira.web.language import Language
from feira.web.market_charts import mark_limits, price_chart

MOST_NAMES = 30
MOST_TRADERS = 12
MOST_DAYS_IN_DETAIL = 15
MOST_DAYS_OF_PRICES = 7.5  # A week, even one with a 25-hour day.
# Energy below a watt-hour is a solver's rounding.
_NOTHING_KWH = 0.001


@dataclass(frozen=True)
class Captioned:
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Breach:
    """Consecutive slots past the same limit. `worst_kw` is negative for exports."""

    start: datetime
    minutes: int
    worst_kw: float


class RunCharts:
    """A method returns None where the run has nothing to show."""

    def __init__(self, result: Result, lang: Language) -> None:
        self.result, self.lang, self._ = result, lang, lang.text
        self.summary, self.market = result.summary, result.market
        self.slot = timedelta(minutes=self.summary["slot_minutes"])
        self.hours = self.slot / timedelta(hours=1)
        self.days = len(self.market) * self.hours / 24
        self.day = np.linspace(0, 24, round(24 / self.hours) + 1)
        self.symbol = lang.symbol(self.summary["currency"])
        self.price_title = self._("Price ({currency}/kWh)", currency=self.symbol)
        self.times = pd.DatetimeIndex(self.market["timestamp"])
        # The wall clock, since some zones' days have no midnight to group by.
        self.clock = self.times.tz_localize(None)
        self.slot_of_row = self.times.get_indexer(pd.DatetimeIndex(result.slots["timestamp"]))

    def savings(self, savings: Mapping[str, float]) -> Captioned:
        _, values = self._, list(savings.values())
        series = [Series(_("Saving"), values, [charts.gain_colour(value) for value in values])]
        title = _("Saving ({currency})", currency=self.symbol)
        caption = _("Against the same home, with the same devices, and no market.")
        if len(savings) <= MOST_NAMES:
            return Captioned(charts.bar(savings, series, value_title=title, horizontal=True), caption)
        figure = charts.bar(
            savings, series, value_title=title, category_title=_("Members, largest saving first")
        )
        figure["layout"]["xaxis"]["showticklabels"] = False
        figure["layout"] |= {"bargap": 0, "height": 460}
        return Captioned(figure, caption)

    def energy(self) -> Captioned:
        _ = self._
        if len(self.market) <= 100:
            groups, title = self.clock, _("Energy (kWh per slot)")
        elif self.days <= 100:
            groups, title = self.clock.normalize(), _("Energy (kWh per day)")
        else:
            groups, title = self.clock.to_period("M").to_timestamp(), _("Energy (kWh per month)")
        sums = self.market[["local_kwh", "import_kwh", "export_kwh"]].groupby(groups).sum()
        series = [
            Series(_("From neighbours"), sums["local_kwh"], charts.LOCAL),
            Series(_("From the utility"), sums["import_kwh"], charts.UTILITY),
            Series(_("To the utility"), -sums["export_kwh"], charts.EXPORT),
        ]
        return Captioned(
            charts.bar(sums.index, series, value_title=title, stacked=True, digits=1),
            _("Above the line, what members bought. Below it, the surplus that no neighbour could use."),
        )

    def price(self) -> Captioned:
        _ = self._
        prices = self.market[["buy", "sell", "price"]].astype(float)
        caption = _("Inside the band, buyer and seller both do better than with the utility.")
        if self.days > MOST_DAYS_OF_PRICES:
            prices = prices.groupby(self.clock.normalize()).mean()
            x, caption = self._day_edges(), f"{_('Daily averages.')} {caption}"
        else:
            x = self._edges()
        currency = self.summary["currency"]
        figure = price_chart(x, prices["buy"], prices["sell"], prices["price"], currency, self.lang)
        return Captioned(figure, caption)

    def typical_day(self) -> Captioned:
        _, slots = self._, self.result.slots
        later = slots.reindex(
            columns=["car_kwh", "heater_kwh"], fill_value=0.0
        )  # A result of 0.1 has neither.
        flows = {
            (_("Solar"), charts.SOLAR, True): slots["pv_kwh"] - slots["curtailed_kwh"],
            (_("Generators"), charts.GREY, True): slots["generator_kwh"],
            (_("Batteries"), charts.BATTERY, True): slots["battery_kwh"],
            (_("Cars"), charts.UTILITY, False): later["car_kwh"],
            (_("Water heaters"), charts.GREEN, False): later["heater_kwh"],
            (_("Load"), charts.LOAD, False): slots["load_kwh"] + slots["elastic_kwh"],
        }
        series = []
        for (name, colour, fill), kwh in flows.items():
            total = np.bincount(self.slot_of_row, kwh.to_numpy(float), len(self.times))
            if np.abs(total).max() > _NOTHING_KWH or colour == charts.LOAD:
                series.append(Series(name, self._by_time_of_day(total / self.hours), colour, fill=fill))
        figure = charts.step(self.day, series, x_title="", y_title=_("Power (kW)"), digits=1)
        caption = _("The whole community, averaged over the period.")
        if any(one.colour == charts.BATTERY for one in series):
            caption += " " + _("Batteries charge above the line and discharge below it.")
        return Captioned(self._as_day(figure), caption)

    def typical_price(self) -> Captioned | None:
        if self.days <= 1 or self.summary["local_price"] == "fixed":
            return None
        buy, sell, price = (self._by_time_of_day(self.market[name]) for name in ("buy", "sell", "price"))
        figure = price_chart(self.day, buy, sell, price, self.summary["currency"], self.lang)
        caption = self._("Local energy is cheap when the community has plenty, and dear when it is short.")
        return Captioned(self._as_day(figure), caption)

    def transformer(self) -> Captioned:
        _, power = self._, self.market["net_kwh"] / self.hours
        caption = _("Above the line the community draws from the grid; below it, it feeds in.")
        if self.days > MOST_DAYS_IN_DETAIL:
            days = power.groupby(self.clock.normalize())
            x = self._day_edges()
            series = [
                Series(_("Highest of the day"), days.max(), charts.UTILITY),
                Series(_("Lowest of the day"), days.min(), charts.EXPORT),
            ]
        else:
            x, series = (
                self._edges(),
                [Series(_("Through the transformer"), power, charts.UTILITY, fill=True)],
            )
        figure = charts.step(x, series, x_title="", y_title=_("Power (kW)"), digits=1)
        grid = self.summary["grid"]
        mark_limits(figure, grid["import_limit_kw"], grid["export_limit_kw"], self.lang)
        return Captioned(figure, caption)

    def scarcity(self) -> Captioned | None:
        _, scarcity = self._, self.market["scarcity_price"].astype(float).fillna(0)
        if scarcity.abs().max() < 0.0005:
            return None
        caption = _(
            "What the limit added to the price that steers the plan. "
            "It soars where no plan keeps the limit, and is never billed."
        )
        if self.days > MOST_DAYS_IN_DETAIL:
            days = scarcity.groupby(self.clock.normalize())
            scarcity = days.max().where(days.max() >= -days.min(), days.min())
            x, caption = self._day_edges(), f"{_('The largest of each day.')} {caption}"
        else:
            x = self._edges()
        series = [Series(_("Scarcity price"), scarcity, charts.TROUBLE, fill=True)]
        return Captioned(charts.step(x, series, x_title="", y_title=self.price_title, digits=3), caption)

    def breaches(self) -> list[Breach]:
        excess = self.market["breach_kw"].astype(float).fillna(0).to_numpy()
        starts = np.flatnonzero(np.diff(np.sign(excess), prepend=np.nan))
        return [
            Breach(self.times[start], len(run) * self.summary["slot_minutes"], float(max(run, key=abs)))
            for start, run in zip(starts, np.split(excess, starts[1:]), strict=True)
            if run[0]
        ]

    def traders(self) -> Captioned | None:
        _, trades = self._, self.result.trades
        if len(trades):
            sellers = trades.groupby("seller")["energy_kwh"].sum()
            buyers = trades.groupby("buyer")["energy_kwh"].sum()
            table = trades.pivot_table("energy_kwh", "seller", "buyer", aggfunc="sum", fill_value=0)
            table = table.loc[_largest(sellers), _largest(buyers)]
            caption = _("Agreed trades, as far as the meters bore them out.")
        else:
            sellers, buyers, table = self._pooled()
            caption = _(
                "Local energy is pooled. Here each slot's sales are shared among its buyers pro rata."
            )
        if table.empty:
            return None
        if max((sellers > _NOTHING_KWH).sum(), (buyers > _NOTHING_KWH).sum()) > MOST_TRADERS:
            caption += " " + _("Only the {count} largest on each side are shown.", count=MOST_TRADERS)
        figure = charts.heat_map(
            table.columns,
            table.index,
            table.to_numpy(),
            x_title=_("Buyer"),
            y_title=_("Seller"),
            value_title=_("Energy (kWh)"),
            colour=charts.LOCAL,
            digits=1,
        )
        figure["layout"]["xaxis"] |= {"dtick": 1, "tickfont": {"size": 11}}
        figure["data"][0] |= {"zmin": 0, "zmax": float(table.to_numpy().max()) or 1}
        return Captioned(figure, caption)

    def convergence(self) -> Captioned | None:
        _, rounds = self._, self.result.convergence
        if not len(rounds) or not (rounds["residual"] > 0).any():
            return None
        residual = rounds["residual"].where(rounds["residual"] > 0)
        figure = charts.line(
            rounds["round"],
            [Series(_("Disagreement"), residual, charts.INK, markers=len(rounds) <= 60)],
            x_title=_("Round"),
            y_title=_("Disagreement (residual, log scale)"),
            log_y=True,
        )
        if len(rounds) <= 12:
            figure["layout"]["xaxis"]["dtick"] = 1
        caption = _(
            "The longest negotiation of the run. On average one took {rounds} rounds.",
            rounds=self.lang.number(self.summary["rounds"]["mean"], 1),
        )
        return Captioned(figure, caption)

    def _pooled(self) -> tuple[pd.Series, pd.Series, pd.DataFrame]:
        """Each member's sales and purchases, and what the largest sellers gave the largest buyers."""
        codes, names = pd.factorize(self.result.slots["member"])
        local = np.zeros((len(names), len(self.times)))
        local[codes, self.slot_of_row] = self.result.slots["local_kwh"]
        sold, bought = (pd.DataFrame(np.maximum(sign * local, 0), list(names)) for sign in (-1, 1))
        sellers, buyers = sold.sum(axis=1), bought.sum(axis=1)
        shares = bought.loc[_largest(buyers)] / bought.sum().clip(lower=_NOTHING_KWH)
        return sellers, buyers, sold.loc[_largest(sellers)] @ shares.T

    def _by_time_of_day(self, values: Any) -> pd.Series:
        slot_of_day = (self.clock.hour * 60 + self.clock.minute) // self.summary["slot_minutes"]
        means = pd.Series(np.asarray(values, float)).groupby(np.asarray(slot_of_day)).mean()
        return means.reindex(range(len(self.day) - 1))

    def _as_day(self, figure: Figure) -> Figure:
        title = {"text": self._("Hour of the day")}
        hours = {"dtick": 3, "range": [0, 24], "zeroline": False, "hoverformat": ".2~f"}
        figure["layout"]["xaxis"] |= {"title": title, **hours}
        figure["layout"]["showlegend"] = True
        return figure

    def _day_edges(self) -> list[datetime]:
        days = self.clock.normalize().unique()
        return [*days, days[-1] + timedelta(days=1)]

    def _edges(self) -> list[datetime]:
        return [*self.times.to_pydatetime(), self.times[-1] + self.slot]


def _largest(kwh: pd.Series) -> Any:
    return kwh[kwh > _NOTHING_KWH].nlargest(MOST_TRADERS).index
