"""Reads the case file of `feira equilibrium`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from coordinator.upstream.contracts.market import Agent, Market
from coordinator.upstream.contracts.regimes import REGIMES, Legacy
from coordinator.upstream.studies import EquilibriumCase
from coordinator.upstream.synthetic import SPOT_CAP, SPOT_FLOOR, monthly
from feira.files.text import quoted
from feira.files.toml import read_toml, toml_error
from feira.studies.wholesale.case_keys import (
    MAX_AGENTS,
    AgentKeys,
    CaseKeys,
    LegacyKeys,
    RegimeNumber,
    Step,
    check_buyers,
    check_names,
    steps,
)
from feira.studies.wholesale.case_series import MAX_MW, CaseSeries, Locate
from protocol.errors import InputError
from protocol.model import MAX_PRICE, Model, Price, Size


class _Agent(AgentKeys):
    generation: Size | str | None = None
    demand: Size | str | None = None
    scale: Size = 1.0
    guarantee_mw: Size | None = None
    running_cost: Price = 0.0
    legacy_mw: Size | None = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        self.allow_only(
            generation=["generator"],
            guarantee_mw=["generator"],
            running_cost=["generator"],
            legacy_mw=["generator"],
            demand=["captive", "migrating", "free"],
            scale=["generator", "captive", "migrating", "free"],
        )
        key = "generation" if self.kind == "generator" else "demand"
        if self.kind != "distributor" and getattr(self, key) is None:
            raise InputError(f"{quoted(self.name)} needs {key}", remedy="Give a table's name, or a flat MW.")
        return self


class _Legacy(LegacyKeys):
    regimes: tuple[RegimeNumber, ...] = Field((1,), min_length=1)
    contract_price: Price | None = None
    contract_prices: dict[Annotated[str, Field(pattern="^[1-9]$")], Price] = Field(default_factory=dict)


class _Sweep(Model):
    agents: tuple[str, ...] = Field(min_length=1)
    step: Step = 0.05


class _Case(CaseKeys):
    spot: Price | str
    spot_year: int | None = Field(None, strict=True)
    discount_rate: float = Field(0.0, ge=0, le=1, strict=True)
    agents: tuple[_Agent, ...] = Field(alias="agent", max_length=MAX_AGENTS)
    legacy: _Legacy | None = None
    sweep: _Sweep | None = None


def read_equilibrium_case(
    path: Path, *, regimes: Sequence[int] = (), sweep: Sequence[str] = (), locate: Locate | None = None
) -> EquilibriumCase:
    """`regimes` and `sweep` take the place of the case's own."""
    case = read_toml(path, _Case)
    check_names(path, agent=case.agents)
    check_buyers(path, case.agents, case.legacy)
    _check_generators(path, case)
    regimes = _regimes(path, case, regimes)
    swept = _swept(path, case, sweep)

    series = CaseSeries(path, locate)
    year = case.spot_year
    series.add_scenarios(("spot",), case.spot, -MAX_PRICE, MAX_PRICE, listing="marginal costs", year=year)
    listed, outputs = series.is_listing(("spot",)), []
    for index, agent in enumerate(case.agents):
        if agent.generation is not None:
            outputs.append(("agent", index, "generation"))
            series.add_scenarios(outputs[-1], agent.generation, 0, MAX_MW, listing="generation", year=year)
        if agent.demand is not None:
            series.add_demand(("agent", index, "demand"), agent.demand)
    if year is not None and not listed and not any(map(series.is_listing, outputs)):
        raise toml_error(path, ("spot_year",), "spot_year is for NEWAVE listings", "Remove it.")
    case.line_up(series, monthly, len(case.agents))
    if (1 + case.discount_rate) ** len(series.hours) > 1e4:
        cause = f"a discount_rate of {case.discount_rate:g} leaves the last periods no weight"
        raise toml_error(path, ("discount_rate",), cause, "Give the rate for one period, not for a year.")

    # A listing holds marginal costs, which become prices only within the limits.
    floor, cap = case.spot_limits(path, *((SPOT_FLOOR, SPOT_CAP) if listed else (-np.inf, np.inf)))
    if listed and None in (case.spot_floor, case.spot_cap):
        series.warnings.append(
            f"Marginal costs were clipped to {floor:g} and {cap:g}. "
            "Set spot_floor and spot_cap to the limits of your year."
        )
    market = Market(
        spot=np.clip(series.by_scenario(("spot",)), floor, cap),
        probabilities=series.probabilities,
        hours=series.hours,
        agents=tuple(_agent(agent, index, series) for index, agent in enumerate(case.agents)),
        alpha=case.alpha,
        discount_rate=case.discount_rate,
        cap=case.cap,
        obligation=case.obligation,
    )
    return EquilibriumCase(
        about=case.about(path, series),
        market=market,
        legacy=_legacy(path, case, market),
        regimes=regimes,
        sweep_agents=swept,
        sweep_lambdas=steps(case.sweep.step if case.sweep else 0.05, 1.0) if swept else (),
    )


