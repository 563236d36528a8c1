"""`feira simulate`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from feira.cli import meter, runs, worker
from feira.cli.terminal import JsonFlag, progress, warn
from protocol.errors import InputError


def _for_folders(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="For a folder of meter files")


def command(
    file: Annotated[
        Path, typer.Argument(help="A community file, or a folder with a meter file for each member.")
    ],
    out: runs.OutOption = Path("out"),
    start: runs.StartOption = None,
    days: runs.DaysOption = None,
    mechanism: Annotated[
        Literal["community", "p2p", "auction"] | None, typer.Option(help="Instead of the file's.")
    ] = None,
    broker: Annotated[
        str | None,
        typer.Option(
            help="memory, embedded, or a URL like mqtt://localhost:1883.",
            show_default="memory, or with workers embedded",
        ),
    ] = None,
    no_ledger: Annotated[bool, typer.Option("--no-ledger", help="Keep no books of the run.")] = False,
    no_rebalance: runs.NoRebalanceFlag = False,
    no_yardsticks: runs.NoYardsticksFlag = False,
    seed: runs.SeedOption = 0,
    details: runs.DetailsFlag = False,
    force: runs.ForceFlag = False,
    language: runs.LanguageOption = "en",
    json: JsonFlag = False,
    workers: worker.WorkersOption = None,
    remote: worker.RemoteFlag = False,
    wait: worker.WaitOption = worker.WAIT_SECONDS,
    buy: Annotated[float | None, _for_folders("--buy", "The utility's price for a kWh.")] = None,
    sell: Annotated[float | None, _for_folders("--sell", "What it pays for an exported kWh.")] = None,
    timezone: Annotated[str | None, _for_folders("--timezone", "Such as Europe/Lisbon.")] = None,
    currency: Annotated[str | None, _for_folders("--currency", "Such as EUR.")] = None,
    scheme: Annotated[
        Literal["pooled", "key", "connection"] | None,
        _for_folders("--scheme", "Who receives what is exported. Under key, all get equal shares."),
    ] = None,
    local_price: Annotated[
        float | None, _for_folders("--local-price", "A fixed price for a kWh between neighbours.")
    ] = None,
    unit: meter.UnitOption = None,
    direction: meter.DirectionOption = None,
    date_order: meter.DateOrderOption = None,
    stamps: meter.StampsOption = None,
    readings: meter.ReadingsOption = None,
    decimal: meter.DecimalOption = None,
    column: meter.ColumnOption = None,
    select: meter.SelectOption = None,
    sheet: meter.SheetOption = None,
) -> None:
    """Replay a community slot by slot: forecast, trade, deliver and settle.

    Data before --start is the nodes' history.

    Example: feira simulate community.toml --out out --start 2026-03-04 --days 3
    """
    from feira.testbed.community_file import load_community
    from feira.testbed.report.outputs import check_folder, new_ledger
    from feira.testbed.runs import simulate

    questions: dict[str, Any] = {
        "unit": unit,
        "direction": direction,
        "date_order": date_order,
        "stamps": stamps,
        "readings": readings,
        "decimal": decimal,
        "select": select,
        "sheet": sheet,
    }
    check_folder(out)
    with nullcontext() if no_ledger else new_ledger(out, force=force) as ledger:
        if file.is_dir():
            from feira.testbed.folder import community_from_folder

            if buy is None or sell is None or timezone is None:
                remedy = "Add for example --buy 0.30 --sell 0.08 --timezone Europe/Lisbon."
                raise InputError("a folder needs --buy, --sell and --timezone", file=file, remedy=remedy)
            options = meter.meter_options(columns=column, **questions)
            file = community_from_folder(
                file,
                out,
                buy=buy,
                sell=sell,
                timezone=timezone,
                currency=currency,
                scheme=scheme or "pooled",
                local_price=local_price,
                options=options,
                warn=warn,
            )
            typer.echo(f"Wrote {file}. Edit it to add batteries or another tariff.", err=True)
        elif any(
            value is not None
            for value in (buy, sell, timezone, currency, scheme, local_price, column, *questions.values())
        ):
            cause = "prices, a scheme, a time zone and meter options are flags for a folder only"
            raise InputError(cause, file=file, remedy="Set them in the community file.")
        community = load_community(file)
        runs.query(community)
        with progress("Trading") as advance:
            result = simulate(
                community,
                start=start,
                days=days,
                mechanism=mechanism,
                broker=broker or ("memory" if workers is None else "embedded"),
                rebalance=not no_rebalance,
                yardsticks=not no_yardsticks,
                seed=seed,
                details=details,
                ledger=ledger,
                progress=advance,
                workers=worker.workers_from(workers, remote, wait),
            )
    runs.finish(result, out, language, json)
