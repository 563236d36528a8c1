"""What the report of an equilibrium says."""

from coordinator.upstream.contracts.equilibrium import Equilibrium
from coordinator.upstream.contracts.legacy import LegacyEquilibrium
from coordinator.upstream.studies import EquilibriumStudy
from feira.studies.wholesale.view import MILLION, Chart, Section, View, Wording
from feira.web import charts
from feira.web.charts import Series
from feira.web.language import Language


def describe(study: EquilibriumStudy, lang: Language) -> View:
    words, first = Wording(study.about, lang, study.equilibrium), study.equilibrium
    headline = lang.text("Contracts clear at {price}.", price=words.price(first.contract_price))
    sections = [_agents(first, words)]
    if isinstance(first, LegacyEquilibrium):
        headline = lang.text(
            "Under regime {regime}, {mw} MW leave the distributor.",
            regime=first.regime,
            mw=words.mw(first.migration_mw),
        )
        sections = [_regimes(study.regimes, words), _iterations(study.regimes, words), *sections]
    elif first.period_tariffs:
        sections.append(_tariffs(first, words))
    if study.sweep:
        sections.append(_sweep(study, words))
    checked = [first, *study.regimes, *study.sweep.values()]
    return words.view(headline, _tiles(first, words), sections, study.warnings, checked)


def _tiles(one: Equilibrium, words: Wording) -> list[tuple[str, str, str]]:
    text = words.lang.text

    def doubt(span: str) -> str:
        return span and text("not unique: {range}", range=span)

    given = text("given") if isinstance(one, LegacyEquilibrium) and one.price_given else ""
    over = text("over a mean spot of {price}", price=words.lang.number(one.mean_spot, 2))
    tiles = [
        (
            text("Contract price"),
            words.price(one.contract_price),
            given or doubt(words.range(one.price_interval)),
        ),
        (text("Premium"), words.price(one.premium), over),
        (
            text("Contracted"),
            f"{words.mw(one.volume_mw)} MW",
            doubt(words.range(one.volume_interval, words.mw_digits)),
        ),
    ]
    if one.tariff is not None:
        tiles.append((text("Tariff"), words.price(one.tariff), doubt(words.range(one.tariff_interval))))
    welfare = words.lang.money(one.welfare, words.about.currency, 0)
    return [*tiles, (text("Welfare"), welfare, text("the sum of the agents' values"))]


def _agents(one: Equilibrium, words: Wording) -> Section:
    text = words.lang.text
    kinds = {
        "generator": text("generator"),
        "distributor": text("distributor"),
        "captive": text("captive"),
        "migrating": text("migrating"),
        "free": text("free"),
    }
    moving = any(agent.migration_mw is not None for agent in one.agents.values())
    header = [text("Agent"), text("Kind"), text("Contracted (MW)"), *[text("Moved (MW)")] * moving]
    rows = [
        [
            name,
            kinds[agent.kind],
            words.mw(agent.contracted_mw, agent.contracted_interval),
            *[words.mw(agent.migration_mw, agent.migration_interval)] * moving,
            words.lang.number(agent.value / MILLION, 1)
            if words.in_millions
            else words.lang.number(agent.value),
        ]
        for name, agent in one.agents.items()
    ]
    title = text("Agents")
    if isinstance(one, LegacyEquilibrium):
        title = text("Agents under regime {regime}, with their new contracts", regime=one.regime)
    note = text(
        "Quantities are not unique; brackets hold their ranges. "
        "Shown is the least migration, then the least volume."
    )
    millions = text("{currency} million", currency=words.currency)
    value = text("Value ({unit})", unit=millions if words.in_millions else words.currency)
    return Section(title, [*header, value], rows, "" if one.quantities_unique else note, text_columns=2)


def _tariffs(one: Equilibrium, words: Wording) -> Section:
    text = words.lang.text
    periods = zip(
        words.about.periods, one.period_tariffs or [], one.period_tariff_intervals or [], strict=True
    )
    open_ranges = any(map(words.range, one.period_tariff_intervals or []))
    return Section(
        text("Tariff by period"),
        [text("Period"), text("Tariff ({unit})", unit=words.per_mwh)],
        [[period, words.with_range(words.lang.number(tariff, 2), span)] for period, tariff, span in periods],
        text("A range holds the other tariffs that clear with the same average.") if open_ranges else "",
        detail=True,
    )


def _regime_labels(regimes: list[LegacyEquilibrium], lang: Language) -> list[str]:
    names = {
        1: lang.text("Adjust"),
        2: lang.text("Retain"),
        3: lang.text("More guarantee"),
        4: lang.text("Retain, uncapped"),
        5: lang.text("All pay"),
        6: lang.text("Captive, migrant"),
        7: lang.text("Free market"),
        8: lang.text("Migrants only"),
        9: lang.text("Dearest first"),
    }
    return [f"{one.regime} {names[one.regime]}" for one in regimes]


