"""Reads the case file of `feira expand`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from coordinator.upstream.contracts.market import Agent
from coordinator.upstream.contracts.regimes import Legacy
from coordinator.upstream.expansion.loop import DESIGNS, KW, Design, Expansion
from coordinator.upstream.expansion.plan import Plant, System
from coordinator.upstream.expansion.reservoir import Reservoir
from coordinator.upstream.studies import ExpansionCase
from coordinator.upstream.synthetic import SPOT_CAP, SPOT_FLOOR, by_block
from feira.files.text import quoted
from feira.files.toml import read_toml, toml_error
from feira.studies.wholesale.case_keys import (
    MAX_AGENTS,
    AgentKeys,
    CaseKeys,
    Flag,
    LegacyKeys,
    RegimeNumber,
    Share,
    Step,
    check_buyers,
    check_names,
    steps,
)
from feira.studies.wholesale.case_series import CaseSeries, Locate
from protocol.errors import InputError
from protocol.model import Charge, Model, Name, PositiveSize, Size

MAX_INFLOW = 20.0
"""Times the installed capacity. A flood may bring several; more than this is a table in MW."""
MAX_LEVELS = 20_000
"""Scenarios times periods times reservoirs."""


class _Plant(Model):
    name: Name
    lambda_: Share = Field(alias="lambda")
    existing_mw: Size = 0.0
    availability: Share | str = 1.0
    running_cost: Charge = 0.0
    guarantee: Share
    credit: Share = 0.0
    fixed_cost_per_kw_year: PositiveSize | None = None
    capital_cost_per_kw: PositiveSize | None = None
    life_years: float | None = Field(None, ge=1, le=200, strict=True)
    interest_rate: float | None = Field(None, ge=0, lt=1, strict=True)
    upkeep_per_kw_year: Size = 0.0
    limit_mw: Size | None = None
    inflow: Size | str | None = None
    reservoir_mwh: float = Field(0.0, ge=0, le=1e10, strict=True)
    reservoir_start: Share = 0.5

    @property
    def annual_cost(self) -> float | None:
        """Per kW, if it is a candidate. Capital is repaid in equal sums at each year's end."""
        if self.capital_cost_per_kw is None or self.life_years is None or self.interest_rate is None:
            return self.fixed_cost_per_kw_year
        rate, life = self.interest_rate, self.life_years
        annuity = rate / (1 - (1 + rate) ** -life) if rate > 1e-9 else 1 / life
        return self.capital_cost_per_kw * annuity + self.upkeep_per_kw_year

    @model_validator(mode="after")
    def _has_one_cost(self) -> Self:
        needed = ("capital_cost_per_kw", "life_years", "interest_rate")
        given = [key for key in (*needed, "upkeep_per_kw_year") if key in self.model_fields_set]
        if given and self.fixed_cost_per_kw_year is not None:
            cause = f"{quoted(self.name)} has both fixed_cost_per_kw_year and {given[0]}"
            raise InputError(cause, remedy="Give the annual cost or its parts, not both.")
        if given and (missing := [key for key in needed if key not in given]):
            cause = f"{quoted(self.name)} has {given[0]}, but no {' or '.join(missing)}"
            raise InputError(cause, remedy="Add what is missing. A rate of 8% a year is 0.08.")
        return self

    @model_validator(mode="after")
    def _exists_or_may_be_built(self) -> Self:
        name = quoted(self.name)
        if self.annual_cost is None:
            if self.limit_mw is not None or "existing_mw" not in self.model_fields_set:
                remedy = (
                    "Give a candidate fixed_cost_per_kw_year; give any other existing_mw and no limit_mw."
                )
                raise InputError(f"{name} is not a candidate", remedy=remedy)
        elif not self.guarantee:
            remedy = "Give it some: premiums and bids are quoted per MWh of guarantee."
            raise InputError(f"the candidate {name} has no guarantee", remedy=remedy)
        return self

    @model_validator(mode="after")
    def _has_water_for_its_reservoir(self) -> Self:
        name = quoted(self.name)
        if self.inflow is None and self.model_fields_set & {"reservoir_mwh", "reservoir_start"}:
            remedy = "Give its water as inflow. availability is then what its turbines allow."
            raise InputError(f"{name} has a reservoir, but no inflow", remedy=remedy)
        if self.inflow is not None and self.annual_cost is not None:
            remedy = "Give it an availability instead. Only existing plants store water."
            raise InputError(f"the candidate {name} has an inflow", remedy=remedy)
        if isinstance(self.inflow, float) and self.inflow > MAX_INFLOW:
            cause = f"the inflow of {name} is {self.inflow:g} times its installed capacity"
            raise InputError(cause, remedy="Give it as a share of existing_mw, not in MW.")
        return self


