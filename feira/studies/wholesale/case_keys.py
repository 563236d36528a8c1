"""The keys that equilibrium and expansion cases share, and the checks that both need."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from coordinator.upstream.contracts.market import Kind
from coordinator.upstream.contracts.regimes import REGIMES, Legacy, Tranche
from coordinator.upstream.studies import About
from coordinator.upstream.synthetic import Generated
from feira.files.text import quoted
from feira.files.toml import toml_error
from feira.studies.wholesale.case_series import CaseSeries
from feira.studies.wholesale.scenarios import MAX_PERIODS, MAX_SCENARIOS
from protocol.errors import InputError
from protocol.model import Model, Name, PositiveSize, Price, Size

MAX_AGENTS = 100

Share = Annotated[float, Field(ge=0, le=1, strict=True)]
Step = Annotated[float, Field(ge=0.005, le=1, strict=True)]
Flag = Annotated[bool, Field(strict=True)]
RegimeNumber = Annotated[int, Field(ge=min(REGIMES), le=max(REGIMES), strict=True)]
Hours = Annotated[float, Field(ge=0.01, le=100_000, strict=True)]


class GeneratedKeys(Model):
    scenarios: int | None = Field(None, ge=1, le=MAX_SCENARIOS, strict=True)
    seed: int = Field(1, ge=0, strict=True)


class TrancheKeys(Model):
    mw: PositiveSize
    price: Price


class LegacyKeys(Model):
    mw: Size | None = None
    price: Price | None = None
    tranches: tuple[TrancheKeys, ...] = Field((), alias="tranche")
    extra_guarantee_mw: Size | None = None
    max_iterations: int = Field(500, ge=1, le=10_000, strict=True)

    @model_validator(mode="after")
    def _agrees_with_its_tranches(self) -> Self:
        if not self.tranches and (self.mw is None or self.price is None):
            raise InputError("mw and price are both needed", remedy="Add them, or add [[legacy.tranche]].")
        for key, total in self._totals().items():
            stated = getattr(self, key)
            if stated is not None and abs(stated - total) > 1e-3 * abs(total):
                cause = f"{key} is {stated:,.9g}, but the tranches come to {total:,.9g}"
                raise InputError(cause, remedy=f"Mend one of them, or leave {key} out.")
        return self

    def _totals(self) -> dict[str, float]:
        mw = sum(one.mw for one in self.tranches)
        return {"mw": mw, "price": sum(one.mw * one.price for one in self.tranches) / mw} if mw else {}

    @property
    def total_mw(self) -> float:
        return self._totals()["mw"] if self.mw is None else self.mw

    def build(self, suppliers_mw: dict[str, float], given_prices: dict[int, float] | None = None) -> Legacy:
        totals, supplied = self._totals(), sum(suppliers_mw.values()) or 1.0
        return Legacy(
            mw=self.total_mw,
            price=totals["price"] if self.price is None else self.price,
            suppliers={name: mw / supplied for name, mw in suppliers_mw.items()},
            tranches=tuple(Tranche(t.mw * self.total_mw / totals["mw"], t.price) for t in self.tranches),
            extra_guarantee_mw=self.extra_guarantee_mw,
            given_prices=given_prices,
            max_iterations=self.max_iterations,
        )


class AgentKeys(Model):
    name: Name
    kind: Kind
    lambda_: Share | None = Field(None, alias="lambda")
    may_migrate: Flag = True

    def allow_only(self, **kinds_by_key: Sequence[Kind]) -> None:
        if self.lambda_ is None and self.kind != "captive":
            raise InputError(f"{quoted(self.name)} needs a lambda", remedy="Give 0 to 1; 1 is risk-neutral.")
        for key, kinds in {"may_migrate": ("migrating", "free"), **kinds_by_key}.items():
            if key in self.model_fields_set and self.kind not in kinds:
                cause = f"{quoted(self.name)} is of kind {self.kind}, which takes no {key}"
                raise InputError(cause, remedy="Remove the key, or change the kind.")

    @property
    def attitude(self) -> float:
        return 1.0 if self.lambda_ is None else self.lambda_


class CaseKeys(Model):
    version: int = Field(1, ge=1, le=1, strict=True)
    name: Name | None = None
    currency: str = Field("BRL", pattern="^[A-Z]{3}$")
    alpha: float = Field(0.95, ge=0, lt=1, strict=True)
    cap: Flag = False
    obligation: Flag = False
    spot_floor: Price | None = None
    spot_cap: Price | None = None
    hours: tuple[Hours, ...] | None = Field(None, min_length=1, max_length=MAX_PERIODS)
    probabilities: tuple[Share, ...] | str | None = None
    generated: GeneratedKeys = GeneratedKeys()

    def line_up(self, series: CaseSeries, generate: Callable[[int, int], Generated], agents: int) -> None:
        series.line_up(
            generate=generate,
            scenarios=self.generated.scenarios,
            seed=self.generated.seed,
            hours=self.hours,
            probabilities=self.probabilities,
            agents=agents,
        )

    def spot_limits(self, path: Path, floor: float, cap: float) -> tuple[float, float]:
        """The case's own, or else those given."""
        floor = floor if self.spot_floor is None else self.spot_floor
        cap = cap if self.spot_cap is None else self.spot_cap
        if floor > cap:
            key = "spot_cap" if self.spot_floor is None else "spot_floor"
            raise toml_error(path, (key,), f"spot_floor ({floor:g}) is above spot_cap ({cap:g})", "Mend one.")
        return floor, cap

    def about(self, path: Path, series: CaseSeries) -> About:
        return About(
            name=self.name or path.stem,
            currency=self.currency,
            generated=series.generated,
            scenarios=len(series.probabilities),
            periods=series.periods,
            warnings=series.warnings,
        )


def check_names(path: Path, **entries: Sequence[Any]) -> None:
    seen = set()
    for key, listed in entries.items():
        for index, entry in enumerate(listed):
            if entry.name in seen:
                cause = f"the name {quoted(entry.name)} is used twice"
                raise toml_error(path, (key, index, "name"), cause, "Give each its own.")
            seen.add(entry.name)


def check_buyers(path: Path, agents: Sequence[AgentKeys], legacy: LegacyKeys | None) -> None:
    distributors = [index for index, agent in enumerate(agents) if agent.kind == "distributor"]
    if len(distributors) > 1:
        raise toml_error(path, ("agent", distributors[1]), "there are two distributors", "Keep one.")
    if not any(agent.kind in ("captive", "migrating", "free") for agent in agents):
        raise InputError("there is no consumer", file=path, remedy='Add an [[agent]] with kind = "free".')
    if distributors:
        return
    remedy = 'Add an [[agent]] with kind = "distributor".'
    for index, agent in enumerate(agents):
        if agent.kind in ("captive", "migrating"):
            raise toml_error(
                path, ("agent", index, "kind"), f"{quoted(agent.name)} needs a distributor", remedy
            )
    if legacy:
        raise toml_error(path, ("legacy",), "legacy contracts need a distributor to hold them", remedy)


def steps(step: float, last: float) -> tuple[float, ...]:
    """From 0 to `last`, both included."""
    return (*(round(value, 9) for value in np.arange(0, last - 1e-9, step).tolist()), last)
