"""`feira init`: found a live community."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

import typer

from feira.cli.terminal import JsonFlag, print_json, warn
from protocol.errors import InputError

CommunityArgument = Annotated[Path, typer.Argument(metavar="FOLDER", help="The community's folder.")]


def command(
    folder: CommunityArgument = Path(),
    host: Annotated[
        str, typer.Option(help="The name or address by which members reach this machine.")
    ] = "localhost",
    port: Annotated[int, typer.Option(help="The broker's port.")] = 8883,
    name: Annotated[str | None, typer.Option(help="The community's.", show_default="the folder's")] = None,
    timezone: Annotated[
        str | None, typer.Option(help="Like America/Sao_Paulo.", show_default="this machine's")
    ] = None,
    currency: Annotated[str | None, typer.Option(help="Like BRL.", show_default="EUR")] = None,
    buy: Annotated[
        float | None, typer.Option(help="What the utility charges for a kWh.", show_default="0.30")
    ] = None,
    sell: Annotated[float | None, typer.Option(help="What it pays for one.", show_default="0")] = None,
    slot_minutes: Annotated[int, typer.Option(help="5, 10, 15, 30 or 60: as the utility nets.")] = 15,
    mechanism: Annotated[str, typer.Option(help="community, p2p or auction.")] = "community",
    scheme: Annotated[
        Literal["pooled", "key", "connection"], typer.Option(help="Who receives what is exported.")
    ] = "pooled",
    local_price: Annotated[
        float | None,
        typer.Option(
            metavar="PRICE", help="A fixed price for a kWh between neighbours.", show_default="the market's"
        ),
    ] = None,
    main_meter: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Under connection: the utility's meter.", show_default="main"),
    ] = None,
    dashboard_port: Annotated[int, typer.Option(help="The dashboard's port, on loopback.")] = 8480,
    speed: Annotated[
        float, typer.Option(help="Make it a rehearsal, whose clock runs this many times as fast.")
    ] = 1.0,
    as_json: JsonFlag = False,
) -> None:
    """Found a live community: its file, keys, certificate authority and broker configuration.

    Example: feira init street --host feira.example.org --currency BRL --buy 0.73 --sell 0.28
    """
    from pydantic import ValidationError

    from feira.pilot.files.operator import OperatorFile
    from feira.pilot.files.roster import MAX_SPEED
    from feira.pilot.founding import found, local_timezone

    if not 1 <= speed <= MAX_SPEED:
        raise InputError(f"--speed cannot be {speed:g}", remedy=f"Give a figure from 1 to {MAX_SPEED}.")
    if scheme == "connection" and main_meter is None:
        main_meter = "main"
    try:
        file = OperatorFile.model_validate(
            {
                "name": folder.resolve().name if name is None else name,
                "timezone": local_timezone() if timezone is None else timezone,
                "currency": "EUR" if currency is None else currency,
                "slot_minutes": slot_minutes,
                "mechanism": mechanism,
                "tariff": {"buy": 0.3 if buy is None else buy, "sell": sell or 0.0, "local": local_price},
                "local_price": "marginal" if local_price is None else "fixed",
                "sharing": {"scheme": scheme, "main_meter": main_meter},
                "broker": {"host": host, "port": port},
                "dashboard": {"port": dashboard_port},
            }
        )
    except ValidationError as error:
        first = error.errors()[0]
        place = "-".join(map(str, first["loc"])).replace("_", "-")
        option = "sell" if place == "tariff" else place.removeprefix("tariff-").removeprefix("broker-")
        option = "main-meter" if place.startswith("sharing") else option.replace("local", "local-price")
        reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise InputError(f"--{option}: {reason}") from None
    if local_price is not None and not (file.tariff.sell or 0) <= local_price <= (file.tariff.buy or 0):
        raise InputError(f"--local-price cannot be {local_price:g}", remedy="Give one from --sell to --buy.")
    if misfit := file.model_copy(update={"tariff": file.tariff.with_series(None)}).misfit():
        raise InputError(misfit.cause, remedy="Leave --mechanism out.")
    made = found(folder, file, speed=speed)

    given = {"timezone": timezone, "currency": currency, "buy": buy, "sell": sell}
    values = dict(file) | dict(file.tariff)
    warnings = []
    if assumed := [f"{key} = {values[key]}" for key, value in given.items() if value is None]:
        warnings.append(f"assumed {', '.join(assumed)}; correct {made.settings} before the first start")
    if scheme == "key":
        warnings.append(f"nothing is shared until members have shares, in {made.settings}")
    if main_meter:
        warnings.append(f"enrol the main meter like a member, as {main_meter}, with or without a node")
    if host == "localhost":
        warnings.append("only nodes on this machine can join; for others, set host under [broker]")
    if as_json:
        roster = made.read_roster()
        facts = {"name": file.name, "community": roster.community, "key": roster.coordinator.key}
        return print_json({"folder": str(folder), **facts, "warnings": warnings})
    for warning in warnings:
        warn(warning)
    where = shlex.quote(str(folder))
    print(f"Founded {file.name}. Its rules and tariff are in {made.settings}. Next, keep these two running:")
    print(f"  feira broker {where}\n  feira coordinator {where}")
    print(f"and invite each home:\n  feira enroll home-01 --dir {where}")
    print("Without nodes, nothing needs to run. Enrol each member, and import the utility's files:")
    print(f"  feira enroll home-01 --dir {where} --no-node --since YYYY-MM-DD")
    print(f"  feira ledger import {shlex.quote(str(made.ledger))} downloads")
    return None