class _Buyer(AgentKeys):
    share: Share | None = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if self.kind == "generator":
            raise InputError(f"{quoted(self.name)} is a generator", remedy="Write it as a [[plant]].")
        self.allow_only(share=["captive", "migrating", "free"])
        if self.kind != "distributor" and self.share is None:
            raise InputError(f"{quoted(self.name)} needs a share", remedy="Give its part of the demand.")
        return self


class _Legacy(LegacyKeys):
    regime: RegimeNumber = 5


class _Sweep(Model):
    plant: str
    step: Step = 0.05
    to: Share = 0.5


class _Case(CaseKeys):
    demand: PositiveSize | str
    demand_scale: PositiveSize = 1.0
    deficit_cost: PositiveSize
    designs: tuple[Design, ...] = Field(DESIGNS, min_length=1)
    reserve_margin: Share = 0.05
    require_guarantee: Flag = False
    tolerance: PositiveSize = 0.1
    max_passes: int = Field(50, ge=1, le=1000, strict=True)
    plants: tuple[_Plant, ...] = Field(alias="plant", max_length=MAX_AGENTS)
    agents: tuple[_Buyer, ...] = Field(alias="agent", max_length=MAX_AGENTS)
    legacy: _Legacy | None = None
    sweep: _Sweep | None = None


def read_expansion_case(
    path: Path, *, designs: Sequence[str] = (), sweep: str | None = None, locate: Locate | None = None
) -> ExpansionCase:
    """`designs` and `sweep` take the place of the case's own."""
    case = read_toml(path, _Case)
    check_names(path, plant=case.plants, agent=case.agents)
    check_buyers(path, case.agents, case.legacy)
    _check_totals(path, case)
    chosen = _designs(designs) or tuple(dict.fromkeys(case.designs))
    own_sweep = case.sweep if "firm_capacity" in chosen else None
    swept = sweep or (own_sweep.plant if own_sweep else None)
    if swept is not None and swept not in (names := [plant.name for plant in case.plants]):
        cause = f"no plant is called {quoted(swept)}, so there is no credit to sweep"
        raise toml_error(path, () if sweep else ("sweep", "plant"), cause, f"Choose from {', '.join(names)}.")

    series = CaseSeries(path, locate)
    series.add_demand(("demand",), case.demand)
    for index, plant in enumerate(case.plants):
        series.add_scenarios(("plant", index, "availability"), plant.availability, 0, 1)
        if plant.inflow is not None:
            series.add_scenarios(("plant", index, "inflow"), plant.inflow, 0, MAX_INFLOW)
    case.line_up(series, by_block, len(case.plants) + len(case.agents))
    load_mw = case.demand_scale * series.by_period(("demand",))
    if not 8736 <= series.hours.sum() <= 8784.5:
        cause = f"the periods last {series.hours.sum():,.9g} hours, but fixed costs are for a year"
        raise toml_error(path, ("demand",), cause, "Give the periods of one whole year, 8,760 hours.")
    if not load_mw.any():
        raise toml_error(path, ("demand",), "the demand is zero in every period", "Give the load to serve.")

    plants = tuple(_plant(plant, index, series) for index, plant in enumerate(case.plants))
    _check_size(path, plants)
    whole = sum(agent.share or 0 for agent in case.agents)
    floor, cap = case.spot_limits(path, SPOT_FLOOR, SPOT_CAP)
    expansion = Expansion(
        system=System(plants, load_mw, series.hours, series.probabilities, case.deficit_cost),
        buyers=tuple(
            Agent(a.name, a.kind, a.attitude, (a.share or 0) / whole * load_mw, may_migrate=a.may_migrate)
            for a in case.agents
        ),
        spot_floor=floor,
        spot_cap=cap,
        alpha=case.alpha,
        cap=case.cap,
        obligation=case.obligation,
        legacy=_legacy(path, case),
        regime=case.legacy.regime if case.legacy else 5,
        reserve_margin=case.reserve_margin,
        require_guarantee=case.require_guarantee,
        tolerance=case.tolerance,
        max_passes=case.max_passes,
    )
    limits = case.sweep or _Sweep(plant="")
    return ExpansionCase(
        about=case.about(path, series),
        expansion=expansion,
        designs=chosen,
        sweep_plant=swept,
        sweep_credits=steps(limits.step, limits.to) if swept else (),
    )


