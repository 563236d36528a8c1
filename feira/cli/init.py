"""`feira init`: found a live community."""

import shlex
from pathlib import Path
from typing import Annotated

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
    try:
        file = OperatorFile.model_validate(
            {
                "name": folder.resolve().name if name is None else name,
                "timezone": local_timezone() if timezone is None else timezone,
                "currency": "EUR" if currency is None else currency,
                "slot_minutes": slot_minutes,
                "mechanism": mechanism,
                "tariff": {"buy": 0.3 if buy is None else buy, "sell": sell or 0.0},
                "broker": {"host": host, "port": port},
                "dashboard": {"port": dashboard_port},
            }
        )
    except ValidationError as error:
        first = error.errors()[0]
        place = "-".join(map(str, first["loc"])).replace("_", "-")
        option = "sell" if place == "tariff" else place.removeprefix("tariff-").removeprefix("broker-")
        reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise InputError(f"--{option}: {reason}") from None
    made = found(folder, file, speed=speed)

    given = {"timezone": timezone, "currency": currency, "buy": buy, "sell": sell}
    values = dict(file) | dict(file.tariff)
    warnings = []
    if assumed := [f"{key} = {values[key]}" for key, value in given.items() if value is None]:
        warnings.append(f"assumed {', '.join(assumed)}; correct {made.settings} before the first start")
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
    return None