def _agent(keys: _Agent, index: int, series: CaseSeries) -> Agent:
    if keys.kind == "generator":
        power_mw = series.by_scenario(("agent", index, "generation"))
    elif keys.kind == "distributor":
        power_mw = np.zeros(len(series.hours))
    else:
        power_mw = series.by_period(("agent", index, "demand"))
    return Agent(
        name=keys.name,
        kind=keys.kind,
        lambda_=keys.attitude,
        power_mw=keys.scale * power_mw,
        guarantee_mw=np.inf if keys.guarantee_mw is None else keys.guarantee_mw,
        running_cost=keys.running_cost,
        may_migrate=keys.may_migrate,
    )


def _check_generators(path: Path, case: _Case) -> None:
    if not any(agent.kind == "generator" for agent in case.agents):
        raise InputError(
            "there is no generator", file=path, remedy='Add an [[agent]] with kind = "generator".'
        )
    for index, agent in enumerate(case.agents):
        if case.cap and agent.kind == "generator" and agent.guarantee_mw is None:
            cause = f"the cap is on, and {quoted(agent.name)} has no guarantee_mw"
            raise toml_error(path, ("agent", index), cause, "Add it, or set cap = false.")
        if agent.legacy_mw is not None and not case.legacy:
            cause = "legacy_mw is given, but there is no [legacy] table"
            raise toml_error(path, ("agent", index, "legacy_mw"), cause, "Add the table, or remove the key.")


def _legacy(path: Path, case: _Case, market: Market) -> Legacy | None:
    if not case.legacy:
        return None
    total_mw, generators = case.legacy.total_mw, market.of_kind("generator")
    supplied = {agent.name: agent.legacy_mw for agent in case.agents if agent.legacy_mw is not None}
    if not supplied:
        guaranteed = all(np.isfinite(agent.guarantee_mw) for agent in generators)
        supplied = {a.name: a.guarantee_mw if guaranteed else float(a.power_mw.mean()) for a in generators}
    elif abs(sum(supplied.values()) - total_mw) > 1e-6 * total_mw:
        cause = f"the generators' legacy_mw sum to {sum(supplied.values()):,.9g}, not to {total_mw:,.9g}"
        raise toml_error(path, ("legacy", "mw"), cause, "Mend them, or leave them out to share it pro rata.")
    if total_mw and not any(supplied.values()):
        raise toml_error(
            path, ("legacy",), "no generator can supply the legacy contracts", "Give one legacy_mw."
        )
    prices = {} if case.legacy.contract_price is None else dict.fromkeys(REGIMES, case.legacy.contract_price)
    legacy = case.legacy.build(supplied, prices | {int(n): p for n, p in case.legacy.contract_prices.items()})
    for agent in generators:
        excess_mw = total_mw * legacy.suppliers.get(agent.name, 0) - agent.guarantee_mw
        if case.cap and excess_mw > 1e-9 * total_mw:
            cause = f"the guarantee of {quoted(agent.name)} falls {excess_mw:,.6g} MW short of its legacy"
            raise toml_error(path, ("legacy", "mw"), cause, "Raise guarantee_mw, or set cap = false.")
    return legacy


def _regimes(path: Path, case: _Case, asked: Sequence[int]) -> tuple[int, ...]:
    if unknown := [number for number in asked if number not in REGIMES]:
        raise InputError(f"there is no regime {unknown[0]}", remedy="Choose from 1 to 9.")
    if asked and not case.legacy:
        raise InputError("regimes need legacy contracts", file=path, remedy="Add a [legacy] table.")
    return tuple(dict.fromkeys(asked or case.legacy.regimes)) if case.legacy else ()


def _swept(path: Path, case: _Case, asked: Sequence[str]) -> tuple[str, ...]:
    """A name stands for that agent; otherwise a kind stands for all of its agents."""
    names = []
    for word in asked or (case.sweep.agents if case.sweep else ()):
        found = [a.name for a in case.agents if a.name == word] or [
            a.name for a in case.agents if a.kind == word
        ]
        if not found:
            known = ", ".join(dict.fromkeys(word for a in case.agents for word in (a.name, a.kind)))
            cause = f"no agent's name or kind is {quoted(word)}, so there is nothing to sweep"
            raise toml_error(path, () if asked else ("sweep", "agents"), cause, f"Choose from {known}.")
        names += found
    return tuple(dict.fromkeys(names))