def _plant(keys: _Plant, index: int, series: CaseSeries) -> Plant:
    availability, reservoir = series.by_scenario(("plant", index, "availability")), None
    if keys.inflow is not None:
        inflow = series.by_scenario(("plant", index, "inflow"))
        if keys.reservoir_mwh:
            reservoir = Reservoir(keys.reservoir_mwh, inflow * keys.existing_mw, keys.reservoir_start)
        else:
            availability = np.minimum(availability, inflow)
    return Plant(
        name=keys.name,
        availability=availability,
        existing_mw=keys.existing_mw,
        running_cost=keys.running_cost,
        guarantee=keys.guarantee,
        credit=keys.credit,
        lambda_=keys.lambda_,
        fixed_cost=keys.annual_cost and KW * keys.annual_cost,
        limit_mw=np.inf if keys.limit_mw is None else keys.limit_mw,
        reservoir=reservoir,
    )


def _check_size(path: Path, plants: Sequence[Plant]) -> None:
    levels = sum(plant.reservoir.inflow_mw.size for plant in plants if plant.reservoir)
    if levels > MAX_LEVELS:
        cause = f"scenarios, periods and reservoirs make {levels:,} levels, and the limit is {MAX_LEVELS:,}"
        raise InputError(cause, file=path, remedy="Use fewer of one of them.")


def _check_totals(path: Path, case: _Case) -> None:
    if all(plant.annual_cost is None for plant in case.plants):
        remedy = "Give a [[plant]] fixed_cost_per_kw_year."
        raise InputError("there is no candidate to build", file=path, remedy=remedy)
    for index, plant in enumerate(case.plants):
        if plant.running_cost >= case.deficit_cost:
            cause = f"{quoted(plant.name)} costs as much to run as the deficit, so it would never run"
            raise toml_error(path, ("plant", index, "running_cost"), cause, "Raise deficit_cost.")
    total = sum(agent.share or 0 for agent in case.agents)
    if abs(total - 1) > 1e-4:
        raise toml_error(
            path, ("agent", 0), f"the consumers' shares sum to {total:.9g}, not to 1", "Mend them."
        )


def _designs(asked: Sequence[str]) -> tuple[Design, ...]:
    known: dict[str, Design] = {design: design for design in DESIGNS}
    for word in asked:
        if word.replace("-", "_") not in known:
            raise InputError(f"there is no design {quoted(word)}", remedy=f"Choose from {', '.join(known)}.")
    return tuple(dict.fromkeys(known[word.replace("-", "_")] for word in asked))


def _legacy(path: Path, case: _Case) -> Legacy | None:
    """Existing plants supply it, in proportion to their guarantees."""
    if not case.legacy:
        return None
    guarantees = {plant.name: plant.existing_mw * plant.guarantee for plant in case.plants}
    excess_mw = case.legacy.total_mw - sum(guarantees.values())
    if excess_mw > 1e-9 * case.legacy.total_mw:
        cause = f"the existing plants' guarantees fall {excess_mw:,.6g} MW short of the legacy contracts"
        raise toml_error(path, ("legacy", "mw"), cause, "Lower mw, or raise their guarantee.")
    return case.legacy.build(guarantees)