def _regimes(regimes: list[LegacyEquilibrium], words: Wording) -> Section:
    text, number, labels = words.lang.text, words.lang.number, _regime_labels(regimes, words.lang)
    premiums = {
        text("Regulated"): [one.regulated_premium for one in regimes],
        text("Migrant"): [one.migrant_premium for one in regimes],
        text("Other free"): [one.other_free_premium for one in regimes],
    }
    rows = [
        [
            label,
            words.mw(one.migration_mw) + "*" * one.limited_by_guarantee,
            words.with_range(number(one.contract_price, 2), one.price_interval),
            *(number(values[at], 2) for values in premiums.values()),
        ]
        for at, (label, one) in enumerate(zip(labels, regimes, strict=True))
    ]
    note = text(
        "The last three columns are premiums over mean spot, charges included, in {unit}.", unit=words.per_mwh
    )
    if any(one.limited_by_guarantee for one in regimes):
        note += " " + text("* More load would leave, but no guarantee is left to sell to it.")
    paid = charts.bar(
        labels,
        [Series(name, values) for name, values in premiums.items()],
        value_title=text("Premium ({unit})", unit=words.per_mwh),
        horizontal=True,
    )
    moved = charts.bar(
        labels,
        [Series(text("Migration"), [one.migration_mw for one in regimes])],
        value_title=text("Migration (MW)"),
        horizontal=True,
    )
    moved["layout"]["height"] = paid["layout"]["height"]
    return Section(
        text("Who pays for the legacy contracts"),
        [text("Regime"), text("Moved (MW)"), text("Price"), *premiums],
        rows,
        note,
        [Chart(text("Premium by group"), paid), Chart(text("Load that leaves the distributor"), moved)],
    )


def _iterations(regimes: list[LegacyEquilibrium], words: Wording) -> Section:
    text, number, labels = words.lang.text, words.lang.number, _regime_labels(regimes, words.lang)

    def chart(key: str, y_title: str) -> charts.Figure:
        # Regimes often share a path, and one line would hide the others.
        paths: dict[tuple[float | None, ...], list[str]] = {}
        for one in regimes:
            values = (getattr(row, key) for row in one.history)
            path = tuple(None if value is None else round(value, 6) for value in values)
            paths.setdefault(path, []).append(str(one.regime))
        series = [
            Series(text("Regime {regime}", regime=", ".join(numbers)), path, x=range(1, len(path) + 1))
            for path, numbers in paths.items()
        ]
        return charts.line([1], series, x_title=text("Iteration"), y_title=y_title)

    tariff = text("Tariff ({unit})", unit=words.per_mwh)
    return Section(
        text("How migration settled"),
        [text("Regime"), text("Converged"), text("Iterations"), tariff, text("Legacy kept (MW)")],
        [
            [
                label,
                text("yes") if one.converged else text("no"),
                number(len(one.history)),
                number(one.tariff, 2),
                words.mw(one.legacy_kept_mw),
            ]
            for label, one in zip(labels, regimes, strict=True)
        ],
        charts=[
            Chart(text("Migration by iteration"), chart("migration_mw", text("Migration (MW)"))),
            Chart(text("Tariff by iteration"), chart("tariff", tariff)),
        ],
        text_columns=2,
        detail=True,
    )


def _sweep(study: EquilibriumStudy, words: Wording) -> Section:
    text, number, points = words.lang.text, words.lang.number, list(study.sweep.values())
    moving = points[0].migration_mw is not None
    rows = [
        [
            number(value, 3 if round(value, 2) != value else 2),
            words.with_range(number(one.contract_price, 2), one.price_interval),
            number(one.premium, 2),
            words.mw(one.volume_mw, one.volume_interval),
            *[words.mw(one.migration_mw)] * moving,
        ]
        for value, one in study.sweep.items()
    ]
    open_split = text("At some points the agents' quantities are not unique. summary.json has their ranges.")
    x_title = text("Lambda (0 is most averse, 1 is risk-neutral)")
    premium = charts.line(
        study.sweep,
        [Series(text("Premium"), [one.premium for one in points], markers=True)],
        x_title=x_title,
        y_title=text("Premium ({unit})", unit=words.per_mwh),
    )
    held = {name: [one.agents[name].contracted_mw for one in points] for name in points[0].agents}
    contracts = charts.line(
        study.sweep,
        [Series(name, mw) for name, mw in held.items() if max(mw) > 1e-6] or [Series("", [0] * len(points))],
        x_title=x_title,
        y_title=text("Contracted (MW)"),
    )
    return Section(
        text("Risk aversion of {agents}", agents=", ".join(study.sweep_agents)),
        [
            "Lambda",
            text("Price"),
            text("Premium"),
            text("Contracted (MW)"),
            *[text("Migration (MW)")] * moving,
        ],
        rows,
        "" if all(one.quantities_unique for one in points) else open_split,
        charts=[
            Chart(text("Premium against risk aversion"), premium),
            Chart(text("Contracts by agent"), contracts),
        ],
    )
