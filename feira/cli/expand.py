"""`feira expand`: what gets built, and at what prices, under three market designs."""

from typing import Annotated

import typer

from feira.cli.equilibrium import Case, Language, Out, TariffOut, Workers, check_outputs, deliver
from feira.cli.terminal import JsonFlag, progress


def command(
    case: Case,
    design: Annotated[
        list[str] | None,
        typer.Option(help="bundled, firm_energy or firm_capacity. May be repeated.", metavar="NAME"),
    ] = None,
    sweep: Annotated[
        str | None, typer.Option(help="Sweep this plant's firm-capacity credit.", metavar="PLANT")
    ] = None,
    out: Out = None,
    tariff_out: TariffOut = None,
    workers: Workers = None,
    language: Language = "en",
    as_json: JsonFlag = False,
) -> None:
    """Plan new generation that risk-averse investors would build.

    Example: feira expand examples/expansion/case.toml --out results
    """
    from coordinator.cores import available_cores
    from feira.studies.wholesale.study import solve_expansion

    check_outputs(out, tariff_out, language)
    with progress("Solving") as advance:
        study = solve_expansion(
            case, designs=design or (), sweep=sweep, workers=workers or available_cores(), progress=advance
        )
    deliver(study, out, tariff_out, language, as_json)
