"""What the report of an expansion says."""

from collections.abc import Callable, Sequence

from coordinator.upstream.expansion.loop import DesignOutcome, Pass
from coordinator.upstream.studies import ExpansionStudy
from feira.studies.wholesale.view import MILLION, Chart, Section, View, Wording
from feira.web import charts
from feira.web.charts import Series
from feira.web.language import Language


def describe(study: ExpansionStudy, lang: Language) -> View:
    outcomes = list(study.designs.values())
    words = Wording(study.about, lang, outcomes[0].contracts)
    names = {
        "bundled": lang.text("Bundled"),
        "firm_energy": lang.text("Firm energy"),
        "firm_capacity": lang.text("Firm capacity"),
    }
    designs = {names[one.design]: one for one in outcomes}
    cheapest = min(outcomes, key=lambda one: (not one.converged, one.total_cost))
    headline = lang.text(
        "{design} builds {mw} MW, and costs {cost} million a year.",
        design=names[cheapest.design],
        mw=lang.number(sum(project.built_mw for project in cheapest.projects.values())),
        cost=lang.money(cheapest.total_cost / MILLION, study.about.currency, 1),
    )
    if cheapest.perfect_foresight:
        headline += " " + lang.text("That is a lower bound: it runs the reservoirs with perfect foresight.")
    sections = [_designs(designs, words), _projects(designs, words)]
    if "bundled" in study.designs:
        sections.append(_passes(study.designs["bundled"].passes, words))
    if study.sweep:
        sections.append(_sweep(study, words))
    contracts = [one.contracts for one in (*outcomes, *study.sweep.values())]
    return words.view(headline, [], sections, study.warnings, contracts)


def _designs(designs: dict[str, DesignOutcome], words: Wording) -> Section:
    text, number, outcomes = words.lang.text, words.lang.number, list(designs.values())
    unit, millions = words.per_mwh, text("{currency} million", currency=words.currency)
    lines: dict[str, Callable[[DesignOutcome], str]] = {
        text("Total cost ({unit})", unit=millions): lambda one: number(one.total_cost / MILLION, 1),
        text("Consumers pay ({unit})", unit=millions): lambda one: number(
            one.consumers_pay.total / MILLION, 1
        ),
        text("Of that, for capacity"): lambda one: number(one.consumers_pay.capacity / MILLION, 1),
        text("Of that, for firm energy"): lambda one: number(one.consumers_pay.firm_energy / MILLION, 1),
        text("Risk of deficit in the year"): lambda one: words.lang.percent(one.deficit_risk, 1),
        text("Expected deficit (GWh)"): lambda one: number(one.deficit_mwh / 1000, 1),
        text("Marginal cost ({unit})", unit=unit): lambda one: words.with_range(
            number(one.marginal_cost, 2), one.marginal_cost_interval
        ),
        text("Spot price ({unit})", unit=unit): lambda one: number(one.mean_spot, 2),
        text("Contract price ({unit})", unit=unit): lambda one: words.with_range(
            number(one.contract_price, 2), one.contracts.price_interval
        ),
        text("Tariff ({unit})", unit=unit): lambda one: number(one.contracts.tariff, 2),
        text("Firm energy price ({unit})", unit=unit): lambda one: number(one.firm_energy_price, 2),
        text("Capacity price ({currency}/kW-year)", currency=words.currency): lambda one: words.with_range(
            number(one.capacity_price_per_kw_year, 2), one.capacity_price_interval
        ),
        text("Firm capacity (MW)"): lambda one: words.mw(one.firm_capacity_mw),
        text("Passes"): lambda one: number(len(one.passes)),
        text("Converged"): lambda one: text("yes") if one.converged else text("no"),
    }
    built = charts.bar(
        designs, _built(outcomes, outcomes), value_title=text("Built (MW)"), stacked=True, digits=0
    )
    built["layout"]["showlegend"] = True
    costs = [
        Series(text("Investment"), [one.investment_cost / MILLION for one in outcomes], charts.INK),
        Series(text("Operation"), [one.operation_cost / MILLION for one in outcomes], charts.GREY),
        Series(text("Deficit"), [one.deficit_cost / MILLION for one in outcomes], charts.TROUBLE),
    ]
    paid = [
        Series(text("Energy"), [one.consumers_pay.energy / MILLION for one in outcomes], charts.GREY),
        Series(text("Capacity"), [one.consumers_pay.capacity / MILLION for one in outcomes], charts.BLUE),
        Series(
            text("Firm energy"), [one.consumers_pay.firm_energy / MILLION for one in outcomes], charts.ORANGE
        ),
    ]
    return Section(
        text("The designs compared"),
        ["", *designs],
        [[label, *map(cell, outcomes)] for label, cell in lines.items()],
        text(
            "Total cost is investment, and expected operation and deficit. "
            "Premiums and payments are transfers."
        )
        + " "
        + text(
            "Consumers pay for the energy of all plants, and for the capacity and firm energy of new ones."
        ),
        [
            Chart(text("Capacity built by design"), built),
            Chart(
                text("Cost of a year"),
                charts.bar(designs, costs, value_title=millions, stacked=True, digits=1),
            ),
            Chart(
                text("What consumers pay"),
                charts.bar(designs, paid, value_title=millions, stacked=True, digits=1),
            ),
        ],
    )


