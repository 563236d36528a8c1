"""What a case asks for, as a whole: an equilibrium with its regimes and sweep, or an expansion's designs."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from coordinator.upstream.contracts.equilibrium import Equilibrium, find_equilibrium
from coordinator.upstream.contracts.legacy import LegacyEquilibrium, find_legacy_equilibrium
from coordinator.upstream.contracts.market import Market
from coordinator.upstream.contracts.regimes import Legacy
from coordinator.upstream.expansion.loop import DESIGNS, Design, DesignOutcome, Expansion, find_expansion
from coordinator.upstream.parallel import Progress, run_all

FORMAT_VERSION = 1
FORESIGHT = (
    "Reservoirs are run knowing the whole year's inflows, which no operator does. So the least cost is a "
    "lower bound, and a real system would need more plants or suffer more deficit."
)


@dataclass(frozen=True, kw_only=True)
class About:
    """Where a case came from, for those who read its results."""

    name: str
    currency: str = "BRL"
    generated: bool = False
    """Whether any scenarios are generated ones."""
    scenarios: int
    periods: list[str]
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class EquilibriumCase:
    about: About
    market: Market
    legacy: Legacy | None = None
    regimes: tuple[int, ...] = ()
    sweep_agents: tuple[str, ...] = ()
    sweep_lambdas: tuple[float, ...] = ()


@dataclass(frozen=True, kw_only=True)
class EquilibriumStudy:
    about: About
    equilibrium: Equilibrium
    """With legacy contracts, that of the first regime."""
    regimes: list[LegacyEquilibrium]
    sweep_agents: tuple[str, ...]
    sweep: dict[float, Equilibrium]
    """By lambda."""

    @property
    def warnings(self) -> list[str]:
        own = [f"Regime {one.regime}: {text}" for one in self.regimes for text in one.warnings]
        swept = [f"At lambda {at:g}: {text}" for at, one in self.sweep.items() for text in one.warnings]
        return [*self.about.warnings, *(own if self.regimes else self.equilibrium.warnings), *swept]

    def as_dict(self) -> dict[str, Any]:
        """What `feira equilibrium --json` prints."""
        points = [{"lambda": value, **asdict(one)} for value, one in self.sweep.items()]
        return {
            "version": FORMAT_VERSION,
            **asdict(self.about),
            **asdict(self.equilibrium),
            "regimes": [asdict(one) for one in self.regimes],
            "sweep": {"agents": list(self.sweep_agents), "points": points} if points else None,
            "warnings": self.warnings,
        }


def study_equilibrium(
    case: EquilibriumCase, workers: int = 1, progress: Progress | None = None
) -> EquilibriumStudy:
    def task(market: Market, regime: int) -> Callable[[], Equilibrium]:
        if case.legacy:
            return partial(find_legacy_equilibrium, market, case.legacy, regime)
        return partial(find_equilibrium, market)

    def with_lambda(value: float) -> Market:
        agents = (replace(a, lambda_=value) if a.name in case.sweep_agents else a for a in case.market.agents)
        return replace(case.market, agents=tuple(agents))

    regimes = case.regimes or (1,)
    tasks = [task(case.market, regime) for regime in regimes]
    tasks += [task(with_lambda(value), regimes[0]) for value in case.sweep_lambdas]
    results = run_all(tasks, workers, progress)
    return EquilibriumStudy(
        about=case.about,
        equilibrium=results[0],
        regimes=[one for one in results[: len(regimes)] if isinstance(one, LegacyEquilibrium)],
        sweep_agents=case.sweep_agents,
        sweep=dict(zip(case.sweep_lambdas, results[len(regimes) :], strict=True)),
    )


@dataclass(frozen=True, kw_only=True)
class ExpansionCase:
    about: About
    expansion: Expansion
    designs: tuple[Design, ...] = DESIGNS
    sweep_plant: str | None = None
    sweep_credits: tuple[float, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ExpansionStudy:
    about: About
    designs: dict[Design, DesignOutcome]
    sweep_plant: str | None
    sweep: dict[float, DesignOutcome]
    """The firm-capacity design, by the plant's credit."""

    @property
    def warnings(self) -> list[str]:
        own = [f"Design {name}: {text}" for name, one in self.designs.items() for text in one.warnings]
        swept = [f"At credit {at:g}: {text}" for at, one in self.sweep.items() for text in one.warnings]
        bound = [FORESIGHT] if any(one.perfect_foresight for one in self.designs.values()) else []
        return [*self.about.warnings, *bound, *own, *swept]

    def as_dict(self) -> dict[str, Any]:
        """What `feira expand --json` prints."""
        points = [{"credit": value, **asdict(one)} for value, one in self.sweep.items()]
        return {
            "version": FORMAT_VERSION,
            **asdict(self.about),
            "designs": {name: asdict(one) for name, one in self.designs.items()},
            "sweep": {"plant": self.sweep_plant, "points": points} if points else None,
            "warnings": self.warnings,
        }


def study_expansion(
    case: ExpansionCase, workers: int = 1, progress: Progress | None = None
) -> ExpansionStudy:
    tasks = [partial(find_expansion, case.expansion, design) for design in case.designs]
    tasks += [
        partial(find_expansion, case.expansion.with_credit(case.sweep_plant or "", credit), "firm_capacity")
        for credit in case.sweep_credits
    ]
    results = run_all(tasks, workers, progress)
    return ExpansionStudy(
        about=case.about,
        designs=dict(zip(case.designs, results, strict=False)),
        sweep_plant=case.sweep_plant,
        sweep=dict(zip(case.sweep_credits, results[len(case.designs) :], strict=True)),
    )
