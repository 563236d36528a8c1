"""`feira equilibrium`: the price at which generators and consumers would sign contracts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feira.cli.terminal import JsonFlag, print_json, print_table, progress, warn
from protocol.errors import InputError

if TYPE_CHECKING:
    from feira.studies.wholesale.study import EquilibriumStudy, ExpansionStudy

Case = Annotated[Path, typer.Argument(help="The case file.", metavar="CASE.toml")]
Out = Annotated[Path | None, typer.Option(help="Write the tables and the report here.", metavar="DIR")]
TariffOut = Annotated[
    Path | None, typer.Option(help="Write the tariff here, as a community file takes it.", metavar="FILE")
]
Workers = Annotated[int | None, typer.Option(min=1, help="Processes to use.", show_default="one per core")]
Language = Annotated[str, typer.Option(help="Of the report: en or pt-BR.")]


def command(
    case: Case,
    regime: Annotated[
        list[str] | None, typer.Option(help="A legacy regime, 1 to 9, or all. May be repeated.", metavar="N")
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(help="Sweep the lambda of this agent or kind. May be repeated.", metavar="NAME"),
    ] = None,
    out: Out = None,
    tariff_out: TariffOut = None,
    workers: Workers = None,
    language: Language = "en",
    as_json: JsonFlag = False,
) -> None:
    """Find contract prices, tariffs and migration in the wholesale market.

    Example: feira equilibrium examples/equilibrium/legacy.toml --out results
    """
    from coordinator.cores import available_cores
    from coordinator.upstream.contracts.regimes import REGIMES
    from feira.studies.wholesale.study import solve_equilibrium

    choices = {str(number): [number] for number in REGIMES} | {"all": list(REGIMES)}
    if unknown := [word for word in regime or [] if word not in choices]:
        raise InputError(f"there is no regime {unknown[0]!r}", remedy="Choose from 1 to 9, or all.")
    check_outputs(out, tariff_out, language)
    with progress("Solving") as advance:
        study = solve_equilibrium(
            case,
            regimes=[number for word in regime or [] for number in choices[word]],
            sweep=sweep or (),
            workers=workers or available_cores(),
            progress=advance,
        )
    deliver(study, out, tariff_out, language, as_json)


def check_outputs(out: Path | None, tariff_out: Path | None, language: str) -> None:
    """Before the long part."""
    from feira.studies.wholesale.outputs import check_tariff_file
    from feira.web.language import get_language

    get_language(language)
    if out and out.exists() and not out.is_dir():
        raise InputError("this is a file", file=out, remedy="Give --out a folder.")
    if tariff_out:
        check_tariff_file(tariff_out)


def deliver(
    study: "EquilibriumStudy | ExpansionStudy",
    out: Path | None,
    tariff_out: Path | None,
    language: str,
    as_json: bool,
) -> None:
    from feira.studies.wholesale.study import describe, write_study, write_tariff

    for warning in study.warnings:
        warn(warning)
    if tariff_out:
        write_tariff(study, tariff_out)
    written = write_study(study, out, language=language) if out else []
    if as_json:
        print_json(study.as_dict())
        return
    view = describe(study)
    print(*filter(None, [f"{view.name}: {view.subtitle}", view.generated, view.headline]), sep="\n")
    if view.tiles:
        print()
    for label, figure, note in view.tiles:
        print(f"{label:<16}{figure}" + (f" ({note})" if note else ""))
    for section in view.sections:
        if not section.detail:
            print(f"\n{section.title}", flush=True)
            print_table(section.header, section.rows, text_columns=section.text_columns)
            if section.note:
                print(section.note)
    print(f"\n{view.proof}")
    if written:
        print(f"Wrote {', '.join(written)} in {out}")
    if tariff_out:
        print(f"Wrote the tariff to {tariff_out}")