def _projects(designs: dict[str, DesignOutcome], words: Wording) -> Section:
    text, number = words.lang.text, words.lang.number
    return Section(
        text("What is built"),
        [text("Design"), text("Plant"), "MW", text("Contracted"), text("Premium"), text("Missing")],
        [
            [
                label,
                name,
                words.mw(project.built_mw, project.built_interval),
                words.lang.percent(project.contracted_share),
                number(project.premium, 2),
                number(project.missing_money, 2),
            ]
            for label, one in designs.items()
            for name, project in one.projects.items()
            if project.built_mw
        ],
        text(
            "The premium added to a plant's cost, and the money that its investor still lacks, "
            "are in {unit} of guarantee. Firm energy pays every new plant the largest amount missing.",
            unit=words.per_mwh,
        ),
        text_columns=2,
    )


def _passes(passes: list[Pass], words: Wording) -> Section:
    text, number = words.lang.text, words.lang.number
    return Section(
        text("The premium loop of the bundled design"),
        [
            text("Pass"),
            text("Built (MW)"),
            text("Marginal cost"),
            text("Spot"),
            text("Contract"),
            text("Missing"),
        ],
        [
            [
                number(count),
                words.mw(sum(project.built_mw for project in one.projects.values())),
                *(number(price, 2) for price in (one.marginal_cost, one.mean_spot, one.contract_price)),
                number(max(project.missing_money or 0 for project in one.projects.values()), 2),
            ]
            for count, one in enumerate(passes, 1)
        ],
        detail=True,
    )


def _sweep(study: ExpansionStudy, words: Wording) -> Section:
    text, number, points = words.lang.text, words.lang.number, list(study.sweep.values())
    percents, x_title = [100 * credit for credit in study.sweep], text("Credit (%)")
    series = _built(points, list(study.designs.values()))
    built = charts.bar(
        percents, series, value_title=text("Built (MW)"), category_title=x_title, stacked=True, digits=0
    )
    built["layout"]["showlegend"] = True
    capacity = text("Capacity price ({currency}/kW-year)", currency=words.currency)
    millions = text("Total cost ({unit})", unit=text("{currency} million", currency=words.currency))

    def line(y_title: str, values: dict[str, list[float | None]]) -> charts.Figure:
        lines = [Series(name, one, markers=True) for name, one in values.items()]
        return charts.line(percents, lines, x_title=x_title, y_title=y_title)

    prices: dict[str, list[float | None]] = {
        text("Spot"): [one.mean_spot for one in points],
        text("Contract"): [one.contract_price for one in points],
        text("Firm energy"): [one.firm_energy_price for one in points],
    }
    return Section(
        text("Firm capacity, by the credit of {plant}", plant=study.sweep_plant),
        [x_title, millions, *prices, capacity],
        [
            [
                number(percents[at], 1),
                number(one.total_cost / MILLION, 1),
                *(number(values[at], 2) for values in prices.values()),
                words.with_range(number(one.capacity_price_per_kw_year, 2), one.capacity_price_interval),
            ]
            for at, one in enumerate(points)
        ],
        charts=[
            Chart(text("Capacity built"), built),
            Chart(
                text("Cost of a year"),
                line(millions, {millions: [one.total_cost / MILLION for one in points]}),
            ),
            Chart(text("Prices of energy"), line(words.per_mwh, prices)),
            Chart(
                text("Price of capacity"),
                line(capacity, {capacity: [one.capacity_price_per_kw_year for one in points]}),
            ),
        ],
    )


def _built(outcomes: Sequence[Pass], first: Sequence[Pass]) -> list[Series]:
    """The plants that any of these build. Those of `first` keep the colours that they have there."""
    names = list(outcomes[0].projects)
    in_first = [name for name in names if any(one.projects[name].built_mw for one in first)]
    return [
        Series(name, built, charts.PALETTE[at % len(charts.PALETTE)])
        for at, name in enumerate(dict.fromkeys([*in_first, *names]))
        if any(built := [one.projects[name].built_mw for one in outcomes])
    ]
